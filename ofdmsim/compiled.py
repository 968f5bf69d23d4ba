"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from ofdmsim.first_run import announce_compilation
from ofdmsim.locks import system_lock

P = ParamSpec("P")
R = TypeVar("R")

_LOCK_TIMEOUT_SECONDS = 180.0  # the longest wait for another process that compiles the kernel
_SETTINGS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # loops vectorise; NaN keeps its meaning
    "error_model": "numpy",
    "_nrt": False,  # counting references to array slices would cost more than the arithmetic
}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that allocates no array. The machine code is cached where possible."""
    # numba misses a change to a kernel that this one calls in another file; a new name does not.
    function.__qualname__ += f"_{_sources_checksum(function.__module__):x}"
    kernel = numba.njit(**_SETTINGS)(function)
    if kernel is not function:  # under NUMBA_DISABLE_JIT, njit returns the function
        with suppress(RuntimeError, OSError):  # no folder is writable
            kernel._cache = _ForgivingCache(function)
            name = f"{function.__module__}.{function.__name__}.lock"
            _take_turns(kernel, Path(kernel._cache.cache_path, name))
    return cast(Callable[P, R], kernel)


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a compiled function. It is inlined: passing records of arrays is slow."""
    return cast(Callable[P, R], register_jitable(**_SETTINGS, forceinline=True)(function))


class _KeyedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """numba's index may name a data file that an earlier index gave to another CPU or signature.

    So each file holds the key that it was made for.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._whole(key), data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[1] if stored is not None and stored[0] == self._whole(key) else None

    def _whole(self, key: Any) -> tuple[Any, ...]:
        return key, self._version, self._source_stamp


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Treats a damaged or unwritable cache as a miss, so that the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _KeyedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(Exception):
                self.flush()  # an empty index, which the next save can add to
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _take_turns(kernel: Any, lock: Path) -> None:
    """One process compiles; the others wait for it, and then find the code in the cache."""
    compile_or_load = kernel.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, system_lock(lock, _LOCK_TIMEOUT_SECONDS):
            return compile_or_load(signature)

    kernel.compile = in_turn


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says that a kernel is being compiled, since the wait could be taken for a hang."""

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("ofdmsim."):
            announce_compilation()

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _sources_checksum(module: str) -> int:
    """A checksum over a module's source and the kernel modules that it imports."""
    source = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (ofdmsim\.[\w.]+_kernels) import", source, re.M)
    return zlib.crc32(source + repr([_sources_checksum(m.decode()) for m in imported]).encode())
