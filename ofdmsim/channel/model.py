"""The record that everything reads: what is sent, and the statistics of what happens to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fading
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.profiles import Profile
from ofdmsim.coding.interface import BitChain
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures


@dataclass(frozen=True)
class Model:
    """The statistics of a point: what a receiver may assume, and what channels are drawn from."""

    waveform: Waveform
    rx: int
    noise_variance: float
    profile: Profile
    fading: Fading
    oscillator: Oscillator
    user_powers: RealArray  # (user,)
    chain: BitChain | None = None  # the code on each user's data cells
    starts: tuple[int, ...] = (0,)  # the symbol at which each transmission of a block begins

    def statistics(self) -> "Model":
        """Without a script of path lifetimes, which is part of the truth."""
        if not isinstance(self.fading, BirthDeath):
            return self
        return replace(self, fading=replace(self.fading, script=None))

    def all_training(self) -> "Model":
        """What a frame is as good as, to an estimator that is told its data."""
        return replace(
            self, waveform=replace(self.waveform, training_symbols=self.waveform.symbols)
        )

    @property
    def delays_drift(self) -> bool:
        return isinstance(self.fading, BirthDeath) and self.fading.delay_drift > 0

    @cached_property
    def tx_powers(self) -> RealArray:
        """The mean power gain of each transmit antenna's links."""
        return self.user_powers[self.waveform.user_of_tx]

    @property
    def path_powers(self) -> RealArray:
        """(tx, path)"""
        return np.outer(self.tx_powers, self.profile.powers)

    @property
    def signal_power(self) -> float:
        """The mean power of a received sample, without noise."""
        waveform = self.waveform
        return float(self.tx_powers.sum()) * waveform.user_subcarriers / waveform.subcarriers

    @property
    def signatures(self) -> ComplexArray:
        """The paths' shapes across the band: (path, subcarrier)."""
        return delay_signatures(self.profile.delays, self.waveform.subcarriers)


def noise_variance(snr_db: float, user_tx: int) -> float:
    """The SNR is per receive antenna, on a subcarrier that carries one user's unit symbols."""
    return float(user_tx / 10 ** (snr_db / 10))
