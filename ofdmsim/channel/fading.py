"""Fading: the random processes from which the paths' gains are drawn (docs/channels.md).

A `Process` draws `Paths` for some `Links` over a `Stretch` of time. Within a symbol, each gain is
a short sum of `polynomials`. Every process has unit power; the profile's powers are applied later.

Time is in symbols, from the first sample of the first symbol's FFT window. `doppler` is fdT, the
maximum Doppler frequency times a symbol's duration, and a tone is in radians per symbol.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, Protocol, Self

import numpy as np
import scipy
from numpy.random import Generator

from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray, chunks
from ofdmsim.numerics.bases import (
    ROUNDING,
    ToneSum,
    interpolation_nodes,
    polynomial_terms,
    polynomials,
)
from ofdmsim.numerics.streams import Streams, complex_normal

Shape = Literal["jakes", "half_jakes", "flat", "line"]  # of a path's Doppler spectrum
_LINES = 128  # the bins of a mean Doppler spectrum

OVERRUN = 2  # symbols beyond a horizon, for a stream's echoes and longer prefixes
_WEAKEST_WEIGHT = 1e-8  # of a path's power
_MOST_TONES_TO_DECOMPOSE = 160  # beyond, there are nearly as many weights as tones
_J0_MINIMUM = 3.8317
_FEW_TRANSMISSIONS = 8
_CROSSFADE_CYCLES = 16  # of the maximum Doppler frequency


@dataclass(frozen=True)
class Profile:
    """A power delay profile."""

    delays: RealArray  # (path,), in samples, never rounded
    powers: RealArray  # (path,); they sum to 1

    @property
    def paths(self) -> int:
        return len(self.delays)

    @property
    def rms_spread(self) -> float:
        return float(np.sqrt(self.powers @ (self.delays - self.powers @ self.delays) ** 2))


@dataclass(frozen=True)
class Stretch:
    """Which part of a trial's random processes to draw: one transmission's symbols.

    Equal `starts` and `horizon` give the same realisation.
    """

    symbols: int
    samples: int  # how many of each symbol are drawn, counted back from its end
    prefix: int  # how many of those belong to the cyclic prefix
    symbol_samples: int
    terms: int  # of the polynomial expansion of a gain over those samples
    horizon: int  # the symbols, of all transmissions, over which the statistics must be exact
    starts: Sequence[int] = (0,)  # the symbol at which each transmission begins
    transmission: int = 0
    exact: bool = True  # if not, a process may leave out what lies 80 dB below its power
    lead: int = 0  # symbols before the first transmission, in which a precoder's channel lies

    @property
    def start(self) -> int:
        return self.lead + self.starts[self.transmission]

    @property
    def stop(self) -> int:
        return self.start + self.symbols

    @property
    def is_long(self) -> bool:
        """Whether the trial has so many transmissions that each must cost the same.

        They then begin at multiples of one `period`.
        """
        return len(self.starts) > _FEW_TRANSMISSIONS

    @property
    def period(self) -> int:
        return self.starts[1]

    @property
    def so_far(self) -> IntArray:
        """The symbols of this transmission and of those before it."""
        return np.add.outer(self.starts[: self.transmission + 1], np.arange(self.symbols)).ravel()

    def within(self, samples: RealArray | IntArray) -> RealArray:
        """The time of some of the drawn samples, in symbols, from the end of their prefix."""
        return np.asarray((samples - self.prefix) / self.symbol_samples)

    def fresh(self, purpose: str) -> str:
        """The name of a random stream that each transmission has for itself."""
        return f"{purpose} {self.transmission}" if self.transmission else purpose


@dataclass(frozen=True)
class Correlation:
    """The correlation of the outermost antennas at each end. Different users' are independent."""

    rx: float = 0.0
    tx: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.rx or self.tx)

    def covariances(self, rx: int, user_tx: int) -> list[RealArray | None]:
        """At the receiver and at one user; None where the antennas are independent."""
        ends = ((self.rx, rx), (self.tx, user_tx))
        return [_correlation_matrix(a, count) if a and count > 1 else None for a, count in ends]


