"""The operating system's lock on a file, which it frees when a process dies."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def system_lock(path: Path, timeout_seconds: float = 0.0) -> Iterator[bool | None]:
    """Yields True if acquired, False if held elsewhere, None if locking is unavailable."""
    with ExitStack() as stack:
        held: bool | None = None
        with suppress(ImportError, OSError):
            descriptor = _open(path)
            stack.callback(os.close, descriptor)
            deadline = time.monotonic() + timeout_seconds
            while not _try_lock(descriptor):
                if time.monotonic() >= deadline:
                    held = False
                    break
                time.sleep(0.05)
            else:
                held = True
        yield held


def _open(path: Path) -> int:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # another user's file; most file systems also lock a read-only one
        return os.open(path, os.O_RDONLY)
    with suppress(OSError, AttributeError):
        os.fchmod(descriptor, 0o666)
    return descriptor


def _try_lock(descriptor: int) -> bool:
    import fcntl  # Windows has none

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
