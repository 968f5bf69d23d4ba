"""Fading processes of unit power, independent across paths."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray
from ofdmsim.channel.links import Links
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import ROUNDING, polynomial_terms, polynomials
from ofdmsim.filtering.tones import ToneSum
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.grid import Waveform


@dataclass(frozen=True)
class Paths:
    """One draw of a fading process. Within a symbol, gain = coefficients @ polynomials."""

    coefficients: ComplexArray  # (trial, symbol, rx, tx, path, term)
    live: BoolArray | None = None  # (trial, symbol, rx, tx, path), if paths come and go
    delays: RealArray | None = None  # (trial, symbol, rx, tx, path), if they leave the profile's


class Process(Protocol):
    """The true random process from which path gains are drawn."""

    @property
    def doppler(self) -> float:
        """fdT of the variation within a symbol; 0 when gains are constant over a symbol."""

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths: ...


class Fading(Hashable, Protocol):
    """The statistics that a receiver is told of a process. A simple process is both."""

    @property
    def doppler(self) -> float: ...

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """E[a(t) a*(t')], t being `symbols` symbols and `lags` (in symbols) later than t'."""


def fading_terms(fading: Fading | Process, waveform: Waveform, tolerance: float = ROUNDING) -> int:
    """How many polynomial terms represent the process over one FFT window."""
    cycles = fading.doppler * waveform.subcarriers / waveform.symbol_samples
    return min(waveform.subcarriers, polynomial_terms(cycles, tolerance))


def symbol_covariance(fading: Fading, symbols: int) -> RealArray:
    """The covariance (symbol, symbol) of a path's gain at one instant of each symbol."""
    by_lag = np.array([fading.correlation(lag, np.zeros(1))[0] for lag in range(symbols)])
    index = np.arange(symbols)
    return np.asarray(by_lag[abs(index[:, None] - index)])


@dataclass(frozen=True)
class Jakes:
    """A Gaussian process with the autocorrelation J0(2 pi fd t)."""

    doppler: float

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        tones = self.tones(abs(symbols) + 1 + int(np.abs(lags).max()))
        return np.asarray(np.cos(np.multiply.outer(symbols + lags, tones)).mean(axis=-1))

    def tones(self, symbols: int) -> RealArray:
        """Frequencies, in radians per symbol, of equally strong tones that make up the process.

        They are the Gauss-Chebyshev nodes of the Jakes spectrum. With this many, independent
        Gaussian amplitudes give the J0 covariance over `symbols` symbols to rounding error.
        """
        span = 2 * np.pi * self.doppler * symbols
        count = int(np.ceil(span / 2 + 5 * np.cbrt(span) + 4))
        return 2 * np.pi * self.doppler * np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        shapes, across_symbols = _tone_tables(self, stretch)

        def one_trial(generator: Generator) -> ComplexArray:
            amplitudes = complex_normal(generator, (len(shapes), *links.shape, 1))
            return across_symbols(amplitudes * shapes[:, None, None, None])

        return Paths(links.correlate(streams.draw("fading", one_trial)))


def tone_shapes(tones: RealArray, stretch: Stretch) -> ComplexArray:
    """Tones, in radians per symbol, over the stretch's first symbol: (tone, term)."""
    samples = stretch.samples
    within = np.exp(1j * np.outer(tones, stretch.start + stretch.within(np.arange(samples))))
    return np.asarray(within @ polynomials(stretch.terms, samples).T / samples)


@lru_cache(maxsize=16)
def _tone_tables(jakes: Jakes, stretch: Stretch) -> tuple[ComplexArray, ToneSum]:
    tones = jakes.tones(stretch.horizon)
    return tone_shapes(tones, stretch) / np.sqrt(len(tones)), ToneSum(tones, stretch.symbols)


@dataclass(frozen=True)
class GaussMarkov:
    """Constant over a symbol: gain[k] = memory gain[k-1] + noise."""

    memory: float
    doppler: float = 0.0

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return np.full(np.shape(lags), self.memory ** abs(symbols))

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        shape = (len(stretch.so_far), *links.shape, 1)
        gains = streams.draw("fading", lambda generator: complex_normal(generator, shape))
        for index, gap in enumerate(np.diff(stretch.so_far).tolist(), start=1):
            gains[:, index] *= np.sqrt(1 - self.memory ** (2 * gap))
            gains[:, index] += self.memory**gap * gains[:, index - 1]
        return Paths(links.correlate(gains[:, -stretch.symbols :]))


@dataclass(frozen=True)
class Fixed:
    """No fading. The links' phases form a DFT matrix, so that streams stay separable."""

    doppler: float = 0.0

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return np.ones(np.shape(lags))

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        antenna = np.arange(links.tx) % links.user_tx
        cycles = np.outer(np.arange(links.rx), antenna) / max(links.rx, links.user_tx)
        shape = (len(streams.trials), stretch.symbols, *links.shape, 1)
        return Paths(np.ones(shape) * np.exp(-2j * np.pi * cycles)[:, :, None, None])


@dataclass(frozen=True)
class Jittered:
    """Fading times the common phase error of phase noise, which drifts from symbol to symbol."""

    fading: Fading
    coherence: float  # the correlation of that rotation, from one symbol to the next

    @property
    def doppler(self) -> float:
        return self.fading.doppler

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return self.fading.correlation(symbols, lags) * self.coherence ** abs(symbols)
