"""The length of each symbol's step, found from how its last two steps line up.

The information that a step assumes is a mean over directions. Where it is too small the estimate
swings. If a step is c times the one before, which was taken with the stride a, then a / (1 - c)
would have gone just all the way (Aitken's rule). A mild swing is let be: chance gives as much.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.step import ChannelFit

_TOLERATED = 1.5  # a swing that halves with each step needs no help


@dataclass(frozen=True)
class Pace:
    strides: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the first term


def paced(old: ChannelFit, new: ChannelFit, pace: Pace | None) -> tuple[ChannelFit, Pace]:
    terms = min(old.spectra.shape[3], new.spectra.shape[3])
    step = new.spectra[:, :, :, :terms] - old.spectra[:, :, :, :terms]
    first = step[:, :, :, 0].reshape(len(step), -1)
    if pace is None:
        return new, Pace(np.ones(len(step)), first)
    ratio = np.vecdot(pace.last, first).real / (np.vecdot(pace.last, pace.last).real + 1e-30)
    strides = np.clip(
        pace.strides / np.clip((1 - ratio) / _TOLERATED, 0.5, 3), constants.SHORTEST_STRIDE, 1
    )
    beyond = (strides - 1).astype(np.float32)[:, None, None, None]
    spectra, own_parts = new.spectra.copy(), new.own_parts
    spectra[:, :, :, :terms] += step * beyond[..., None]
    if own_parts is not None and old.own_parts is not None:
        own_parts = own_parts + (own_parts - old.own_parts) * beyond
    return replace(new, spectra=spectra, own_parts=own_parts), Pace(strides, first)
