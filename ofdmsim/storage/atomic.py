"""Replace a file all at once, so that a crash leaves the old one or the new one."""

import errno
import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ofdmsim.errors import InputError


def require_writable(path: Path) -> None:
    """Create the folder, and find out now whether the file could be written."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _temporary(path)
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):  # not the user's input, and may pass
            raise
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path in the same folder; on success it is synced and renamed to `path`."""
    require_writable(path)
    temporary = _temporary(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_temporaries(path: Path) -> None:
    """Delete what killed writers of `path` left behind. Only its sole writer may call this."""
    for temporary in path.parent.glob(f"{glob.escape(hidden_name(path))}.{'?' * 8}.tmp"):
        with suppress(OSError):
            temporary.unlink()


def hidden_name(path: Path) -> str:
    """How the names of a file's lock, lease and temporary copies begin."""
    return f".{path.name[:100]}"


def _temporary(path: Path) -> Path:
    return path.with_name(f"{hidden_name(path)}.{uuid.uuid4().hex[:8]}.tmp")