@dataclass(frozen=True)
class Links:
    """The pairs of antennas for which fading is drawn."""

    rx: int
    users: int
    user_tx: int
    profile: Profile
    correlation: Correlation

    @property
    def tx(self) -> int:
        return self.users * self.user_tx

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rx, tx, path)"""
        return self.rx, self.tx, self.profile.paths

    def correlate(self, gains: ComplexArray) -> ComplexArray:
        """Give independent Gaussian gains (..., rx, tx, path, term) the Kronecker correlation."""
        if not self.correlation:
            return gains
        lead = gains.shape[:-4]
        mixed = _root(self.correlation.rx, self.rx) @ gains.reshape(*lead, self.rx, -1)
        by_user = mixed.reshape(*lead, self.rx, self.users, self.user_tx, -1)
        return (_root(self.correlation.tx, self.user_tx) @ by_user).reshape(gains.shape)

    def ray_phases(self, generator: Generator) -> RealArray:
        """Uniform phases (rx, tx, path) of rays that do not fade, with the same correlation.

        Along a correlated array a ray is a plane wave. A Gaussian phase difference across the
        array, of variance -2 ln a, gives the correlation a^(s^2) at s times the array's length.
        """
        shape = (self.rx, self.users, self.user_tx, self.profile.paths)
        phases = generator.uniform(0, 2 * np.pi, shape)
        slopes = generator.standard_normal((2, self.users, 1, self.profile.paths))
        if a := self.correlation.rx:
            along = np.linspace(0, 1, self.rx)[:, None, None, None]
            phases = phases[:1] + np.sqrt(-2 * np.log(a)) * slopes[0] * along
        if a := self.correlation.tx:
            along = np.linspace(0, 1, self.user_tx)[:, None]
            phases = phases[:, :, :1] + np.sqrt(-2 * np.log(a)) * slopes[1] * along
        return phases.reshape(self.shape)


def _correlation_matrix(outermost: float, antennas: int) -> RealArray:
    places = np.linspace(0, 1, antennas)
    return np.asarray(outermost ** (places[:, None] - places) ** 2)


def _root(outermost: float, antennas: int) -> RealArray:
    """The symmetric square root of one end's correlation matrix, which may be singular."""
    eigenvalues, vectors = np.linalg.eigh(_correlation_matrix(outermost, antennas))
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T)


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
    index = np.arange(symbols)
    return np.asarray(_by_lag(fading, symbols)[abs(index[:, None] - index)])


@lru_cache(maxsize=64)
def _by_lag(fading: Fading, symbols: int) -> RealArray:
    return np.array([fading.correlation(lag, np.zeros(1))[0] for lag in range(symbols)])


# ---- Fading that varies within a symbol: sums of tones.


@dataclass(frozen=True)
class Jakes:
    """A Gaussian process with the autocorrelation J0(2 pi fd t)."""

    doppler: float

    @classmethod
    def with_correlation(cls, correlation: float, symbols: int) -> Self:
        """The slowest one that has it at this lag, as far as J0 falls."""
        angles = np.linspace(_J0_MINIMUM, 0, 4096)
        angle = np.interp(correlation, scipy.special.j0(angles), angles)
        return cls(float(angle / (2 * np.pi * symbols)))

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        tones = self.tones(abs(symbols) + 1 + int(np.abs(lags).max()))
        return np.asarray(np.cos(np.multiply.outer(symbols + lags, tones)).mean(axis=-1))

    def tones(self, symbols: int) -> RealArray:
        """Equally strong tones that make up the process.

        They are the Gauss-Chebyshev nodes of the Jakes spectrum. With this many, independent
        Gaussian amplitudes give the J0 covariance over `symbols` symbols to rounding error.
        """
        span = 2 * np.pi * self.doppler * symbols
        count = int(np.ceil(span / 2 + 5 * np.cbrt(span) + 4))
        return 2 * np.pi * self.doppler * np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def scattering(self, path: int, symbols: int) -> tuple[RealArray, RealArray]:
        """Any path's tones, and their powers."""
        tones = self.tones(symbols)
        return tones, np.full(len(tones), 1 / len(tones))

    def has_few_modes(self, stretch: Stretch) -> bool:
        if stretch.is_long:
            return False
        return len(_tone_table(self, stretch)[0]) <= _MOST_TONES_TO_DECOMPOSE

    def modes(self, stretch: Stretch) -> ComplexArray:
        """(symbol * term, weight). Times the weights, they give what `draw` correlates."""
        return (_tone_modes if stretch.exact else _karhunen_loeve)(self, stretch)

    def draw_weights(self, links: Links, stretch: Stretch, streams: Streams) -> ComplexArray:
        """(trial, weight, rx * tx * path), the same in every transmission."""
        shape = (self.modes(stretch).shape[1], math.prod(links.shape))
        if stretch.exact:
            return streams.draw("fading", lambda generator: complex_normal(generator, shape))
        return streams.normal("fading", shape)

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        if stretch.is_long:
            return Paths(links.correlate(_endless(self, 0, links.shape, stretch, streams)))
        shapes, across_symbols = _tone_table(self, stretch)
        if not stretch.exact and self.has_few_modes(stretch):
            gains = self.modes(stretch) @ self.draw_weights(links, stretch, streams)
            gains = gains.reshape(-1, stretch.symbols, stretch.terms, *links.shape)
            return Paths(links.correlate(np.moveaxis(gains, 2, -1)))

        def one_trial(generator: Generator) -> ComplexArray:
            amplitudes = complex_normal(generator, (len(shapes), *links.shape, 1))
            return across_symbols(amplitudes * shapes[:, None, None, None])

        return Paths(links.correlate(streams.draw("fading", one_trial)))


