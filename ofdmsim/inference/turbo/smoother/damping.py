"""Adaptive damping: each symbol's step size, from the correlation of its last two steps.

The Fisher information that a step assumes is a mean over directions. Where it is too small the
estimate oscillates. If a step is c times the one before, which had the size a, then a / (1 - c)
would have reached the fixed point (Aitken's rule). A mild oscillation is left alone, since noise
causes as much.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.step import ChannelFit

_TOLERATED = 1.5  # an oscillation that halves with each step needs no damping


@dataclass(frozen=True)
class Damping:
    sizes: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the first term


def damp(old: ChannelFit, new: ChannelFit, damping: Damping | None) -> tuple[ChannelFit, Damping]:
    terms = min(old.spectra.shape[3], new.spectra.shape[3])
    step = new.spectra[:, :, :, :terms] - old.spectra[:, :, :, :terms]
    first = step[:, :, :, 0].reshape(len(step), -1)
    if damping is None:
        return new, Damping(np.ones(len(step)), first)
    last = damping.last
    ratio = np.vecdot(last, first).real / (np.vecdot(last, last).real + 1e-30)
    sizes = damping.sizes / np.clip((1 - ratio) / _TOLERATED, 0.5, 3)
    sizes = np.clip(sizes, constants.SHORTEST_STRIDE, 1)
    beyond = (sizes - 1).astype(np.float32)[:, None, None, None]
    spectra, onsager = new.spectra.copy(), new.onsager
    spectra[:, :, :, :terms] += step * beyond[..., None]
    if onsager is not None and old.onsager is not None:
        onsager = onsager + (onsager - old.onsager) * beyond
    return replace(new, spectra=spectra, onsager=onsager), Damping(sizes, first)
