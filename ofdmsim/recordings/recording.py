"""A recording, whatever it is stored in."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array, ComplexArray
from ofdmsim.errors import InputError

_GLANCE = 2**14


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
    eight_bits: bool = False  # if so, they may have been read with the wrong sign
    other_sign: bool = False  # unsigned bytes are taken as signed, or the reverse
    swapped: bool = False  # Q is taken as I, and I as Q
    signal_hz: float | None = None  # where the signal lies, from the centre, if the user says so
    files: tuple[Path, ...] = ()  # any that it is read from, besides `name`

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
        if self.other_sign:
            parts = samples.view(np.float32)[:, 2 * max(0, within.start - start) :]
            parts = parts[:, : 2 * max(0, within.stop - max(start, within.start))]
            parts -= np.where(parts < 0, np.float32(-128), np.float32(128))
        return np.asarray(np.complex64(1j) * samples.conj()) if self.swapped else samples

    def tuned_to(self, frequency_hz: float) -> "Recording":
        captures = (replace(capture, frequency_hz=frequency_hz) for capture in self.captures)
        return replace(self, captures=tuple(captures))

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
