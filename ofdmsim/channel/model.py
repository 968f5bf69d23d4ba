"""The prior: what is sent, and the statistics that a receiver is told of what happens to it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fading
from ofdmsim.channel.links import Correlation
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.profiles import Profile
from ofdmsim.coding.interface import BitChain
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import fixed_signatures


@dataclass(frozen=True)
class Model:
    """What a receiver may assume. `Source.prior` makes it, and the truth stays there."""

    waveform: Waveform
    rx: int
    noise_variance: float  # thermal noise, and the distortion of the link itself
    profile: Profile
    fading: Fading
    oscillator: Oscillator
    user_powers: RealArray  # (user,)
    chain: BitChain | None = None  # the code on each user's data resource elements
    starts: tuple[int, ...] = (0,)  # the symbol at which each transmission of a block begins
    correlation: Correlation = field(default_factory=Correlation)
    # E[h h^H] across the antennas at each end, with a mean diagonal of 1; None if independent.
    rx_covariance: ComplexArray | RealArray | None = None
    tx_covariance: ComplexArray | RealArray | None = None  # of one user's antennas
    mistimed: bool = False  # whether the FFT window may have a timing offset
    true_paths: bool = True  # whether the profile's paths are those that the signal takes

    def all_training(self) -> "Model":
        """The model for a data-aided estimator, to which every symbol is training."""
        return replace(
            self, waveform=replace(self.waveform, training_symbols=self.waveform.symbols)
        )

    @property
    def delays_drift(self) -> bool:
        """Whether each symbol has delays of its own."""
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
        return float(self.tx_powers.sum()) * self.waveform.sample_power

    @property
    def signatures(self) -> ComplexArray:
        """The paths' frequency responses: (path, subcarrier)."""
        return fixed_signatures(
            tuple(self.profile.delays.tolist()), self.waveform.subcarriers
        ).copy()


def noise_variance(snr_db: float, user_tx: int) -> float:
    """The SNR is per receive antenna, on a subcarrier that carries one user's unit symbols."""
    return float(user_tx / 10 ** (snr_db / 10))
