"""TODO"""

import atexit
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, as_completed, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from multiprocessing import resource_tracker
from typing import Any, Protocol, TypeVar

from tqdm import tqdm

from ofdmsim.campaign.batches import Batch, Failure, Outcome, Unfinished
from ofdmsim.errors import InputError, Token, share_token

# ---- One BLAS thread: the matrices are small, so more only spin.


def one_thread() -> AbstractContextManager[Any]:
    limit: AbstractContextManager[Any] = _pools().limit(limits=1)
    return limit


@cache
def _pools() -> Any:
    """Only loaded libraries can be limited, and scipy loads a BLAS of its own on first use."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# ---- Where batches run: in this process or in local worker processes. cluster.py has Dask's.


T = TypeVar("T")
Collected = list[tuple[object, Outcome | Unfinished]]  # by ticket

_IDLE_SECONDS = 300
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")

_idle: dict[int, Any] = {}  # by size: the last run's pool, kept for reuse if it loaded no plug-in


class Workers(Protocol):
    def window(self) -> int:
        """How many batches should be under way now."""

    def submit(self, batch: Batch) -> object:
        """Returns a ticket."""

    def collect(self) -> Collected:
        """Wait a while for batches that have come back."""


def core_count() -> int:
    """The cores that this process may use: a batch system or a container may allow only a few."""
    import joblib

    return int(joblib.cpu_count())


@contextmanager
def local_workers(jobs: int | None, has_plug_ins: bool) -> Iterator[Workers]:
    count = _count(jobs)
    if count == 1:
        yield _ThisProcess()
        return
    pool = _Pool(count, None if has_plug_ins else _idle.pop(count, None))
    try:
        yield pool
    except BaseException:
        pool.stop()
        raise
    if has_plug_ins:
        pool.stop()
    else:
        _stop_idle()
        if pool.executor:
            _idle[count] = pool.executor


def in_parallel(work: Callable[[Any], T], tasks: Iterable[Any], jobs: int | None) -> Iterator[T]:
    """Do work other than batches in processes of its own, and yield the results as they come."""
    if (count := _count(jobs)) == 1:
        yield from (_on_one_thread(work, task) for task in tasks)
        return
    with _own_executor(count) as executor:
        for done in as_completed([executor.submit(_on_one_thread, work, task) for task in tasks]):
            yield done.result()


def in_order(work: Callable[[Any], T], tasks: Iterable[Any], jobs: int) -> Iterator[T]:
    """Like `in_parallel`, but in the tasks' order, and with only a few of them taken ahead."""
    with _own_executor(count := _count(jobs)) as executor:
        running: deque[Future[T]] = deque()
        for task in tasks:
            running.append(executor.submit(_on_one_thread, work, task))
            while running and (len(running) > 2 * count or running[0].done()):
                yield running.popleft().result()
        yield from (future.result() for future in running)


@contextmanager
def _own_executor(count: int) -> Iterator[Any]:
    executor = _start(count)
    try:
        yield executor
    except BrokenExecutor:
        raise OSError("a worker died, of a crash or a lack of memory; try fewer jobs") from None
    finally:
        executor.shutdown(kill_workers=True)


def work_on(batch: Batch) -> Outcome:
    return _on_one_thread(Batch.simulate, batch)


def _on_one_thread(work: Callable[[Any], T], task: Any) -> T:
    with one_thread():
        return work(task)


def _count(jobs: int | None) -> int:
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}; it must be at least 1, or absent for all cores")
    return jobs or core_count()


class _ThisProcess:
    def window(self) -> int:
        return 1

    def submit(self, batch: Batch) -> object:
        self._batch = batch
        return 0

    def collect(self) -> Collected:
        return [(0, work_on(self._batch))]