@lru_cache(maxsize=16)
def _tone_table(jakes: Jakes, stretch: Stretch) -> tuple[ComplexArray, ToneSum]:
    tones = jakes.tones(stretch.horizon)
    return _tone_shapes(tones, stretch) / np.sqrt(len(tones)), ToneSum(tones, stretch.symbols)


@lru_cache(maxsize=16)
def _tone_modes(jakes: Jakes, stretch: Stretch) -> ComplexArray:
    """(symbol * term, tone)"""
    shapes, across_symbols = _tone_table(jakes, stretch)
    return across_symbols(shapes[:, :, None] * np.eye(len(shapes))[:, None]).reshape(
        -1, len(shapes)
    )


@lru_cache(maxsize=16)
def _karhunen_loeve(jakes: Jakes, stretch: Stretch) -> ComplexArray:
    """The process's eigenfunctions over the horizon, strongest first: (symbol * term, weight).

    Each is a mixture of the tones, so every stretch of a trial has the same weights.
    """
    tones, (shapes, across_symbols) = jakes.tones(stretch.horizon), _tone_table(jakes, stretch)
    length = stretch.horizon + OVERRUN
    overlaps = np.sinc((tones[:, None] - tones) * length / (2 * np.pi)) / len(tones)
    powers, mixtures = np.linalg.eigh(overlaps)
    mixtures = mixtures[:, powers > _WEAKEST_WEIGHT][:, ::-1]
    mixtures = mixtures * np.where(mixtures[0] < 0, -1, 1)  # LAPACK leaves the signs open
    centred = mixtures * np.exp(-0.5j * tones * length)[:, None]
    modes = across_symbols(shapes[:, :, None] * centred[:, None])
    return modes.reshape(-1, mixtures.shape[1]).astype(np.complex64)


def _tone_shapes(tones: RealArray, stretch: Stretch) -> ComplexArray:
    """Tones over the stretch's first symbol: (tone, term)."""
    samples = stretch.samples
    within = np.exp(1j * np.outer(tones, stretch.start + stretch.within(np.arange(samples))))
    return np.asarray(within @ polynomials(stretch.terms, samples).T / samples)


@dataclass(frozen=True)
class Rician:
    """Jakes fading in which some paths also hold a direct ray. Every tuple is (path,)."""

    doppler: float
    powers: tuple[float, ...]  # the profile's
    direct: tuple[float, ...]  # the ray's share of the path's power, K / (K + 1)
    shifts: tuple[float, ...]  # the ray's Doppler shift, as a share of the maximum

    @property
    def ray_tones(self) -> RealArray:
        return np.asarray(2 * np.pi * self.doppler * np.array(self.shifts))

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """Averaged over the paths, and over the sign of each ray's Doppler shift."""
        weights = np.multiply(self.powers, self.direct)
        rays = np.cos(np.multiply.outer(symbols + lags, self.ray_tones)) @ weights
        scattered = Jakes(self.doppler).correlation(symbols, lags)
        return np.asarray(rays + (1 - weights.sum()) * scattered)

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        gains = self._draw_scattered(links, stretch, streams)
        phases = streams.draw("direct rays", links.ray_phases)
        rotations = np.exp(1j * np.outer(np.arange(stretch.symbols), self.ray_tones))
        rays = rotations[..., None] * _tone_shapes(self.ray_tones, stretch)  # (symbol, path, term)
        direct = np.array(self.direct)[:, None]
        gains *= np.sqrt(1 - direct)
        gains += np.exp(1j * phases)[:, None, ..., None] * (np.sqrt(direct) * rays)[:, None, None]
        return Paths(gains)

    def _draw_scattered(self, links: Links, stretch: Stretch, streams: Streams) -> ComplexArray:
        return Jakes(self.doppler).draw(links, stretch, streams).coefficients


