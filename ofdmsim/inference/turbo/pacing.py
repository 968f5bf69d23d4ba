"""The length of each symbol's step, found from how its last two steps line up.

The curvature that a step assumes is a mean over directions. Where it is too small the estimate
swings, and where it is too large it creeps. If a step is c times the one before, which was taken
with the stride a, then a / (1 - c) would have gone all the way (Aitken's rule).
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray

_SHORTEST, _LONGEST = 0.1, 2.5


@dataclass(frozen=True)
class Pace:
    strides: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the mean gains


def take_step(old: ComplexArray, new: ComplexArray, pace: Pace | None) -> tuple[ComplexArray, Pace]:
    """Between spectra (symbol, term, ...), whose numbers of terms may differ."""
    terms = min(old.shape[1], new.shape[1])
    step = new[:, :terms] - old[:, :terms]
    level = step[:, 0].reshape(len(step), -1)
    if pace is None:
        return new, Pace(np.ones(len(step)), level)
    ratio = np.vecdot(pace.last, level).real / (np.vecdot(pace.last, pace.last).real + 1e-30)
    strides = np.clip(pace.strides / np.clip(1 - ratio, 0.6, 3), _SHORTEST, _LONGEST)
    taken = new.copy()
    taken[:, :terms] += step * (strides - 1).astype(np.float32)[:, None, None, None, None]
    return taken, Pace(strides, level)
