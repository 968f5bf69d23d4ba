"""The convolutional code of rate 1/2 and constraint length 7, with the generators 133 and 171.

The register starts at zero. An LLR is log P(0) / P(1).
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BitArray, IntArray, RealArray

GENERATORS = (0o133, 0o171)  # the highest bit taps the newest input
MEMORY = 6
STATES = 2**MEMORY
_METRIC_RANGE = 2**27  # of a whole path, so that 32-bit sums need no renormalising


@dataclass(frozen=True)
class BcjrOutput:
    bits: BitArray  # (step,): the input of the likeliest path
    extrinsic: RealArray  # (step, output): LLRs from all other coded bits


def encode(bits: BitArray) -> BitArray:
    """(step,) gives (step, output)."""
    taps = np.array(GENERATORS)[:, None] >> np.arange(MEMORY, -1, -1) & 1
    outputs = [np.convolve(bits, row)[: len(bits)] & 1 for row in taps]
    return np.stack(outputs, axis=-1).astype(np.uint8)


def decode(llrs: RealArray, flushed: int) -> BcjrOutput:
    """Max-log BCJR on LLRs (step, output), which are 0 where a bit was punctured.

    The register is known to be zero again after `flushed` steps; any later input is free.
    """
    from ofdmsim.coding.convolutional_kernels import forward_backward

    steps = len(llrs)
    scale = _METRIC_RANGE / max(float(np.abs(llrs).sum()), 1e-30)
    metrics = np.rint(np.asarray(llrs, float) * scale).astype(np.int32, order="C")
    forward, backward = np.empty((steps + 1, STATES), np.int32), np.empty((2, STATES), np.int32)
    posteriors = np.empty((steps, 3), np.int32)
    forward_backward(metrics, _butterfly_signs(), flushed, forward, backward, posteriors)
    extrinsic = (posteriors[:, 1:] / 2 - metrics) / scale
    return BcjrOutput((posteriors[:, 0] < 0).astype(np.uint8), extrinsic)


def _butterfly_signs() -> IntArray:
    """(output, j): 1 where the branch from state 2 j with input 0 sends a 0, else -1."""
    ones = np.bitwise_count(np.array(GENERATORS)[:, None] & np.arange(0, STATES, 2))
    return np.where(ones & 1, -1, 1).astype(np.int32)
