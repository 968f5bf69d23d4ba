"""A source as the receive antennas see it: its offsets, its signal and its interference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, power
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.fitting import Fit
from ofdmsim.inference.turbo.tiles import Tile
from ofdmsim.waveform.ofdm import centring, cfo_ramp

_DISTANCES = np.arange(-6, 7)
_SHARES = (_DISTANCES != 0) / np.maximum(_DISTANCES**2, 1)
_SHARES /= _SHARES.sum()


@dataclass(frozen=True)
class Tuning:
    """The offsets that are undone over a window, counted from its first symbol."""

    offsets: RealArray  # (rx,)
    phase_step: float
    symbols: int
    size: int

    @cached_property
    def turns(self) -> ComplexArray:
        """At each symbol's start: (symbol, rx)."""
        return np.exp(1j * self.phase_step * np.outer(range(self.symbols), self.offsets))

    @cached_property
    def rotation(self) -> ComplexArray:
        """From a plain inverse DFT in that frame to the samples: (symbol, rx, sample)."""
        within = cfo_ramp(self.offsets, self.size) * centring(self.size)
        return np.asarray(within * self.turns[..., None], np.complex64)


@dataclass(frozen=True)
class Source:
    """The antennas of one user that share an oscillator."""

    antennas: slice
    own: BoolArray  # (subcarrier,)
    tiles: list[Tile]
    tuning: Tuning
    fit: Fit

    def signal(self, mean: ComplexArray) -> ComplexArray:
        """What symbols (symbol, tx, subcarrier) put on the samples (symbol, rx, sample)."""
        spectra, sent = self.fit.spectra, mean[:, None, self.antennas, None]
        terms = spectra[:, :, 0] * sent[:, :, 0]
        for stream in range(1, spectra.shape[2]):
            terms += spectra[:, :, stream] * sent[:, :, stream]
        terms = scipy.fft.ifft(terms, norm="forward", overwrite_x=True)
        terms *= polynomials(terms.shape[1], terms.shape[-1])[:, None].astype(terms.dtype)
        return np.asarray(terms.sum(axis=1) * self.tuning.rotation)

    def rows(self, samples: ComplexArray) -> ComplexArray:
        """Samples as subcarriers in the source's own frame."""
        return np.asarray(scipy.fft.fft(samples * self.tuning.rotation.conj(), overwrite_x=True))

    def retuned(self, change: RealArray) -> "Source":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        tuning = replace(self.tuning, offsets=self.tuning.offsets + change)
        back = self.tuning.turns * tuning.turns.conj() * np.exp(-1j * np.pi * change)
        spectra = self.fit.spectra * back[:, None, None, :, None].astype(np.complex64)
        return replace(self, tuning=tuning, fit=replace(self.fit, spectra=spectra))


def interference(
    source: Source, sources: list[Source], mean: ComplexArray, variance: RealArray
) -> RealArray:
    """What doubtful symbols leak, and other sources' errors add, to its rows: (symbol, row)."""
    leaked, direct = np.zeros((2, len(mean), mean.shape[-1]), np.float32)
    for other in sources:
        _, terms, streams, rx, _ = other.fit.spectra.shape
        errors = other.fit.errors / streams
        apart = float(np.mean(1 - np.sinc(other.tuning.offsets - source.tuning.offsets) ** 2))
        varying = errors[:, 1:].sum(axis=1, keepdims=True)
        unseen = (apart * errors[:, :1] + varying).astype(np.float32)
        seen = power(other.fit.spectra[:, 1:]).sum(axis=(1, 3)) / rx if terms > 1 else 0
        if other is not source:
            seen += apart * power(other.fit.spectra[:, 0]).sum(axis=2) / rx
            sent = power(mean[:, other.antennas]).sum(axis=1)
            leaked += sent * unseen
            direct += sent * errors[:, :1] * (1 - apart)
        leaked += ((seen + unseen[..., None]) * variance[:, other.antennas]).sum(axis=1)
    return np.asarray(scipy.ndimage.convolve1d(leaked, _SHARES, mode="wrap") + direct)
