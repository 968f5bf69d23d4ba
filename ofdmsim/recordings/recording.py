"""A recording, whatever it is stored in."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ofdmsim.arrays import Array, ComplexArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.recordings.dataset import Dataset

_GLANCE = 2**14
_WIDE = ("f64", "f32", "i32", "i16", "u32", "u16")
DATATYPES = (*(f"c{kind}_{order}" for order in ("le", "be") for kind in _WIDE), "ci8", "cu8")


@dataclass(frozen=True)
class Capture:
    """Samples that were recorded in one go."""

    start: int
    count: int
    read: Callable[[int, int], Array]  # (first, count) gives (channel, sample), as they are stored
    frequency_hz: float | None = None
    time: float | None = None  # of its first sample, in seconds since 1970


@dataclass(frozen=True)
class Recording:
    name: str
    sample_rate_hz: float
    channels: int
    captures: tuple[Capture, ...]

    def __post_init__(self) -> None:
        if not (math.isfinite(self.sample_rate_hz) and self.sample_rate_hz > 0):
            raise InputError(f"{self.name}: the sample rate must be above 0, such as 20e6")
        if not self.count:
            raise InputError(f"{self.name}: holds no samples")

    @property
    def count(self) -> int:
        return self.captures[-1].start + self.captures[-1].count

    def read(self, start: int, count: int, within: range | None = None) -> ComplexArray:
        """(channel, sample) in single precision, with zeros outside the recording or `within`."""
        within = within or range(self.count)
        samples = np.zeros((self.channels, count), np.complex64)
        for capture in self.captures[self._index(start) : self._index(start + count) + 1]:
            first = max(start, capture.start, within.start)
            stop = min(start + count, capture.start + capture.count, within.stop)
            if first < stop:
                with np.errstate(over="ignore", invalid="ignore"):
                    samples[:, first - start : stop - start] = capture.read(
                        first - capture.start, stop - first
                    )
        if not np.isfinite(samples.view(np.float32)).all():
            place = start + int(np.argmin(np.isfinite(samples).all(axis=0)))
            raise InputError(
                f"{self.name}: sample {place} is NaN or infinite; the data are damaged, or the "
                "datatype is wrong"
            )
        return samples

    def require_quadrature(self) -> None:
        """Refuse real samples that were stored as complex ones."""
        middle = self.read(max(0, self.count // 2 - _GLANCE), 2 * _GLANCE)
        if np.count_nonzero(middle.real) > _GLANCE // 100 and not middle.imag.any():
            raise InputError(
                f"{self.name}: is real-valued, as Q is always 0; decoding needs I and Q"
            )

    def capture_at(self, sample: int) -> Capture:
        return self.captures[self._index(sample)]

    def _index(self, sample: int) -> int:
        return max(0, bisect_right(self.captures, sample, key=lambda capture: capture.start) - 1)


@dataclass(frozen=True)
class Encoding:
    """How samples are stored: I before Q, and the channels of one instant together."""

    component: np.dtype[Any]
    channels: int

    @classmethod
    def named(cls, datatype: str, channels: int, name: str) -> "Encoding":
        from sigmf.sigmffile import dtype_info

        if re.match(r"r[fiu]\d", datatype):
            raise InputError(
                f"{name}: datatype {datatype} is real-valued; decoding needs complex samples "
                "(I and Q), such as cf32_le or ci16_le"
            )
        if datatype not in (*DATATYPES, "ci8_le", "cu8_le", "ci8_be", "cu8_be"):
            remedy = suggestion(datatype, DATATYPES)
            raise InputError(f"{name}: unknown datatype '{datatype}'; {remedy}")
        return cls(dtype_info(datatype)["component_dtype"], channels)

    @property
    def sample_bytes(self) -> int:
        return 2 * self.channels * self.component.itemsize

    def count(self, size: int, name: str) -> int:
        """The samples in so many bytes."""
        if size < 0 or size % self.sample_bytes:
            raise InputError(
                f"{name}: is truncated, or the datatype or the number of channels is wrong: "
                f"{max(size, 0)} bytes are not a whole number of {self.sample_bytes}-byte samples"
            )
        return size // self.sample_bytes

    def reader(self, dataset: Dataset, offset: int) -> Callable[[int, int], Array]:
        def read(first: int, count: int) -> Array:
            data = dataset.read(offset + first * self.sample_bytes, count * self.sample_bytes)
            parts = np.frombuffer(data, self.component)
            if self.component.kind == "u":
                parts = parts - 2.0 ** (8 * self.component.itemsize - 1)
            samples = parts.astype(np.float32, copy=False).view(np.complex64)
            return samples.reshape(count, self.channels).T

        return read