class _Pool:
    """The death of one process ends them all, and loses every batch that is under way."""

    def __init__(self, count: int, executor: Any) -> None:
        self.executor, self._count = executor, count
        self._running: set[Future[Outcome]] = set()

    def window(self) -> int:
        return 2 * self._count

    def submit(self, batch: Batch) -> object:
        self.executor = self.executor or _start(self._count)
        try:
            future = self.executor.submit(work_on, batch)
        except BrokenExecutor:
            self.stop()
            self.executor = _start(self._count)
            future = self.executor.submit(work_on, batch)
        self._running.add(future)
        return future

    def collect(self) -> Collected:
        done, self._running = wait(self._running, 1.0, FIRST_COMPLETED)
        lost = {future for future in done if isinstance(future.exception(), BrokenExecutor)}
        return [(f, Unfinished.LOST if f in lost else f.result()) for f in done]

    def stop(self) -> None:
        if self.executor:
            with suppress(OSError):
                self.executor.shutdown(kill_workers=True)
        self.executor = None


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _idle.popitem()[1].shutdown(kill_workers=True)


def _start(count: int) -> Any:
    from joblib.externals import loky

    context = loky.backend.get_context()
    executor = loky.ProcessPoolExecutor(
        count,
        context=context,
        timeout=_IDLE_SECONDS,
        initializer=_initialise_worker,
        initargs=(os.getpid(), context.Semaphore(1)),
        env={f"{library}_NUM_THREADS": "1" for library in _THREAD_VARIABLES},
    )
    try:
        with _holding_back_interrupts():
            executor.submit(int)  # the first task starts them all
    except KeyboardInterrupt:
        executor.shutdown(kill_workers=True)
        raise
    return executor


@contextmanager
def _holding_back_interrupts() -> Iterator[None]:
    """Processes that start inside never see Ctrl-C, even while they import; this one, after."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # whose start would unblock the signal
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)
        if caught:
            signal.raise_signal(signal.SIGINT)


def _initialise_worker(parent: int, announcement: Token) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    share_token(announcement)
    tqdm.set_lock(threading.RLock())  # its own is a system semaphore, which a killed worker leaks

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


# ---- Send batches to the workers, and isolate a receiver that crashes them.
#
# A worker that dies also loses batches that did not cause its death. So a lost batch is sent again,
# split into one batch for each receiver. If one of those is lost too, it becomes a suspect, and runs
# while nothing else does. Only if its worker dies even then is the receiver given up.


_ALONE_AFTER = 2  # losses


class Dispatcher:
    def __init__(self, workers: Workers) -> None:
        self.failures: list[Failure] = []
        self._workers = workers
        self._failed_keys: set[str] = set()
        self._deadly: set[str] = set()

    def wants(self, name: str, key: str) -> bool:
        """A receiver that raises is dropped at that point; one that kills a worker, everywhere."""
        return key not in self._failed_keys and name not in self._deadly

    def run(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Outcome]]:
        """Yield the outcomes as they come."""
        fresh = ((batch, 0) for batch in batches)
        again: deque[tuple[Batch, int]] = deque()  # each with the times that it was lost
        suspects: deque[Batch] = deque()
        running: dict[object, tuple[Batch, int]] = {}

        def submit(batch: Batch, losses: int) -> None:
            if names := [name for name, key in batch.keys.items() if self.wants(name, key)]:
                batch = batch.only(*names)
                running[self._workers.submit(batch)] = (batch, losses)

        while True:
            while suspects and not running:
                submit(suspects.popleft(), _ALONE_AFTER)
            one_alone = any(losses == _ALONE_AFTER for _, losses in running.values())
            while not (suspects or one_alone) and len(running) < self._workers.window():
                if not (following := again.popleft() if again else next(fresh, None)):
                    break
                submit(*following)
            if not running:
                return
            for ticket, outcome in self._workers.collect():
                batch, losses = running.pop(ticket)
                if isinstance(outcome, Outcome):
                    self.failures += outcome.failures
                    self._failed_keys |= {batch.keys[f.receiver] for f in outcome.failures}
                    yield batch, outcome
                elif outcome is Unfinished.RETURNED and losses < _ALONE_AFTER:
                    (again.appendleft if losses else again.append)((batch, losses))
                elif losses == 0:
                    again.extendleft((batch.only(name), 1) for name in batch.keys)
                elif outcome is Unfinished.RETURNED or losses < _ALONE_AFTER:
                    suspects.append(batch)
                else:
                    (name,) = batch.keys
                    self.failures.append(Failure.of_death(name, batch.point, batch.trials))
                    self._deadly.add(name)
                    again.extend((suspect, 1) for suspect in suspects)
                    suspects.clear()
