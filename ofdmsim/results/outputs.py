"""The one way to write a file, and the one rule for what may be replaced (docs/scenarios.md).

A command calls `require_replaceable` on every output before it starts work, and then writes each
inside `replacing`. Only a file that ofdmsim wrote, of the same `Kind`, is replaced without
`--force`. One that another program has saved again counts as a stranger's.
"""

import csv
import glob
import hashlib
import io
import json
import os
import re
import shutil
import stat
import struct
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from ofdmsim.errors import NO_ROOM, InputError, writing_to
from ofdmsim.numerics.arrays import Array

RENEW_SECONDS = 1.0
SILENCE_SECONDS = 15.0  # a writer that does not renew its lease for so long is gone


@dataclass(frozen=True)
class Kind:
    """A kind of output, told by its contents alone. In doubt a file is a stranger's."""

    name: str  # as in "is not a result that ofdmsim wrote"
    recognises: Callable[[Path], bool]


def require_replaceable(
    path: Path,
    kind: Kind,
    force: bool,
    inputs: Iterable[Path] = (),
    digests: Collection[str] = (),
) -> None:
    """Refuse an input, a stranger's file without `force`, and a place that cannot be written.

    A result knows the files that it was made from only by their SHA-256 `digests`.
    """
    with _usable(path):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if path.is_file() and _is_input(path, inputs, digests):
            raise InputError(f"{path}: is an input, and is never replaced; choose another output")
        if is_stream(path):
            return
        if not force and has_contents(path) and (why := _foreign(path, kind)):
            raise InputError(f"{why}; choose another output, or replace it with --force")
        _new_beside(_target(path)).unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file, which becomes the output once it is whole.

    So a failure leaves the old file, or none. A link is followed, and the file keeps its mode.
    """
    if is_stream(path):  # HDF5 and ZIP need a file to seek in
        with tempfile.TemporaryDirectory(prefix="ofdmsim-") as folder:
            with writing_to(None):
                yield (temporary := Path(folder, "output"))
            descriptor = _standard_descriptor(path)
            with (
                writing_to(path),
                temporary.open("rb") as whole,
                os.fdopen(os.dup(descriptor), "wb") if descriptor else path.open("wb") as stream,
            ):
                shutil.copyfileobj(whole, stream)
        return
    with _usable(path):
        temporary = _new_beside(target := _target(path))
    try:
        with writing_to(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # it is new, or the file system has no modes
                shutil.copymode(target, temporary)
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def sole_writer(path: Path) -> Iterator[Callable[[], None]]:
    """Hold a lease on a result file. Yields a check that no other run has taken it over.

    The system's own locks would not do: Lustre and NFS may lack them, or keep them to one node.
    """
    from filelock import SoftFileLease, Timeout

    if is_stream(path):
        yield lambda: None
        return
    target = _target(path)
    marker = target.with_name(f"{_hidden_name(target)}.lease")
    lease = SoftFileLease(marker, lease_duration=SILENCE_SECONDS, heartbeat_interval=RENEW_SECONDS)
    found = _touched_at(marker)
    try:
        with _usable(path):  # a holder that renews its lease is alive, and not worth waiting for
            lease.acquire(
                2 * SILENCE_SECONDS, cancel_check=lambda: _touched_at(marker) not in (found, None)
            )
    except Timeout:
        raise InputError(f"{path}: another run is writing it; wait, or choose another") from None

    def confirm() -> None:
        """The lease notices a loss only at its next renewals, which a save may come before."""
        with suppress(OSError):  # mere deletion, as by a clean-up, does not count
            if marker.read_bytes() != ours:
                raise InputError(f"{path}: another run took it over while this one stood still")

    try:
        ours = marker.read_bytes()
        for left in target.parent.glob(f"{glob.escape(_hidden_name(target))}.{'?' * 8}.tmp"):
            with suppress(OSError):  # by a writer that was killed
                left.unlink()
        yield confirm
    finally:
        lease.release()


def has_contents(path: Path) -> bool:
    """Whether writing there would replace anything."""
    return path.is_file() and not is_stream(path) and path.stat().st_size > 0


def is_stream(path: Path) -> bool:
    """A pipe, a device, or whatever the standard output goes to: it is written, not replaced."""
    return bool(_standard_descriptor(path)) or (path.exists() and not path.is_file())


def is_standard_output(path: Path) -> bool:
    return _standard_descriptor(path) == 1


def _standard_descriptor(path: Path) -> int | None:
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _is_input(path: Path, inputs: Iterable[Path], digests: Collection[str]) -> bool:
    if any(other.exists() and path.samefile(other) for other in inputs):
        return True
    with path.open("rb") as file:
        return bool(digests) and hashlib.file_digest(file, "sha256").hexdigest() in digests


def _foreign(path: Path, kind: Kind) -> str | None:
    try:
        if kind.recognises(path):
            return None
    except InputError as error:  # which says more, such as that it is truncated
        return str(error)
    return f"{path}: is not {kind.name} that ofdmsim wrote"


def _target(path: Path) -> Path:
    with suppress(FileNotFoundError):
        path.stat()  # raises if links form a loop
    return Path(os.path.realpath(path))


def _new_beside(target: Path) -> Path:
    """An empty hidden file, which no more people can read than `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    mode = stat.S_IMODE(target.stat().st_mode) | 0o600 if target.exists() else 0o666
    temporary = target.with_name(f"{_hidden_name(target)}.{uuid.uuid4().hex[:8]}.tmp")
    temporary.touch(mode, exist_ok=False)
    return temporary


def _hidden_name(target: Path) -> str:
    return f".{target.name[:60]}"  # which leaves room for an ending, at four bytes a character


def _touched_at(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None


@contextmanager
def _usable(path: Path) -> Iterator[None]:
    """A place that cannot be written is bad input, unless the disk is full: that may pass."""
    with writing_to(path):
        try:
            yield
        except OSError as error:
            if error.errno in (None, *NO_ROOM):
                raise
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None


# ---- HDF5 with labelled axes, as xarray reads it


_SLASH = "\N{DIVISION SLASH}"


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file, and name it in any error that its contents cause."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        # Through a Python file, so that no lock of another reader's, here or elsewhere, matters.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = "truncated or damaged" if h5py.is_hdf5(path) else "not an HDF5 file"
        raise InputError(f"{path}: {cause} ({str(error).partition(chr(10))[0]})") from None


@contextmanager
def writing(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file that replaces `path` once it is whole, and a check that all was written so far."""
    with replacing(path) as temporary, _DeferredErrorFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                yield file, raw.check
        finally:
            raw.check()


class _DeferredErrorFile(io.FileIO):
    """HDF5 cannot recover from a failed write, so the error is held back until `check`."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def escaped(name: str) -> str:
    """A label as an HDF5 name, in which a slash would start a group, and a dot be this one."""
    return "\N{ONE DOT LEADER}" if name == "." else name.replace("/", _SLASH)


def write_axes(group: h5py.Group, axes: Mapping[str, Array]) -> dict[str, h5py.Dataset]:
    """One dimension scale for each axis."""
    scales = {}
    for axis, labels in axes.items():
        name = escaped(axis)
        scales[axis] = group.create_dataset(name, data=labels, dtype=_stored(labels.dtype))
        scales[axis].make_scale(name)
    return scales


def create_array(
    group: h5py.Group, name: str, scales: Sequence[h5py.Dataset], dtype: Any, **options: Any
) -> h5py.Dataset:
    """An empty dataset with the given axes attached; `options` go to h5py."""
    shape = tuple(len(scale) for scale in scales)
    created = group.create_dataset(name, shape, _stored(np.dtype(dtype)), **options)
    for dimension, scale in zip(created.dims, scales, strict=True):
        dimension.attach_scale(scale)
    return created


def write_array(
    group: h5py.Group, name: str, scales: Sequence[h5py.Dataset], values: Array
) -> None:
    create_array(group, name, scales, values.dtype, data=values)


def _stored(dtype: np.dtype[Any]) -> Any:
    return h5py.string_dtype() if dtype.kind == "O" else dtype


def read_axes(dataset: h5py.Dataset, skip: int = 0) -> dict[str, Array]:
    axes = {}
    for dimension in list(dataset.dims)[skip:]:
        scale = dimension[0]
        labels = scale.asstr()[()] if h5py.check_string_dtype(scale.dtype) else scale[()]
        axes[scale.name.rpartition("/")[2].replace(_SLASH, "/")] = np.asarray(labels)
    return axes


# ---- The kinds of output


RESULTS_FORMAT = "ofdmsim results"
TEX_SIGNATURE = "% Written by ofdmsim"
FRAMES_FORMAT = "ofdmsim frames"
CHANNELS_COMMENT = b"channels measured by ofdmsim"  # of the ZIP archive
# The longest 802.11 packet and its radiotap header. Capturing tools state a round number.
PCAP_SNAP_LENGTH = 4095 + 14

_HEAD_BYTES = 2**16
_PNG, _PDF = b"\x89PNG\r\n\x1a\n", b"%PDF-1.4\n%\xac\xdc \xab\xba\n"  # the latter is Matplotlib's
_SVG, _POSTSCRIPT = b'<?xml version="1.0" encoding="utf-8" standalone="no"?>\n<!DOCTYPE', b"%!PS"
_RELEASED_DPI = 130


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_hdf5(path: Path, form: str, detected: bool = False) -> bool:
    with reading(path) as file:
        ours = str(file.attrs.get("format")) == form and "ofdmsim_version" in file.attrs
        return ours and ("detected" in file) == detected


def _table(name: str, heading: bytes) -> Kind:
    return Kind(name, lambda path: re.match(heading, _head(path)) is not None)


def _is_export(path: Path) -> bool:
    """By its columns, in the layout that `export` gives each format."""
    head, names = _head(path), []
    if head.startswith(TEX_SIGNATURE.encode()):
        return True
    if head.startswith(b"MATLAB 5.0 MAT-file Platform"):  # MATLAB itself puts a comma there
        with suppress(Exception):  # SciPy's errors on a damaged file are of many types
            names = [name for name, *_ in scipy.io.whosmat(path)]
    elif head.startswith(b"[\n {\n"):
        with suppress(ValueError):
            names = list(json.JSONDecoder().raw_decode(head[3:].decode(errors="ignore"))[0])
    elif b"\r" not in head and b"\0" not in head:
        names = next(csv.reader([head.partition(b"\n")[0].decode(errors="ignore")]), [])
    limits = any(f"{name}_low" in names and f"{name}_high" in names for name in names)
    verdicts = {"stop_reason", "outcome"} & {*names}
    return limits and bool(verdicts) and names[-1].endswith(("_high", "outcome", "scenario"))


def _is_channels(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == CHANNELS_COMMENT
    return False


def _picture(name: str, *released_inches: float) -> Kind:
    return Kind(name, partial(_is_picture, name=name, released_inches=released_inches))


def picture_metadata(kind: Kind, form: str) -> dict[str, str] | None:
    """Matplotlib puts a creator only into these formats."""
    has_creator = form in ("png", "pdf", "svg", "eps", "ps")
    return {"Creator": f"{kind.name} by ofdmsim"} if has_creator else None


def _is_picture(path: Path, name: str, released_inches: Sequence[float]) -> bool:
    """It names its creator. A paper that includes it may too, but was not made by Matplotlib."""
    head, creator = _head(path), f"{name} by ofdmsim".encode()
    if not head.startswith(_PDF):
        named = head.startswith((_PNG, _SVG, _POSTSCRIPT)) and creator in head[:2000]
        return named or _released_size(path, released_inches) is not None
    whole = path.read_bytes()
    if whole.count(b"%%EOF") > 1:  # a viewer has added to it
        return False
    if b" by ofdmsim)" in whole:
        return creator in whole
    size = _released_size(path.with_suffix(".png"), released_inches)
    page = re.search(rb"/MediaBox\s+\[\s+0\s+0\s+([\d.]+)\s+([\d.]+)", whole)
    if not (size and page):
        return False
    return all(abs(float(page[1 + side]) / 72 - size[side]) < 0.02 for side in (0, 1))


def _released_size(path: Path, widths: Sequence[float]) -> tuple[float, float] | None:
    """Pictures up to release 0.3 name no creator. A PNG shows by its resolution and its width."""
    head = _head(path)[:2000] if path.is_file() else b""
    resolution = b"pHYs" + struct.pack(">I", round(_RELEASED_DPI / 0.0254))
    if not (head.startswith(_PNG) and b"Software\0Matplotlib" in head and resolution in head):
        return None
    width, height = (pixels / _RELEASED_DPI for pixels in struct.unpack(">II", head[16:24]))
    is_usual = (width, height) == (6.4, 4.8)  # Matplotlib's default
    fits = any(abs(width - inches) < 0.01 for inches in widths)
    return (width, height) if fits and not is_usual and b" by ofdmsim" not in head else None


RESULT = Kind("a result", partial(_is_hdf5, form=RESULTS_FORMAT))
RECEIVED = Kind("an output of `receive`", partial(_is_hdf5, form=RESULTS_FORMAT, detected=True))
FRAMES = Kind("a frames file", partial(_is_hdf5, form=FRAMES_FORMAT))
EXPORT = Kind("an export", _is_export)
DECODED = _table(
    "a table of frames", rb"start_sample,snr_db,cfo_hz,doppler_hz,crc_ok,bytes,payload(,user)?\n"
)
PACKETS = Kind(
    "a capture", lambda path: _head(path)[16:20] == PCAP_SNAP_LENGTH.to_bytes(4, "little")
)
CHANNELS = Kind("a channel file", _is_channels)
MARGINS = _table(
    "a table of margins", rb"\| Table \| FRC \| Rx \| Channel \||table,.*,margin_db_high\r\n"
)
PLOT = _picture("a plot of results", 5.4, 8.6, 12.9, 6.4, 12.8, 19.2)
CHANNEL_PICTURE = _picture("a picture of a channel", 13)
RECORDING_PICTURE = _picture("a picture of a recording", 12.5)
MARGINS_PICTURE = _picture("a picture of margins", 9)