@dataclass(frozen=True)
class PathSpectra(Rician):
    """Each path has a Doppler spectrum of its own. A path that is one line is all direct ray."""

    shapes: tuple[Shape, ...]
    edges: tuple[float, ...]  # of each spectrum, with its sign, as a share of the maximum Doppler

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """Averaged over the paths, and over the sign of each Doppler shift."""
        horizon, total = abs(symbols) + 1 + int(np.abs(lags).max()), np.zeros(np.shape(lags))
        for path, power in enumerate(self.powers):
            tones, weights = self.scattering(path, horizon)
            scattered = np.cos(np.multiply.outer(symbols + lags, tones)) @ weights
            ray = np.cos((symbols + lags) * self.ray_tones[path])
            total += power * (scattered + self.direct[path] * (ray - scattered))
        return total

    def scattering(self, path: int, symbols: int) -> tuple[RealArray, RealArray]:
        """The tones of a path's scattered part, and their powers.

        They are the nodes and weights of a Gaussian quadrature of the spectrum, so that
        independent Gaussian amplitudes give its covariance over `symbols` symbols.
        """
        edge = self.doppler * self.edges[path]
        tones = Jakes(abs(edge)).tones(symbols)
        if self.shapes[path] in ("jakes", "line"):
            return tones, np.full(len(tones), 1 / len(tones))
        nodes, weights = gauss_legendre(len(tones) + 4)
        if self.shapes[path] == "half_jakes":  # rays from a quarter of the circle
            nodes = np.cos(np.pi / 4 * (nodes + 1))
        return 2 * np.pi * edge * nodes, weights / 2

    def _draw_scattered(self, links: Links, stretch: Stretch, streams: Streams) -> ComplexArray:
        if stretch.is_long:
            each = range(len(self.powers))
            gains = [_endless(self, p, (links.rx, links.tx), stretch, streams) for p in each]
            return links.correlate(np.stack(gains, axis=-2))
        tables = _path_tone_tables(self, stretch)

        def one_trial(generator: Generator) -> ComplexArray:
            paths = []
            for shapes, across_symbols in tables:
                amplitudes = complex_normal(generator, (len(shapes), links.rx, links.tx, 1))
                paths.append(across_symbols(amplitudes * shapes[:, None, None]))
            return np.stack(paths, axis=-2)

        return links.correlate(streams.draw("fading", one_trial))


@lru_cache(maxsize=16)
def _path_tone_tables(fading: PathSpectra, stretch: Stretch) -> list[tuple[ComplexArray, ToneSum]]:
    spectra = (fading.scattering(path, stretch.horizon) for path in range(len(fading.powers)))
    return [
        (_tone_shapes(tones, stretch) * np.sqrt(powers)[:, None], ToneSum(tones, stretch.symbols))
        for tones, powers in spectra
    ]


def _endless(
    fading: Jakes | PathSpectra,
    path: int,
    links: tuple[int, ...],
    stretch: Stretch,
    streams: Streams,
) -> ComplexArray:
    """Gains (trial, symbol, *links, term) at any time, for the same cost.

    Independent sums of tones fade into each other, under cosine windows whose squares add to 1.
    The process stays Gaussian, and its correlation is the spectrum's times that of the window.
    """
    cycles = fading.doppler * stretch.period
    half = stretch.period * math.ceil(_CROSSFADE_CYCLES / max(cycles, 1e-9))
    at_start = replace(stretch, starts=(0,), transmission=0, horizon=2 * half, lead=0)
    tones, table = _segment_table(fading, path, at_start)
    index, elapsed = divmod(stretch.start, half)
    parts = []
    for segment, since in ((index, elapsed + half), (index + 1, elapsed)):
        window = np.sin(np.pi / 2 * (since + np.arange(stretch.symbols) + 0.5) / half)
        modes = table * np.exp(1j * tones * since).astype(np.complex64)
        modes *= window.astype(np.float32)[:, None, None]
        weights = streams.normal(f"fading {path} {segment}", (len(tones), math.prod(links)))
        parts.append(modes.reshape(-1, len(tones)) @ weights)
    gains = np.add(*parts).reshape(-1, stretch.symbols, stretch.terms, *links)
    return np.moveaxis(gains, 2, -1)


