"""A channel file, opened for a link's antennas."""

import hashlib
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ofdmsim.channel.files.containers import contents_of
from ofdmsim.channel.files.forms import FORMS, PATH, REALISATION, RX, TIME, Form, Labelled, label
from ofdmsim.channel.files.stored import Contents, Stored, is_complex, read_whole
from ofdmsim.errors import SettingError

_SMALL = 256  # an array of up to this many numbers is kept in memory
_DAMAGE = (ValueError, LookupError, EOFError, RuntimeError, struct.error, zlib.error)


@dataclass(frozen=True, eq=False)
class ChannelFile:
    path: Path
    digest: str
    form: Form
    tx: int  # how many of its transmit antennas are used, from the first
    gains: Labelled
    delays: Labelled  # in seconds
    dopplers: Labelled | None  # in Hz, of gains that have no time axis
    rate_hz: float | None  # of its time steps, if it states one
    band_gain: float = 1.0  # a link's power within the band, over the sum of its paths' powers
    bandwidth_hz: float | None = None  # over which the channel is valid, if the file states it

    @property
    def realisations(self) -> int:
        return self.gains.length(REALISATION)

    @property
    def steps(self) -> int:
        return self.gains.length(TIME)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rx, tx, path)"""
        return self.gains.length(RX), self.tx, self.gains.length(PATH)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading becomes one line that names the file."""
    try:
        yield
    except SettingError as error:
        raise SettingError(f"{path}: {error.message}", *(error.key or ("file",))) from None
    except (OSError, zipfile.BadZipFile, *_DAMAGE) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise SettingError(f"{path}: cannot be read: {cause.splitlines()[0]}", "file") from None


def digest_of(path: Path) -> str:
    """SHA-256. The file is read again only if the system says that it was touched."""
    status = path.stat()
    return _digest(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _digest(path: Path, *status: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def open_channel(path: Path, rx: int, tx: int | None) -> ChannelFile:
    """With `tx` None, the first of however many transmit antennas it has."""
    return _open(path, digest_of(path), rx, tx)


@lru_cache(maxsize=64)
def _open(path: Path, digest: str, rx: int, tx: int | None) -> ChannelFile:
    contents = contents_of(path)
    form = next((form for form in FORMS if _find(contents, form.gains)), None)
    if form is None:
        held = ", ".join(map(repr, list(contents)[:8])) or "nothing"
        raise SettingError(f"has no array 'gains', 'a' or 'pathGains'; it holds {held}")
    gains, delays, shifts = (_array(contents, n) for n in (form.gains, form.delays, "dopplers_hz"))
    if gains is None or delays is None:
        raise SettingError(f"has '{form.gains}', but no array '{form.delays}'")
    if form.gains == "a" and not is_complex(gains):
        raise SettingError("'a' is real; join its real and imaginary parts in one complex array")
    named, named_delays = label(form, gains, delays, rx, tx, timed=shifts is None)
    dopplers = None if shifts is None else named.alike(shifts)
    if shifts is not None and named.length(TIME) > 1:
        raise SettingError(f"has 'dopplers_hz' and a time axis in '{form.gains}'; keep only one")
    if shifts is not None and dopplers is None:
        raise SettingError(
            f"'dopplers_hz' has the shape {shifts.shape}, which does not fit the {gains.shape} of "
            f"'{form.gains}'"
        )
    rate_hz = _stated_rate(contents) if named.length(TIME) > 1 else None
    band_gain = _positive(contents, "band_gain") or 1.0
    bandwidth_hz = _positive(contents, "bandwidth_hz")
    return ChannelFile(
        path, digest, form, tx or 1, named, named_delays, dopplers, rate_hz, band_gain, bandwidth_hz
    )


def _find(contents: Contents, name: str) -> Callable[[], Stored] | None:
    """MATLAB itself writes both `pathDelays` and `PathDelays`."""
    return contents.get(name) or (contents.get(name[0].upper() + name[1:]) if name[1:] else None)


def _array(contents: Contents, name: str) -> Stored | None:
    if (opener := _find(contents, name)) is None:
        return None
    if 0 in (array := opener()).shape:
        raise SettingError(f"'{name}' is empty")
    return read_whole(array) if math.prod(array.shape) <= _SMALL else array


def _positive(contents: Contents, name: str) -> float | None:
    if (stated := _array(contents, name)) is None:
        return None
    values = np.ravel(stated[(slice(2),) * len(stated.shape)])
    if len(values) > 1 or np.iscomplexobj(values) or not 0 < values[0] < np.inf:
        raise SettingError(f"'{name}' must be one positive number")
    return float(values[0])


def _stated_rate(contents: Contents) -> float | None:
    """As `rate_hz`, or as the `sampleTimes` that MATLAB's channels return with their gains."""
    if rate_hz := _positive(contents, "rate_hz"):
        return rate_hz
    if (stated := _array(contents, "sampleTimes")) is None:
        return None
    stride = max(1, max(stated.shape, default=1) // 1000)  # about 1000 times are checked
    times = np.ravel(stated[(slice(None, None, stride),) * len(stated.shape)]).real.astype(float)
    gaps = np.diff(times) / stride
    if not (len(gaps) and np.isfinite(gaps).all() and np.ptp(gaps) < 0.01 * gaps.mean()):
        raise SettingError("'sampleTimes' must rise in equal steps")
    return float(1 / gaps.mean())
