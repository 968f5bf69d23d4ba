"""Workers: how any process prepares to compute, and the local processes that do.

A `Recipe` is all that a worker needs, be it this process, a local one or one of a Dask cluster.
Local workers leave Ctrl-C to their parent, and do not outlive it.
"""

import atexit
import os
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, as_completed, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, lru_cache
from multiprocessing import resource_tracker
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from tqdm import tqdm

from ofdmsim.errors import InputError, Token, share_token
from ofdmsim.numerics.arrays import BoolArray, keep_heap
from ofdmsim.receiver.plug_ins import Parcel, using
from ofdmsim.scenario.point import Point, build_point

if TYPE_CHECKING:
    from ofdmsim.campaign.batches import Bundle, Outcome

T = TypeVar("T")
Collected = list[tuple[object, "list[Outcome] | Unfinished"]]  # by ticket

_IDLE_SECONDS = 300
_KEPT_POINTS = 64
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")

_idle: dict[int, Any] = {}  # by size: the last run's pool, kept for reuse if it loaded no plug-in


@dataclass(frozen=True, unsafe_hash=True)
class Recipe:
    """Plain data, from which any process builds a point again. Only its copies equal it."""

    settings: dict[str, Any] = field(compare=False)  # as `Point.resolved` gives them
    folder: Path = field(compare=False)
    plug_ins: Mapping[str, Parcel] = field(compare=False)
    known: BoolArray | None = field(default=None, compare=False)  # a frames file's pilots
    identity: uuid.UUID = field(default_factory=uuid.uuid4, init=False)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Inside, there is one thread, a kept heap, and the plug-ins that the run began with."""
        keep_heap()
        with one_thread(), using(self.plug_ins.values()):
            yield

    def build(self) -> Point:
        """Built-in methods keep no state, so a process builds their point only once."""
        return _built(self) if self.plug_ins else _built_once(self)

    def apply(self, work: Callable[[Point, Any], T], task: Any) -> T:
        """`work(point, task)`, for many small tasks: a process builds the point only once."""
        with self.prepared():
            return work(_built_once(self), task)


def _built(recipe: Recipe) -> Point:
    return build_point(recipe.settings, recipe.folder, recipe.known)


_built_once = lru_cache(maxsize=_KEPT_POINTS)(_built)


def one_thread() -> AbstractContextManager[Any]:
    """One BLAS thread: the matrices are small, so more only spin."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1)
    return limit


@cache
def _thread_pools() -> Any:
    """Only loaded libraries can be limited, and scipy loads a BLAS of its own on first use."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Unfinished(Enum):
    LOST = "its worker died"
    RETURNED = "it was sent back before it began"


class Workers(Protocol):
    def window(self) -> int:
        """How many batches should be under way now."""

    def submit(self, bundle: "Bundle") -> object:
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
        yield from map(work, tasks)
        return
    with _own_executor(count) as executor:
        for done in as_completed([executor.submit(work, task) for task in tasks]):
            yield done.result()


def in_order(work: Callable[[Any], T], tasks: Iterable[Any], jobs: int) -> Iterator[T]:
    """Like `in_parallel`, but in the tasks' order, and with only a few of them taken ahead."""
    with _own_executor(count := _count(jobs)) as executor:
        running: deque[Future[T]] = deque()
        for task in tasks:
            running.append(executor.submit(work, task))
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


def _count(jobs: int | None) -> int:
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}; it must be at least 1, or absent for all cores")
    return jobs or core_count()


class _ThisProcess:
    def window(self) -> int:
        return 1

    def submit(self, bundle: "Bundle") -> object:
        self._bundle = bundle
        return 0

    def collect(self) -> Collected:
        return [(0, self._bundle.simulate())]


class _Pool:
    """The death of one process ends them all, and loses every batch that is under way."""

    def __init__(self, count: int, executor: Any) -> None:
        self.executor, self._count = executor, count
        self._running: set[Future[list[Outcome]]] = set()

    def window(self) -> int:
        return 2 * self._count

    def submit(self, bundle: "Bundle") -> object:
        self.executor = self.executor or _start(self._count)
        try:
            future = self.executor.submit(bundle.simulate)
        except BrokenExecutor:
            self.stop()
            self.executor = _start(self._count)
            future = self.executor.submit(bundle.simulate)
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