@lru_cache(maxsize=128)
def _segment_table(
    fading: Jakes | PathSpectra, path: int, stretch: Stretch
) -> tuple[RealArray, ComplexArray]:
    """The tones, and their shapes (symbol, term, tone) from time 0."""
    tones, powers = fading.scattering(path, stretch.horizon)
    turns = np.exp(1j * np.outer(np.arange(stretch.symbols), tones)) * np.sqrt(powers)
    return tones, (turns[:, None] * _tone_shapes(tones, stretch).T).astype(np.complex64)


@lru_cache(maxsize=256)
def gauss_legendre(count: int) -> tuple[RealArray, RealArray]:
    """The nodes and weights of that quadrature, from -1 to 1."""
    nodes, weights = scipy.special.roots_legendre(count)
    return nodes, weights


def sum_rays(amplitudes: ComplexArray, shifts: RealArray, stretch: Stretch) -> ComplexArray:
    """Gains (symbol, rx, tx, path, term) of paths that are sums of rays, which do not fade.

    `amplitudes` (rx, tx, path, ray) are those at time 0. `shifts` are in cycles per symbol, on the
    same axes; their rx and tx may have length 1.
    """
    nodes, to_terms = interpolation_nodes(stretch.terms, stretch.samples)
    tones = 2j * np.pi * shifts[..., None]
    shapes = np.exp(tones * stretch.within(nodes)) @ to_terms
    rx, tx, paths, rays = amplitudes.shape
    gains = np.empty((rx, tx, paths, stretch.symbols * stretch.terms), complex)
    for part in chunks(paths, stretch.symbols * shapes.nbytes // paths):
        turns = np.repeat(np.exp(tones[:, :, part]), stretch.symbols, axis=-1)
        turns[..., :1] = np.exp(tones[:, :, part] * stretch.start)
        phasors = np.cumprod(turns, axis=-1)[..., None] * shapes[:, :, part, :, None]
        phasors = phasors.reshape(*phasors.shape[:4], -1)
        if shifts.shape[:2] == (1, 1):  # one large product is quicker than many small ones
            summed = (
                amplitudes[:, :, part].reshape(rx * tx, -1, rays).swapaxes(0, 1) @ phasors[0, 0]
            )
            gains[:, :, part] = summed.swapaxes(0, 1).reshape(rx, tx, len(summed), -1)
        else:
            gains[:, :, part] = (amplitudes[:, :, part, None] @ phasors)[:, :, :, 0]
    return gains.reshape(rx, tx, paths, stretch.symbols, -1).transpose(3, 0, 1, 2, 4)


# ---- Statistics that receivers are told, but from which nothing is drawn.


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


@dataclass(frozen=True)
class MeanSpectrum:
    """A Doppler spectrum averaged over paths and trials: all that is told of their motion.

    Its lines lie on both sides of zero, so that the correlation is real.
    """

    doppler: float
    shifts: tuple[float, ...]  # as fdT
    powers: tuple[float, ...]  # they sum to 1

    @classmethod
    def of(cls, doppler: float, shifts: RealArray, powers: RealArray) -> Self:
        """From any number of lines, of any total power. Close ones are merged."""
        merged = merge_lines(doppler, shifts, powers)
        return cls(doppler, *(tuple(values.tolist()) for values in merged))

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        cycles = np.multiply.outer(symbols + lags, self.shifts)
        return np.asarray(np.cos(2 * np.pi * cycles) @ self.powers)


def merge_lines(
    doppler: float, shifts: RealArray, powers: RealArray
) -> tuple[RealArray, RealArray]:
    """Bin lines by |Doppler shift|, up to `doppler`: each bin's centroid and share of power."""
    shifts, powers = np.abs(shifts).ravel(), powers.ravel()
    line = (shifts * _LINES / (doppler or 1)).astype(int)
    weights, moments = np.bincount(line, powers), np.bincount(line, powers * shifts)
    used = weights > 0
    return moments[used] / weights[used], weights[used] / weights.sum()
