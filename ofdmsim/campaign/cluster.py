"""Batches on a Dask cluster, which may start empty, grow, shrink and lose workers."""

import json
import math
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from ofdmsim.campaign.batches import Bundle, Outcome
from ofdmsim.campaign.workers import Collected, Unfinished, Workers
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.version import __version__

_CONNECT_SECONDS = 4
_POLL_SECONDS = 0.5  # between two queries of the cluster's size
_AHEAD_SECONDS = 10.0  # of work for each thread: an adaptive cluster grows by what it sees queued
_MOST_QUEUED = 2000
RETURN_SECONDS = 30.0  # for a worker to come back, once the last one has crashed


@contextmanager
def cluster_workers(scheduler: str | Path) -> Iterator[Workers]:
    """`scheduler` is an address, or the path of a scheduler file."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install ofdmsim with the extra 'cluster'"
        ) from None
    address = _address(str(scheduler))
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"cannot reach a Dask scheduler at {address}: {cause}") from None
    try:
        yield _Cluster(client, address)
    finally:
        with suppress(Exception):
            client.close(timeout=_CONNECT_SECONDS)


def _address(scheduler: str) -> str:
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    deadline = time.monotonic() + _CONNECT_SECONDS  # a scheduler that is starting may yet write it
    while True:
        try:
            return str(json.loads(Path(scheduler).read_bytes())["address"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            if time.monotonic() > deadline:
                cause = error.strerror if isinstance(error, OSError) else "it names no address"
                raise InputError(
                    f"{scheduler}: neither an address nor a Dask scheduler file: {cause}"
                ) from None
        time.sleep(0.1)


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._task = client, address, _task()
        self._running: dict[Any, tuple[Bundle, str]] = {}
        self._hold = _unique_name()  # names the Dask event that sends queued batches back
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._threads: dict[str, int] = {}  # by worker
        self._batch_seconds, self._polled_at = 1.0, -math.inf
        self._crashed_at: float | None = None
        self._told_of_waiting = False

    def window(self) -> int:
        threads = sum(self._threads.values()) + 1
        ahead = math.ceil(_AHEAD_SECONDS / max(self._batch_seconds, 0.05))
        return max(2 * threads, min(threads * ahead, _MOST_QUEUED))

    def submit(self, bundle: Bundle) -> object:
        key, packed = _unique_name(), pickle.dumps(bundle)
        with self._connected():
            future = self._client.submit(
                self._task, f"{key} begun", self._hold, __version__, packed, key=key
            )
        self._running[future] = (bundle, self._hold)
        future.add_done_callback(self._done.put)
        return future

    def collect(self) -> Collected:
        done = []
        with suppress(Empty):
            done.append(self._done.get(timeout=_POLL_SECONDS))
            while True:
                done.append(self._done.get_nowait())
        with self._connected():
            outcomes = [(future, self._outcome(future)) for future in done]
            if time.monotonic() > self._polled_at + _POLL_SECONDS:
                self._poll_workers()
        return [(future, outcome) for future, outcome in outcomes if outcome]

    def _outcome(self, future: Any) -> list[Outcome] | Unfinished | None:
        from distributed import KilledWorker

        try:
            state, content = future.result(timeout=_CONNECT_SECONDS)
        except TimeoutError:  # its worker left with the result, which is being computed again
            future.add_done_callback(self._done.put)
            return None
        except KilledWorker:
            state = Unfinished.LOST.name
        _, hold = self._running.pop(future)
        future.release()
        if state == "refused":
            raise InputError(content)
        if state != "done":
            if hold == self._hold:  # that event may now be set, so later batches need a new one
                self._hold = _unique_name()
            return Unfinished[state]
        outcomes: list[Outcome] = pickle.loads(content)
        self._batch_seconds += (sum(one.seconds for one in outcomes) - self._batch_seconds) / 4
        return outcomes

    def _poll_workers(self) -> None:
        before, self._threads = self._threads, self._client.nthreads()
        self._polled_at = time.monotonic()
        if self._threads:
            self._crashed_at, self._told_of_waiting = None, False
            return
        if not self._told_of_waiting:
            self._told_of_waiting = True
            print(
                f"\nWaiting for workers of the Dask scheduler at {self._address}.", file=sys.stderr
            )
        if any(map(self._crashed, before)):
            self._crashed_at = self._polled_at
        if (
            self._crashed_at
            and self._polled_at > self._crashed_at + RETURN_SECONDS
            and self._running
        ):
            batches = (batch for bundle, _ in self._running.values() for batch in bundle.batches)
            names = ", ".join(dict.fromkeys(name for batch in batches for name in batch.keys))
            raise ReceiverError(
                f"the last worker of the Dask scheduler at {self._address} crashed while it ran "
                f"{names}, and none came back; start workers with a nanny, as is Dask's default, "
                "and run again to go on"
            )

    def _crashed(self, worker: str) -> bool:
        """A worker that is retired, or stopped by its job queue, logs a closing event first."""
        events = [event for _, event in self._client.get_events(worker) if isinstance(event, dict)]
        orderly = any(e.get("action") == "closing-worker" or e.get("expected") for e in events)
        return not orderly and any(event.get("processing-tasks") for event in events)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        try:
            yield
        except InputError:
            raise
        except (Exception, CancelledError) as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise OSError(
                f"lost the Dask scheduler at {self._address}; run again to go on"
            ) from error


def _unique_name() -> str:
    return f"ofdmsim-{uuid.uuid4().hex}"


def _task() -> Callable[..., tuple[str, Any]]:
    """A nested function is pickled by value, so it runs even on a worker without this version."""

    def ofdmsim_batch(mark: str, hold: str, version: str, batch: bytes) -> tuple[str, Any]:
        import importlib
        import pickle

        from distributed import Event, get_client, get_worker

        # Dask would retry a batch that kills its worker, and similar queued ones, on worker after
        # worker. So the first worker to find a batch already begun sends back all that are queued.
        begun, held = Event(mark, get_client()), Event(hold, get_client())
        if begun.is_set():
            held.set()
            return "LOST", None
        if held.is_set():
            return "RETURNED", None
        try:
            installed = importlib.import_module("ofdmsim").__version__
        except ImportError:
            installed = "not installed"
        if installed != version:
            refusal = (
                f"the Dask worker {get_worker().address} has ofdmsim version '{installed}', but "
                f"this run uses {version}; install the same version on every worker"
            )
            return "refused", refusal
        begun.set()
        try:
            outcome = pickle.loads(batch).simulate()
        finally:
            begun.clear()
        return "done", pickle.dumps(outcome)

    return ofdmsim_batch
