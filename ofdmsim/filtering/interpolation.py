"""Band-limited interpolation at any ratio of rates, be it 2, 25 / 20 or 1.00004."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray

_KAISER_BETA = 6.8  # 70 dB
_TAPS_TIMES_TRANSITION = 4.3  # Kaiser's rule for that attenuation
_NARROWEST_TRANSITION = 0.02  # of the lower rate
_PHASES = 4096  # to a sample of the lower rate


def interpolate(
    read: Callable[[int, int], ComplexArray], first: float, step: float, count: int, edge: float
) -> ComplexArray:
    """A signal at the times first + step n, for n below `count`: (channel, sample).

    `read(start, count)` gives its samples. What lies within `edge` cycles a sample is kept, and
    nothing is folded onto it.
    """
    if step == 1 and first == int(first):
        return read(int(first), count)
    from ofdmsim.filtering.interpolation_kernels import weigh_neighbours

    rate = min(1.0, round(1 / step, 3 + max(0, int(math.log10(step)))))
    transition = max(rate - 2 * edge, _NARROWEST_TRANSITION * rate)
    reach = math.ceil(_TAPS_TIMES_TRANSITION / transition / 2)
    start = math.floor(first) - reach + 1
    source = read(start, math.ceil(step * count) + 2 * reach + 1)
    result = np.empty((len(source), count), source.dtype)
    for given, wanted in zip(source, result, strict=True):
        parts = given.real.copy(), given.imag.copy()
        weigh_neighbours(*parts, _filters(rate, reach), first - math.floor(first), step, wanted)
    return result


@lru_cache(maxsize=8)
def _filters(rate: float, reach: int) -> RealArray:
    """A windowed sinc for each fraction of a sample from 0 to 1: (phase, tap)."""
    fractions = np.linspace(0, 1, math.ceil(_PHASES * rate) + 1)
    lags = np.arange(1 - reach, reach + 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (lags / reach) ** 2)) / np.i0(_KAISER_BETA)
    taps = np.sinc(rate * lags) * window
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)
