"""The one way to write a file, and the one rule for what may be replaced (docs/scenarios.md).

A command calls `require_replaceable` on every output before it starts work, and then writes each
inside `replacing`. kinds.py tells our own files from others.
"""

import glob
import hashlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ofdmsim.errors import NO_ROOM, InputError, writing_to

RENEW_SECONDS = 1.0
SILENCE_SECONDS = 15.0  # a writer that does not renew its lease for so long is gone


@dataclass(frozen=True)
class Kind:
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
