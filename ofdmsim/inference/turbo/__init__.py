"""The parts of the `turbo` receiver (docs/methods/turbo.md)."""
