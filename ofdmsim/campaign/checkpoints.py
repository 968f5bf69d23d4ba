"""Keeping an output file up to date while a run goes on, and when it ends in any way."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ofdmsim.campaign.stored_trials import set_aside_spoilt
from ofdmsim.errors import InputError, InputWarning
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.outputs import has_contents, is_stream
from ofdmsim.storage.result_file import read_stored, save_results
from ofdmsim.storage.trial_table import TrialTable

INTERVAL_SECONDS = 10.0
_BRIEF_SECONDS = 0.2  # slower saves are spaced further apart, to take at most 2% of the run
_MOST_INTERVALS = 60  # one save that stalls must not put the next off for hours


def resume(path: Path, manifest: Manifest, force: bool) -> Ledger:
    """The trials already in `path`."""
    if force or not has_contents(path):
        return Ledger()
    stored = read_stored(path)
    if change := manifest.changed_model(stored._manifest):
        raise InputError(
            f"{path}: holds results of another model: {change}; choose another output with -o, "
            "or discard them with --force"
        )
    ledger = Ledger.of(stored)
    spoilt = [
        name for name in set_aside_spoilt(stored._manifest, ledger) if name in manifest.receivers
    ]
    changes = dict.fromkeys(spoilt, "a release in which a plug-in could edit their samples")
    for name, change in (changes | manifest.set_aside(stored._manifest)).items():
        warnings.warn(
            f"{path}: the trials of '{name}' were made by {change}; they are computed again, and "
            "the old ones stay in the file, unused",
            InputWarning,
            stacklevel=4,
        )
    return ledger


class Checkpoints:
    """A thread saves new work every few seconds, however long the next batch takes."""

    def __init__(
        self, manifest: Manifest, path: Path | None, force: bool, confirm: Callable[[], None]
    ) -> None:
        """`confirm` raises if the file is no longer this run's to write."""
        start = time.monotonic()
        self._ledger = resume(path, manifest, force) if path else Ledger()
        self._seconds = time.monotonic() - start  # the estimated duration of a save
        self._manifest, self._path, self._confirm = manifest, path, confirm
        self._lock, self._over = threading.Lock(), threading.Event()
        self._unsaved = False
        self._failure: Exception | None = None

    def add(self, cells: dict[str, TrialTable]) -> None:
        """Add finished trials. Raises if the last checkpoint failed, so no more work is wasted."""
        with self._lock:
            self._unsaved = True
            for key, rows in cells.items():
                self._ledger.add(key, rows)
        if self._failure:
            raise self._failure

    @contextmanager
    def ledger(self) -> Iterator[Ledger]:
        with self._lock:
            yield self._ledger

    def save(self) -> Averages:
        """Blocks `add` while it writes; a copy to write from would double the memory."""
        with self._lock:
            start, results = time.monotonic(), self._ledger.results(self._manifest)
            if self._path:
                self._confirm()
                try:
                    save_results(results, self._path)
                except OSError as error:
                    if not self._path.is_file():
                        raise
                    raise OSError(f"{error}; the last checkpoint stands") from error
            self._unsaved, self._seconds = False, time.monotonic() - start
        return results

    def interval(self) -> float:
        """The seconds from one save to the next."""
        return INTERVAL_SECONDS * min(max(1, self._seconds / _BRIEF_SECONDS), _MOST_INTERVALS)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Save now and then, and once more if the body fails or is interrupted."""
        thread = threading.Thread(target=self._keep_saving, daemon=True)
        if self._path and not is_stream(self._path):  # which takes only the last
            thread.start()
        try:
            with _handling_signals(signal.default_int_handler):
                yield
        except BaseException:
            with _handling_signals(signal.SIG_IGN):
                self._stop(thread)
                if self._path and self._unsaved:
                    self.save()
            raise
        self._stop(thread)

    def finish(self) -> Averages:
        with _handling_signals(signal.SIG_IGN):
            return self.save()

    def _stop(self, thread: threading.Thread) -> None:
        self._over.set()
        if thread.is_alive():
            thread.join()

    def _keep_saving(self) -> None:
        try:
            while not self._over.wait(self.interval()):
                if self._unsaved:
                    self.save()
        except Exception as error:
            self._failure = error


@contextmanager
def _handling_signals(handler: "signal._HANDLER") -> Iterator[None]:
    """Treat Ctrl-C and SIGTERM alike. Only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
