"""A recording, whatever it is stored in, and its samples as a standard needs them.

Samples are (channel, sample), with a channel for each antenna. They are in single precision, at
the scale at which they are stored, and are read on demand: memory does not grow with the length.
"""

import math
import re
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.errors import InputError, InputWarning, suggestion, writing_to
from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray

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
                    own = capture.read(first - capture.start, stop - first)
                    samples[:, first - start : stop - start] = own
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


def note(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def reading_from(name: str | Path) -> Iterator[None]:
    """Name the file that could not be read, or unpacked into the temporary folder."""
    try:
        with writing_to(None):
            yield
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None


# ---- At the standard's own rate, with its carrier at the centre

_OFFSET_ROOM = 1.04  # the band that is kept, over the signal's: it may lie off the centre
_READ_AT_ONCE = 2**20
_KAISER_BETA = 6.8  # 70 dB
_TAPS_TIMES_TRANSITION = 4.3  # Kaiser's rule for that attenuation
_NARROWEST_TRANSITION = 0.02  # of the lower rate
_PHASES = 4096  # to a sample of the lower rate


@dataclass(frozen=True)
class Baseband:
    """A stretch of a recording during which the radio stayed on one frequency."""

    recording: Recording
    span: range  # of the recording's samples
    step: float  # recorded samples per sample at the standard's rate
    edge: float  # how far from its centre the signal reaches, in cycles per recorded sample
    centre_hz: float  # of the signal, from the recording's centre

    @property
    def count(self) -> int:
        return round(len(self.span) / self.step)

    def recorded(self, time: float) -> int:
        """The recording's sample that is nearest to a time here."""
        return self.span.start + min(max(0, round(time * self.step)), len(self.span) - 1)

    def read(self, start: int, count: int) -> ComplexArray:
        most = max(1, int(_READ_AT_ONCE / self.step))
        if count > most and self.step > 1:
            parts = range(0, count, most)
            return np.hstack([self.read(start + n, min(most, count - n)) for n in parts])
        first, edge = self.span.start + start * self.step, _OFFSET_ROOM * self.edge
        return interpolate(self._centred, first, self.step, count, edge)

    def _centred(self, start: int, count: int) -> ComplexArray:
        samples = self.recording.read(start, count, self.span)
        if self.centre_hz:
            cycles = self.centre_hz / self.recording.sample_rate_hz * (start + np.arange(count))
            samples *= np.exp(-2j * np.pi * cycles)
        return samples


def basebands(
    recording: Recording, sample_rate_hz: float, edge_hz: float, carrier_hz: float | None
) -> list[Baseband]:
    """A signal at `carrier_hz` is picked out of any capture whose band holds it."""
    rate = recording.sample_rate_hz
    if rate < 2 * edge_hz:
        raise InputError(
            f"{recording.name}: its sample rate of {rate / 1e6:g} MS/s is too low for this "
            f"signal, which needs {2 * edge_hz / 1e6:.4g} MS/s or more; check the rate, and the "
            "scenario's bandwidth"
        )
    stretches, missed = [], set()
    for frequency, group in groupby(recording.captures, lambda capture: capture.frequency_hz):
        captures = list(group)
        span = range(captures[0].start, captures[-1].start + captures[-1].count)
        centre_hz = carrier_hz - frequency if carrier_hz and frequency else 0.0
        if recording.signal_hz is not None:
            centre_hz = recording.signal_hz
        elif abs(centre_hz) + edge_hz > rate / 2:
            missed.add(f"{(frequency or 0) / 1e6:g}")
            centre_hz = 0.0
        if span:
            step = rate / sample_rate_hz
            stretches.append(Baseband(recording, span, step, edge_hz / rate, centre_hz))
    if missed:
        note(
            f"{recording.name}: ofdm.carrier_hz lies outside what was recorded at "
            f"{', '.join(sorted(missed))} MHz; looking at the centre of that band instead"
        )
    return stretches


def interpolate(
    read: Callable[[int, int], ComplexArray], first: float, step: float, count: int, edge: float
) -> ComplexArray:
    """A signal at the times first + step n, for n below `count`: (channel, sample).

    `read(start, count)` gives its samples. What lies within `edge` cycles a sample is kept, and
    nothing is folded onto it. The ratio of the rates may be any: 2, 25 / 20 or 1.00004.
    """
    if step == 1 and first == int(first):
        return read(int(first), count)
    from ofdmsim.capture.search_kernels import weigh_neighbours

    rate = min(1.0, round(1 / step, 3 + max(0, int(math.log10(step)))))
    transition = max(rate - 2 * edge, _NARROWEST_TRANSITION * rate)
    reach = math.ceil(_TAPS_TIMES_TRANSITION / transition / 2)
    start = math.floor(first) - reach + 1
    source = read(start, math.ceil(step * count) + 2 * reach + 1)
    result = np.empty((len(source), count), source.dtype)
    for given, wanted in zip(source, result, strict=True):
        parts = given.real.copy(), given.imag.copy()
        weigh_neighbours(*parts, _filters(rate, reach), first - math.floor(first), step, wanted)
    return result


@lru_cache(maxsize=8)
def _filters(rate: float, reach: int) -> RealArray:
    """A windowed sinc for each fraction of a sample from 0 to 1: (phase, tap)."""
    fractions = np.linspace(0, 1, math.ceil(_PHASES * rate) + 1)
    lags = np.arange(1 - reach, reach + 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (lags / reach) ** 2)) / np.i0(_KAISER_BETA)
    taps = np.sinc(rate * lags) * window
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


