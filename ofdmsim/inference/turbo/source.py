"""A source is the antennas of one user that share an oscillator: its offsets, prior and channel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.smoother.basis import TileBasis
from ofdmsim.inference.turbo.smoother.damping import Damping
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior
from ofdmsim.inference.turbo.smoother.step import ChannelFit
from ofdmsim.inference.turbo.smoother.tiles import Tile, TileShape, cut_tiles
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import centring, cfo_ramp


@dataclass(frozen=True)
class SourceConfig:
    """What is known of a source beforehand."""

    antennas: slice  # among all that send
    own: BoolArray  # (subcarrier,): its allocation
    tiles: list[Tile]
    model: Model  # of its user
    link_power: float  # according to that model

    @property
    def streams(self) -> int:
        return int(self.antennas.stop - self.antennas.start)

    @property
    def shared_oscillator(self) -> bool:
        """Whether the receive antennas have one oscillator."""
        return self.model.oscillator.sharing in ("none", "shared")


def source_configs(user: Observation, first: int = 0) -> list[SourceConfig]:
    """Of one trial's observation, whose antennas are numbered from `first`."""
    model, waveform, configs = user.model, user.model.waveform, []
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    for start in range(0, waveform.tx, streams):
        own = user.owner[0] == start // waveform.user_tx
        tiles = cut_tiles(np.flatnonzero(own), waveform.band, waveform.subcarriers)
        antennas = slice(first + start, first + start + streams)
        configs.append(SourceConfig(antennas, own, tiles, model, float(model.tx_powers[start])))
    return configs


@dataclass(frozen=True)
class Tuning:
    """The CFO compensation of a window, with its phase counted from the first symbol."""

    offsets: RealArray  # (rx,)
    phase_step: float
    symbols: int
    size: int

    @cached_property
    def start_phasors(self) -> ComplexArray:
        """The CFO's rotation at each symbol's start: (symbol, rx)."""
        return np.exp(1j * self.phase_step * np.outer(range(self.symbols), self.offsets))

    @cached_property
    def middle_phasors(self) -> ComplexArray:
        """At each symbol's middle."""
        return np.asarray(self.start_phasors * np.exp(1j * np.pi * self.offsets), np.complex64)

    @cached_property
    def rotation(self) -> ComplexArray:
        """From the inverse DFT of compensated subcarriers to the samples: (symbol, rx, sample)."""
        within = (cfo_ramp(self.offsets, self.size) * centring(self.size)).astype(np.complex64)
        return np.asarray(within * self.start_phasors[..., None].astype(np.complex64))

    @cached_property
    def common(self) -> "Tuning":
        """With the mean offset at all antennas, so that an interferer keeps its direction."""
        mean = np.full(len(self.offsets), self.offsets.mean())
        return replace(self, offsets=mean) if np.ptp(self.offsets) else self

    @cached_property
    def _derotation(self) -> ComplexArray:
        return self.rotation.conj()

    def demodulate(self, samples: ComplexArray) -> ComplexArray:
        """Samples (symbol, rx, sample) as subcarriers."""
        return np.asarray(scipy.fft.fft(samples * self._derotation, overwrite_x=True))

    def modulate(self, subcarriers: ComplexArray) -> ComplexArray:
        return np.asarray(scipy.fft.ifft(subcarriers, norm="forward") * self.rotation)

    def convert_to(
        self, other: "Tuning", subcarriers: ComplexArray, symbols: IntArray | slice = slice(None)
    ) -> ComplexArray:
        """The subcarriers of some symbols, as another tuning would demodulate them."""
        if other is self:
            return subcarriers
        samples = scipy.fft.ifft(subcarriers, norm="forward") * self.rotation[symbols]
        return np.asarray(scipy.fft.fft(samples * other._derotation[symbols], overwrite_x=True))

    def gains_in(self, other: "Tuning", gains: ComplexArray) -> ComplexArray:
        """Gains (symbol, rx, stream, subcarrier) under another tuning, ignoring the ICI."""
        if other is self:
            return gains
        kept = np.sinc(self.offsets - other.offsets).astype(np.float32)
        return np.asarray(
            gains * (self.middle_phasors * other.middle_phasors.conj() * kept)[..., None, None]
        )


@dataclass(frozen=True)
class SourceEstimate:
    """What the receiver has estimated of a source so far."""

    config: SourceConfig
    tuning: Tuning
    prior: ChannelPrior
    fit: ChannelFit
    bases: dict[TileShape, TileBasis] | None = None  # kept until the prior changes
    damping: Damping | None = None

    def signal(self, mean: ComplexArray) -> ComplexArray:
        """What symbols (symbol, tx, subcarrier) put on the samples (symbol, rx, sample)."""
        sent = mean[:, None, self.config.antennas, None]
        sends = sent.any(axis=(1, 2, 3, 4)) & bool(self.fit.freedom)
        sending = slice(None) if sends.all() else sends
        spectra, sent = self.fit.extrinsic[sending], sent[sending]
        terms = spectra[:, :, 0] * sent[:, :, 0]
        for stream in range(1, spectra.shape[2]):
            terms += spectra[:, :, stream] * sent[:, :, stream]
        terms = scipy.fft.ifft(terms, norm="forward", overwrite_x=True)
        signal = terms[:, :, 0]
        for term, shape in enumerate(polynomials(*terms.shape[2:])[1:].astype(terms.dtype), 1):
            signal += terms[:, :, term] * shape
        samples = np.zeros(self.tuning.rotation.shape, signal.dtype)
        samples[sending] = signal * self.tuning.rotation[sending]
        return samples

    def with_prior(self, prior: ChannelPrior) -> "SourceEstimate":
        return replace(self, prior=prior, bases=None)

    def retuned(self, change: RealArray) -> "SourceEstimate":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        tuning = replace(self.tuning, offsets=self.tuning.offsets + change)
        back = self.tuning.middle_phasors * tuning.middle_phasors.conj()
        spectra, own = self.fit.spectra * back[..., None, None, None], self.fit.onsager
        own = None if own is None else own * back[..., None, None]
        return replace(self, tuning=tuning, fit=replace(self.fit, spectra=spectra, onsager=own))
