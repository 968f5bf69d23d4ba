"""OFDM modulation: constellations, the DFT between subcarriers and samples, and precoding.

DFTs are unitary, and subcarrier index 0 is n = -N/2. Delays are in samples, and carrier frequency
offsets in subcarrier spacings.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Literal

import numpy as np
import scipy
from numpy.typing import DTypeLike

from ofdmsim.numerics.arrays import (
    Array,
    BitArray,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
)

Modulation = Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"]
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@dataclass(frozen=True)
class Constellation:
    """Square, Gray-mapped and of unit mean energy. A label's high bits are the in-phase ones.

    Its arrays are read-only, in copies too, as tables for all receivers are built from them.
    """

    bits: int

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Constellation, (self.bits,)

    @cached_property
    def levels(self) -> tuple[RealArray, RealArray]:
        """The ascending in-phase and quadrature amplitudes; BPSK's only quadrature one is 0."""
        counts = (2 ** ((self.bits + 1) // 2), 2 ** (self.bits // 2))
        real, imaginary = (2.0 * np.arange(count) - count + 1 for count in counts)
        scale = np.sqrt(np.mean(real**2) + np.mean(imaginary**2))
        return _read_only(real / scale), _read_only(imaginary / scale)

    @cached_property
    def points(self) -> ComplexArray:
        """The points, indexed by label."""
        real, imaginary = self.levels
        grid = (real[:, None] + 1j * imaginary).ravel()
        return _read_only(grid[np.argsort(self.labels(grid))])

    def labels(self, values: ComplexArray) -> IntArray:
        """The label of the point nearest to each value."""
        real, imaginary = self.levels
        high, low = _gray_index(values.real, real), _gray_index(values.imag, imaginary)
        return np.asarray(high << (self.bits // 2) | low)

    def nearest(self, values: ComplexArray) -> ComplexArray:
        return self.points[self.labels(values)]

    def pack(self, bits: BitArray | BoolArray) -> IntArray:
        """Labels (...), from their bits (..., bit), highest first."""
        labels: IntArray = np.zeros(bits.shape[:-1], np.uint8)
        for plane in np.ascontiguousarray(np.moveaxis(bits, -1, 0), np.uint8):
            labels += labels + plane
        return labels

    def unpack(self, labels: IntArray) -> BitArray:
        """The inverse of `pack`."""
        shifts = np.arange(self.bits - 1, -1, -1, dtype=np.uint8)
        return np.asarray(labels[..., None] >> shifts & 1, np.uint8)


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _gray_index(values: RealArray, levels: RealArray) -> IntArray:
    index, values = np.zeros(values.shape, np.uint8), values.copy()  # contiguous compares faster
    for boundary in (levels[1:] + levels[:-1]) / 2:
        index += values > boundary
    return index ^ (index >> 1)


def to_samples(subcarriers: ComplexArray) -> ComplexArray:
    """s[q] = N^-0.5 sum_n x[n] exp(j 2 pi n q / N), along the last axis."""
    samples = sum_tones(np.array(subcarriers, np.result_type(subcarriers, 1j), order="C"))
    samples *= centring(samples.shape[-1]).astype(samples.dtype, copy=False)
    return samples


def to_subcarriers(samples: ComplexArray) -> ComplexArray:
    """The inverse of `to_samples`, in the samples' precision."""
    size, kind = samples.shape[-1], np.result_type(samples, np.complex64)
    return _transform(samples * centring(size).astype(kind, copy=False), "fft", "backward")


def sum_tones(temporary: ComplexArray) -> ComplexArray:
    """`to_samples` before its `centring`, for the hot paths. It may overwrite its argument."""
    return _transform(temporary, "ifft", "forward")


def _transform(temporary: Array, name: str, norm: str) -> ComplexArray:
    """An FFT in place, by the library that is the faster in this precision."""
    if temporary.dtype == np.complex64:
        return np.asarray(getattr(scipy.fft, name)(temporary, norm=norm, overwrite_x=True))
    rows = temporary.reshape(-1, temporary.shape[-1])  # numpy vectorises over one axis only
    return np.asarray(getattr(np.fft, name)(rows, norm=norm, out=rows)).reshape(temporary.shape)


@cache
def centring(size: int) -> ComplexArray:
    """(-1)^q / sqrt(N): on the samples, it makes a plain DFT unitary and centres its band."""
    return np.resize(np.array([1, -1], complex) / size**0.5, size)


def oversample(subcarriers: ComplexArray, factor: int) -> ComplexArray:
    """`to_samples` at a higher rate. It is unitary, so each sample has 1 / factor of the power."""
    margin = (factor - 1) * subcarriers.shape[-1] // 2
    return to_samples(np.pad(subcarriers, [(0, 0)] * (subcarriers.ndim - 1) + [(margin, margin)]))


def with_prefixes(symbols: ComplexArray, cyclic_prefix: int) -> ComplexArray:
    """(symbol, tx, subcarrier) gives the stream that is sent: (tx, sample)."""
    times = np.arange(-cyclic_prefix, symbols.shape[-1])
    samples = to_samples(symbols.swapaxes(0, 1)).take(times, -1, mode="wrap")
    return samples.reshape(len(samples), -1)


def subcarrier_frequencies(size: int) -> RealArray:
    """n / N, in cycles per sample from the carrier: (subcarrier,)."""
    return np.arange(size) / size - 0.5


def delay_signatures(delays: RealArray, subcarriers: int) -> ComplexArray:
    """exp(-j 2 pi n tau / N) for delays (...) in samples: (..., subcarrier)."""
    frequency = subcarrier_frequencies(subcarriers)
    return np.asarray(np.exp(-2j * np.pi * delays[..., None] * frequency))


@lru_cache(maxsize=8)
def fixed_signatures(delays: tuple[float, ...], size: int) -> ComplexArray:
    """`delay_signatures` of a profile, which every trial asks for. Not to be written to."""
    return delay_signatures(np.array(delays), size)


def phase_ramp(cycles: float, count: int) -> ComplexArray:
    """exp(j 2 pi cycles n) for n below `count`, as the product of a coarse ramp and a fine one."""
    fine = np.exp(2j * np.pi * cycles * np.arange(min(count, 64)))
    coarse = np.exp(2j * np.pi * cycles * np.arange(0, count, 64))
    return np.asarray(np.outer(coarse, fine).ravel()[:count])


def cfo_ramp(cfo: RealArray, samples: int, precision: DTypeLike = complex) -> ComplexArray:
    """exp(j 2 pi nu q / N) for offsets (...) in subcarrier spacings: (..., sample).

    It is the product of a coarse ramp and a fine one, many times faster than N exponentials.
    """
    fine = math.isqrt(samples - 1) + 1
    coarse, turn = -(-samples // fine), 2j * np.pi / samples * np.asarray(cfo)[..., None]
    powers = np.repeat(np.exp(turn * [1, fine])[..., None], fine, axis=-1)
    powers[..., 0] = 1
    powers = np.cumprod(powers, axis=-1).astype(precision, copy=False)
    ramps = powers[..., 1, :coarse, None] * powers[..., 0, None, :]
    return np.asarray(ramps.reshape(*np.shape(cfo), coarse * fine)[..., :samples], order="C")


def derotate(samples: ComplexArray, cfo: RealArray) -> ComplexArray:
    """Undo offsets (...) within a symbol's samples (..., sample)."""
    if not cfo.any():
        return samples
    if cfo.ndim > 1 and (cfo == cfo[:1]).all():  # as a rule, the symbols share their offsets
        cfo = cfo[:1]
    return samples * cfo_ramp(-cfo, samples.shape[-1], np.result_type(samples, np.complex64))


@dataclass(frozen=True, eq=False)
class Precoder:
    """A fixed matrix between a user's layers and its antennas."""

    matrix: ComplexArray  # (antenna, layer), at its standard's scale; a row is 0 or as any other

    @cached_property
    def weights(self) -> ComplexArray:
        """The matrix, scaled to unit energy on each antenna that sends."""
        return np.asarray(self.matrix / np.sqrt(power(self.matrix).sum(axis=1).max()))

    @property
    def link_power(self) -> float:
        """The gain that gives independent antennas the received power of unprecoded layers."""
        return float(self.matrix.shape[1] / power(self.weights).sum())

    @property
    def antennas(self) -> int:
        return len(self.matrix)

    @property
    def mixes_layers(self) -> bool:
        return bool(np.count_nonzero(self.matrix, axis=1).max() > 1)

    def covariance(self, antennas: ComplexArray | RealArray | None) -> ComplexArray:
        """E[h h^H] across the layers, from that across the antennas; None if independent."""
        given = np.eye(len(self.matrix)) if antennas is None else antennas
        return np.asarray(self.link_power * self.weights.T @ given @ self.weights.conj())


@dataclass(frozen=True)
class Beams:
    """A precoder that the channel sets, for each of a waveform's bundles (channel/beams.py)."""

    antennas: int
    layers: int
    delay: int | None  # in symbols, of the channel that SVD is taken from; None for cycling
    # What receivers are told: each layer's mean gain, over that of an unprecoded one.
    gains: tuple[float, ...] = ()

    @property
    def link_power(self) -> float:
        """As a `Precoder`'s, for weights that give the antennas unit energy on average."""
        return self.layers / self.antennas

    def covariance(self, antennas: ComplexArray | RealArray | None) -> ComplexArray:
        return np.diag(self.gains or (1.0,) * self.layers).astype(complex)
