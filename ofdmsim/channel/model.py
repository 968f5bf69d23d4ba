"""The record that everything reads: what is sent, and the statistics of what happens to it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fading, Fixed, GaussMarkov, Jittered
from ofdmsim.channel.links import Correlation
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.profiles import Profile
from ofdmsim.coding.interface import BitChain
from ofdmsim.filtering.bases import ROUNDING
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures

_BELOW_NOISE = 1e-3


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
    correlation: Correlation = field(default_factory=Correlation)
    timing_offset: float = 0.0  # the samples by which the window is late; part of the truth
    mistimed: bool = False  # whether there may be such an offset
    interference: float = 0.0  # its variance on a subcarrier, from other symbols and phase noise
    mean_profile: Profile | None = None  # where each trial has a profile of its own
    true_paths: bool = True  # whether the profile's paths are those that the signal takes

    def statistics(self) -> "Model":
        """All that a receiver is told (docs/channels.md). The parts of the truth are taken out."""
        fading, oscillator = self.fading, self.oscillator
        if isinstance(fading, BirthDeath) and fading.script is not None:
            fading = replace(fading, script=None)
        if oscillator.phase_variance:
            turn = oscillator.phase_variance * self.waveform.symbol_samples
            fading = _behind_phase_noise(fading, float(np.exp(-turn / 2)))
        if oscillator.ramp or oscillator.phase_variance:
            drift = oscillator.drift_variance + oscillator.ramp**2 * self.waveform.symbols
            oscillator = replace(oscillator, drift_variance=drift, ramp=0.0, phase_variance=0.0)
        hidden = self.timing_offset or self.interference or self.mean_profile
        if not hidden and fading is self.fading and oscillator is self.oscillator:
            return self
        return replace(
            self,
            noise_variance=self.noise_variance + self.interference,
            profile=self.mean_profile or self.profile,
            fading=fading,
            oscillator=oscillator,
            timing_offset=0.0,
            interference=0.0,
            mean_profile=None,
            true_paths=self.true_paths and self.mean_profile is None,
        )

    @property
    def impairments(self) -> list[str]:
        """What the link suffers beyond independent fading, offsets and noise, in words."""
        jitter = self.oscillator.phase_variance
        present = {
            "correlated antennas": self.correlation,
            "a timing offset": self.mistimed,
            "a frequency ramp": self.oscillator.ramp,
            "phase noise": jitter,
            "interference between symbols": self.interference and not jitter,
        }
        return [name for name, there in present.items() if there]

    @property
    def tolerance(self) -> float:
        """The error allowed in a simulated gain: with a code, 30 dB below the noise."""
        if self.chain is None:
            return ROUNDING
        share = min(1.0, self.noise_variance / float(self.tx_powers.sum()))
        return max(ROUNDING, float(np.sqrt(_BELOW_NOISE * share)))

    def all_training(self) -> "Model":
        """What a frame is as good as, to an estimator that is told its data."""
        return replace(
            self, waveform=replace(self.waveform, training_symbols=self.waveform.symbols)
        )

    @property
    def delays_drift(self) -> bool:
        """Whether each symbol has delays of its own."""
        drifts = isinstance(self.fading, BirthDeath) and self.fading.delay_drift > 0
        return drifts or self.mean_profile is not None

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
        return delay_signatures(self.profile.delays - self.timing_offset, self.waveform.subcarriers)


def noise_variance(snr_db: float, user_tx: int) -> float:
    """The SNR is per receive antenna, on a subcarrier that carries one user's unit symbols."""
    return float(user_tx / 10 ** (snr_db / 10))


def _behind_phase_noise(fading: Fading, coherence: float) -> Fading:
    """Block fading stays block fading, with less memory."""
    if isinstance(fading, BirthDeath | GaussMarkov):
        return replace(fading, memory=fading.memory * coherence)
    return GaussMarkov(coherence) if isinstance(fading, Fixed) else Jittered(fading, coherence)