# ---- Samples as bytes

_WIDE = ("f64", "f32", "i32", "i16", "u32", "u16")
DATATYPES = (*(f"c{kind}_{order}" for order in ("le", "be") for kind in _WIDE), "ci8", "cu8")
# Of SoapySDR, UHD, numpy and GNU Radio. All of them mean little-endian.
_OTHER_NAMES = {
    **{f"c{kind}": f"c{kind}_le" for kind in _WIDE},
    **{f"c{kind}_{order}": f"c{kind}" for kind in ("i8", "u8") for order in ("le", "be")},
    **dict.fromkeys(("cs8", "sc8", "c8"), "ci8"),
    **dict.fromkeys(("cs16", "sc16", "c16", "sc16q11"), "ci16_le"),
    **dict.fromkeys(("cs32", "sc32"), "ci32_le"),
    **dict.fromkeys(("fc32", "complex64", "cfile"), "cf32_le"),
    **dict.fromkeys(("fc64", "complex128"), "cf64_le"),
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """The bytes of the samples: a file, or a member of an archive."""

    name: str
    path: Path
    offset: int
    size: int

    @classmethod
    def of_file(cls, path: Path) -> "Dataset":
        return cls(str(path), path, 0, path.stat().st_size)

    def read(self, start: int, size: int) -> bytes:
        """Not through a memory map, whose pages would pile up in the process."""
        with reading_from(self.name), self.path.open("rb") as file:
            file.seek(self.offset + start)
            data = file.read(size)
        if len(data) < size:
            raise InputError(f"{self.name}: is truncated")
        return data


def standard_name(datatype: str) -> str | None:
    """SigMF's, if it is one of the complex types."""
    name = _OTHER_NAMES.get(datatype.lower(), datatype.lower())
    return name if name in DATATYPES else None


@dataclass(frozen=True)
class Encoding:
    """I comes before Q, and the channels of one instant lie together."""

    component: np.dtype[Any]
    channels: int

    @classmethod
    def named(cls, datatype: str, channels: int, name: str) -> "Encoding":
        if re.match(r"r[fiu]\d", datatype):
            if channels % 2 or not standard_name(f"c{datatype[1:]}"):
                raise InputError(
                    f"{name}: datatype {datatype} is real-valued; decoding needs complex samples "
                    "(I and Q), such as cf32_le or ci16_le"
                )
            note(f"{name}: its {channels} real channels are read as I and Q in turn")
            datatype, channels = f"c{datatype[1:]}", channels // 2
        if (known := standard_name(datatype)) is None:
            remedy = suggestion(datatype, DATATYPES)
            raise InputError(f"{name}: unknown datatype '{datatype}'; {remedy}")
        kind, _, order = known[1:].partition("_")
        component = f"{'>' if order == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}"
        return cls(np.dtype(component), channels)

    @property
    def sample_bytes(self) -> int:
        return 2 * self.channels * self.component.itemsize

    def count(self, size: int, name: str) -> int:
        """The whole samples in so many bytes."""
        count, left = divmod(max(size, 0), self.sample_bytes)
        if left:
            note(
                f"{name}: its last {left} byte(s) are no whole sample of {self.sample_bytes}, and "
                "are left out; it is truncated, or the datatype or the number of channels is wrong"
            )
        return count

    def reader(self, dataset: Dataset, offset: int) -> Callable[[int, int], Array]:
        def read(first: int, count: int) -> Array:
            data = dataset.read(offset + first * self.sample_bytes, count * self.sample_bytes)
            parts = np.frombuffer(data, self.component)
            samples = signed(parts).astype(np.float32, copy=False).ravel().view(np.complex64)
            return samples.reshape(count, self.channels).T

        return read


def signed(parts: Array) -> Array:
    """An unsigned converter has its zero in the middle of its range."""
    return parts - 2.0 ** (8 * parts.dtype.itemsize - 1) if parts.dtype.kind == "u" else parts
