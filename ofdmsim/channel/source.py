"""A transmitter and its channel to the receiver: the truth from which signals are drawn.

No receiver sees this record. It gets the `prior`, so a field is secret unless it is handed over.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fading, Fixed, GaussMarkov, Jittered
from ofdmsim.channel.links import Links
from ofdmsim.channel.model import Model
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.self_interference import phase_noise_interference, window_interference
from ofdmsim.coding.interface import BitChain
from ofdmsim.filtering.bases import ROUNDING
from ofdmsim.radio import clock
from ofdmsim.radio.chains import TransmitChain
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures
from ofdmsim.waveform.precoder import Precoder

_BELOW_NOISE = 1e-3  # the error power that an inexact simulation may have, over the noise
_DEEPEST_NULL = 1e-6  # the least gain of a beam that receivers are told


@dataclass(frozen=True)
class Source:
    """One NR user, one interfering cell, or all the users of a grid of our own."""

    waveform: Waveform
    rx: int
    noise_variance: float  # thermal
    multipath: Multipath
    oscillator: Oscillator
    cfo_value: RealArray | None
    user_powers: RealArray  # (user,)
    chain: BitChain | None = None  # the code on each user's data resource elements
    starts: tuple[int, ...] = (0,)  # the symbol at which each transmission of a block begins
    exact: bool = True  # if not, the gains' error need only stay 30 dB below the noise
    silent_around: bool = False  # if not, random data come before the frame and after it
    radio: TransmitChain = field(default_factory=TransmitChain)
    clock_error: float = 0.0  # the fraction by which the receiver's sample clock is fast
    receiver_distortion: float = 0.0  # its variance on a subcarrier: I/Q image and converter
    precoder: Precoder | None = None  # if so, `waveform` has layers, and `multipath` antennas

    @cached_property
    def at_antennas(self) -> "Source":
        """The same source after its precoder, with antennas in place of layers."""
        if self.precoder is None:
            return self
        waveform = replace(self.waveform, user_tx=len(self.precoder.matrix))
        powers = self.user_powers * self.precoder.link_power
        return replace(self, waveform=waveform, user_powers=powers, precoder=None)

    @property
    def links(self) -> Links:
        """The links for which fading is drawn. With a precoder, use those of `at_antennas`."""
        waveform, multipath = self.waveform, self.multipath
        correlation = multipath.statistics.correlation
        return Links(self.rx, waveform.users, waveform.user_tx, multipath.profile, correlation)

    def precode(self, layers: ComplexArray) -> ComplexArray:
        """(..., layer, subcarrier or sample) gives what the antennas send."""
        return layers if self.precoder is None else self.precoder.weights @ layers

    @cached_property
    def prior(self) -> Model:
        """All that a receiver is told (docs/channels.md)."""
        waveform, oscillator, told = self.waveform, self.oscillator, self.multipath.statistics
        fading = told.fading
        if phase_variance := oscillator.cpe_step_variance(waveform):
            fading = _with_phase_noise(fading, float(np.exp(-phase_variance / 2)))
        # Receivers are not told of a frequency ramp, only of a random drift as large.
        drift = oscillator.drift_variance + oscillator.ramp**2 * waveform.symbols
        powers, tx_covariance = self.user_powers, told.tx_covariance
        if self.precoder:
            tx_covariance = self.precoder.covariance(tx_covariance)
            gain = max(float(tx_covariance.diagonal().real.mean()), _DEEPEST_NULL)
            powers, tx_covariance = powers * gain, tx_covariance / gain
            if np.allclose(tx_covariance, np.eye(waveform.user_tx)):
                tx_covariance = None
        return Model(
            waveform=waveform,
            rx=self.rx,
            noise_variance=self.noise_variance + self.interference,
            profile=told.profile,
            fading=fading,
            oscillator=Oscillator(
                sharing=oscillator.sharing,
                phase=oscillator.phase,
                max=oscillator.max,
                drift_memory=oscillator.drift_memory,
                drift_variance=drift,
            ),
            user_powers=powers,
            chain=self.chain,
            starts=self.starts,
            correlation=told.correlation,
            rx_covariance=told.rx_covariance,
            tx_covariance=tx_covariance,
            mistimed=self.multipath.timing_offset is not None,
            true_paths=told.true_paths and not self.clock_error,
        )

    @cached_property
    def distortions(self) -> dict[str, float]:
        """Self-interference by cause: its power on a subcarrier over the signal's."""
        waveform, multipath, radio = self.waveform, self.multipath, self.radio
        shares = {
            "symbol interference": window_interference(
                multipath.statistics.profile, multipath.lateness, waveform
            ),
            "phase noise interference": phase_noise_interference(self.oscillator, waveform),
            "clock interference": clock.interference(self.clock_error, waveform),
            "tx I/Q image": abs(radio.image) ** 2 * waveform.mirrored_share if radio.image else 0.0,
            "amplifier distortion": radio.amplifier.distortion(waveform.filled(0))
            if radio.amplifier
            else 0.0,
        }
        return {cause: share for cause, share in shares.items() if share}

    @property
    def interference(self) -> float:
        """The variance of all distortion on a subcarrier, which receivers take for noise."""
        own = sum(self.distortions.values()) * self.waveform.user_tx * self.user_powers.mean()
        return float(own) + self.receiver_distortion

    @property
    def impairments(self) -> list[str]:
        """What the link suffers beyond independent fading, offsets and noise, in words."""
        present = {
            "correlated antennas": self.multipath.statistics.is_correlated,
            "a timing offset": self.multipath.timing_offset is not None,
            "a channel file's varying level": self.multipath.peak > 1,
            "a frequency ramp": self.oscillator.ramp,
            "phase noise": self.oscillator.cpe_step_variance(self.waveform),
            "interference between symbols": "symbol interference" in self.distortions,
        }
        return [name for name, there in present.items() if there]

    @property
    def tolerance(self) -> float:
        """The error allowed in a simulated gain."""
        if self.exact:
            return ROUNDING
        strongest = float(self.prior.tx_powers.sum()) * self.multipath.peak
        share = min(1.0, self.noise_variance / strongest)
        return max(ROUNDING, float(np.sqrt(_BELOW_NOISE * share)))

    @property
    def delays_drift(self) -> bool:
        """Whether each trial or symbol has delays of its own."""
        return self.multipath.delays_vary or bool(self.clock_error)

    @property
    def path_powers(self) -> RealArray:
        """(tx, path)"""
        return np.outer(self.prior.tx_powers, self.multipath.profile.powers)

    @property
    def delays(self) -> RealArray:
        """The profile's delays, counted from the receiver's FFT window: (path,)."""
        return self.multipath.profile.delays - self.multipath.lateness

    @property
    def signatures(self) -> ComplexArray:
        """The paths' frequency responses: (path, subcarrier)."""
        return delay_signatures(self.delays, self.waveform.subcarriers)


def _with_phase_noise(fading: Fading, coherence: float) -> Fading:
    """Block fading stays block fading, with less memory."""
    if isinstance(fading, BirthDeath | GaussMarkov):
        return replace(fading, memory=fading.memory * coherence)
    return GaussMarkov(coherence) if isinstance(fading, Fixed) else Jittered(fading, coherence)
