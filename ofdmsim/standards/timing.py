"""Symbol timing: where to put the FFT windows, given the power delay profile."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.profiles import Profile

_BEST_DELAY = 0.35  # of the prefix: echoes need more room than a filter's precursors
_CENTRING = 1e-3  # the weight of the distance from that delay, against interference
_FLOOR = 0.02  # the share of the power that is believed to lie anywhere in the prefix


@dataclass(frozen=True)
class Timing:
    powers: RealArray  # (delay,): one for each sample, 0 where nothing stands out of the noise
    start: int  # the index of delay 0, where the FFT window is placed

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
        powers = self.shares(delays) + _FLOOR / len(delays)
        return Profile(delays, powers / powers.sum())


def place_window(powers: RealArray, prefix: int) -> Timing:
    """The FFT timing with the least ISI: each path's power times its distance outside the prefix.

    Among timings without ISI, a small quadratic penalty leaves a margin on both sides.
    """
    paths = np.flatnonzero(powers)
    starts = np.arange(paths[0] - prefix, paths[-1] + 1)
    delays = (paths - starts[:, None]) / prefix
    outside = np.clip(np.maximum(-delays, delays - 1), 0, 1)
    costs = (outside + _CENTRING * (delays - _BEST_DELAY) ** 2) @ powers[paths]
    return Timing(powers, int(starts[costs.argmin()]))
