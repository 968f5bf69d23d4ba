"""One writer for each result file, on any file system, and no claim that outlives its run.

The system's own lock answers at once, but Lustre and NFS may lack it, or keep it to one node. So
a run also holds a lease: a file that it renews every second, and that another may take over.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ofdmsim.errors import InputError
from ofdmsim.locks import system_lock
from ofdmsim.storage.atomic import hidden_name, remove_temporaries, require_writable

RENEW_SECONDS = 1.0
SILENCE_SECONDS = 15.0  # a holder that renews nothing for so long is gone


@contextmanager
def claiming(path: Path) -> Iterator[Callable[[], None]]:
    """Be the only writer of `path`. Yields a check that no other run has taken over."""
    require_writable(path)
    hidden = path.resolve().with_name(hidden_name(path.resolve()))
    with system_lock(Path(f"{hidden}.lock")) as held:
        if held is False:
            raise _busy(path)
        lease = _Lease(Path(f"{hidden}.lease"), locked=bool(held))
        if not lease.take():
            raise _busy(path)

        def confirm() -> None:
            if lease.is_lost():
                raise InputError(f"{path}: another run took it over while this one stood still")

        with lease.renewing():
            remove_temporaries(path)
            yield confirm


def _busy(path: Path) -> InputError:
    return InputError(f"{path}: another run is writing it; wait, or choose another")


class _Lease:
    """Its first line names the holder, and its second keeps changing. No clocks are compared."""

    def __init__(self, path: Path, locked: bool) -> None:
        self._path, self._locked, self._host = path, locked, socket.gethostname()
        holder = {"host": self._host, "pid": os.getpid(), "locked": locked, "run": uuid.uuid4().hex}
        self._holder = json.dumps(holder).encode() + b"\n"

    def take(self) -> bool:
        if (found := self._read()) is not None:
            if not self._holder_is_dead(found) and self._is_renewed(found):
                return False
            self._path.unlink(missing_ok=True)
        try:
            with self._path.open("xb") as file:
                file.write(self._holder)
        except FileExistsError:
            return False
        with suppress(OSError):
            self._path.chmod(0o644)
        return True

    def is_lost(self) -> bool:
        """Whether another run holds it now. Mere deletion, as by a clean-up, does not count."""
        found = self._read()
        return found is not None and found != b"" and not found.startswith(self._holder)

    @contextmanager
    def renewing(self) -> Iterator[None]:
        over = threading.Event()

        def renew() -> None:
            while not over.wait(RENEW_SECONDS):
                with suppress(OSError), self._path.open("r+b") as file:
                    if file.readline() == self._holder:
                        file.write(b"%20d\n" % time.monotonic_ns())

        thread = threading.Thread(target=renew, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
            with suppress(OSError):
                if not self.is_lost():
                    self._path.unlink()

    def _read(self) -> bytes | None:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError:
            return b""

    def _holder_is_dead(self, found: bytes) -> bool:
        """False if in doubt: only a process on this machine can be checked directly."""
        try:
            holder = json.loads(found.partition(b"\n")[0])
            if holder["host"] != self._host or os.name != "posix":
                return False
            if holder["locked"] and self._locked:
                return True
            os.kill(holder["pid"], 0)  # no signal is sent
        except ProcessLookupError:
            return True
        except (OSError, ValueError, LookupError, TypeError):
            pass
        return False

    def _is_renewed(self, found: bytes) -> bool:
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(RENEW_SECONDS / 4)
            if (now := self._read()) != found:
                return now is not None
        return False
