"""Arrays that stay on disk, and of which parts are read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np

from ofdmsim.arrays import Array

_MAPPED_BYTES = 2**23  # the most of a file that is in memory at once


class Stored(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """A slice for each axis."""


# By name. Calling one opens that array, so those that are not needed are never unpacked.
Contents = dict[str, Callable[[], Stored]]


@dataclass(frozen=True)
class Packed:
    """A contiguous, uncompressed array in a file."""

    file: Path | IO[bytes]
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        part = np.empty([len(own) for own in ranges], self.dtype)
        self._copy(ranges, part)
        return part

    def _copy(self, ranges: list[range], part: Array) -> None:
        """A memory map keeps every page that was touched, so a wide part is read in halves."""
        axes = [(own, self._stride(axis)) for axis, own in enumerate(ranges)]
        spans = [(own[-1] - own[0]) * stride for own, stride in axes]  # in bytes
        if sum(spans) <= _MAPPED_BYTES:
            first = self.offset + sum(own.start * stride for own, stride in axes)
            mapped = np.memmap(self.file, "u1", "r", first, sum(spans) + self.dtype.itemsize)
            strides = [own.step * stride for own, stride in axes]
            part[...] = np.ndarray(part.shape, self.dtype, mapped, strides=strides)
            return
        axis = int(np.argmax(spans))
        for half in (slice(len(ranges[axis]) // 2), slice(len(ranges[axis]) // 2, None)):
            narrower = [*ranges[:axis], ranges[axis][half], *ranges[axis + 1 :]]
            self._copy(narrower, part[(slice(None),) * axis + (half,)])

    def _stride(self, axis: int) -> int:
        """The bytes from one element to the next along an axis."""
        faster = self.shape[axis + 1 :] if self.order == "C" else self.shape[:axis]
        return self.dtype.itemsize * math.prod(faster)


def read_whole(array: Stored) -> Array:
    return array[(slice(None),) * len(array.shape)]


def is_complex(array: Stored) -> bool:
    """Judged by its first element, so it must not be empty."""
    return np.iscomplexobj(array[(slice(1),) * len(array.shape)])


def joined(real: Array, imag: Array) -> Array:
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values
