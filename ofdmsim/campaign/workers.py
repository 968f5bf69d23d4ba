"""Where batches run: in this process, in local worker processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Protocol, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from ofdmsim.errors import InputError
from ofdmsim.version import __version__

T = TypeVar("T")
_CONNECT_SECONDS = 4
_FIRST_WORKER_SECONDS = 8


class Spread(Protocol):
    def __call__(self, work: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
        """Do `work` on each task, and yield the results as they come."""


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Spread]:
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}; it must be at least 1, or absent for all cores")
    with ExitStack() as stack:
        options: dict[str, Any] = {"initializer": _serve_parent, "initargs": (os.getpid(),)}
        if scheduler:
            client = stack.enter_context(_cluster(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask", client=client))
            jobs, options = -1, {}

        def spread(work: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
            parallel = joblib.Parallel(
                jobs or -1, return_as="generator_unordered", batch_size=1, **options
            )
            yield from parallel(joblib.delayed(_do)(work, task, __version__) for task in tasks)

        yield spread


def _do(work: Callable[[Any], T], task: Any, version: str) -> T:
    if version != __version__:  # a worker that joined after the start
        raise InputError(f"a worker has ofdmsim {__version__}, but this run uses {version}")
    with _thread_pools().limit(limits=1):
        return work(task)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be found too.

    return ThreadpoolController()


def _serve_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install ofdmsim with the extra 'cluster'"
        ) from None

    def installed_version() -> str:  # nested, so that it travels whole and needs no ofdmsim there
        try:
            import ofdmsim
        except ImportError:
            return "not installed"
        return ofdmsim.__version__

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"cannot reach a Dask scheduler at {address}: {cause}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {address} has no workers") from None
        for worker, version in client.run(installed_version).items():
            if version != __version__:
                raise InputError(
                    f"the Dask worker {worker} has ofdmsim version '{version}', but this run uses "
                    f"{__version__}; install the same version on every worker"
                )
        yield client
