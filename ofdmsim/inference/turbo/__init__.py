"""The parts of the `turbo` receiver (docs/methods/turbo.md).

`frame` has the schedule, and `steps` one round. Each step takes a `Window`, the receiver's whole
state over some symbols, and returns a new one. `opening` makes the first from the pilots.

A review is a round that also relearns the priors, and tests for tones, impulses and coloured noise.
A misfit is the power of the residual, and `freedom` counts a fit's effective degrees of freedom.
"""
