"""Gray-mapped square constellations of unit mean energy.

A point's label holds its bits: the in-phase ones high, the quadrature ones low.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ofdmsim.arrays import Array, BitArray, BoolArray, ComplexArray, IntArray, RealArray

Modulation = Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"]
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@dataclass(frozen=True)
class Constellation:
    """Its arrays are read-only, in copies too, as tables for all receivers are built from them."""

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
