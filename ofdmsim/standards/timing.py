"""Where to put the symbols' windows, given the power that arrives at each delay."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.profiles import Profile

_BEST_DELAY = 0.35  # of the prefix: echoes need more room than a filter's precursors
_PULL = 1e-3
_UNSEEN = 0.02  # the share of the power that is believed to lie anywhere in the prefix


@dataclass(frozen=True)
class Timing:
    powers: RealArray  # (delay,): one for each sample, 0 where nothing stands out of the noise
    start: int  # the one that counts as delay 0

    @property
    def lead(self) -> int:
        """The delay of the earliest peak within 6 dB of the strongest."""
        falling = self.powers >= np.append(self.powers[1:], 0)
        return int(np.argmax(falling & (self.powers >= self.powers.max() / 4))) - self.start

    def shares(self, delays: RealArray) -> RealArray:
        """The powers at these delays, scaled to sum to 1."""
        own = np.arange(len(self.powers)) - self.start
        powers = np.interp(delays, own, self.powers, left=0, right=0)
        return np.asarray(powers / (powers.sum() + 1e-200))

    def profile(self, prefix: int, spacing: float) -> Profile:
        """Paths across the prefix, at most `spacing` samples apart."""
        delays = np.linspace(0, prefix, int(np.ceil(prefix / spacing)) + 1)
        powers = self.shares(delays) + _UNSEEN / len(delays)
        return Profile(delays, powers / powers.sum())


def place_window(powers: RealArray, prefix: int) -> Timing:
    """A path interferes by its power times its distance from the prefix.

    Among the places that are free of that, a weak pull leaves room on both sides.
    """
    paths = np.flatnonzero(powers)
    starts = np.arange(paths[0] - prefix, paths[-1] + 1)
    delays = (paths - starts[:, None]) / prefix
    outside = np.clip(np.maximum(-delays, delays - 1), 0, 1)
    costs = (outside + _PULL * (delays - _BEST_DELAY) ** 2) @ powers[paths]
    return Timing(powers, int(starts[costs.argmin()]))
