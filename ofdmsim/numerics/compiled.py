"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

import inspect
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from ofdmsim.errors import announce_compilation

P = ParamSpec("P")
R = TypeVar("R")

_SETTINGS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # loops vectorise; NaN keeps its meaning
    "error_model": "numpy",
    "_nrt": False,  # counting references to array slices would cost more than the arithmetic
}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that allocates no array. The machine code is cached where possible."""
    # numba misses a change to what a kernel takes from another file; a new name does not.
    function.__qualname__ += f"_{_sources_checksum(function.__module__):x}"
    with suppress(RuntimeError, OSError):  # no folder is writable, or the disk is full
        kernel = numba.njit(cache=True, **_SETTINGS)(function)
        if kernel is not function:  # under NUMBA_DISABLE_JIT, njit returns the function
            _prepare_cache(kernel.stats.cache_path)
        return cast(Callable[P, R], kernel)
    return cast(Callable[P, R], numba.njit(**_SETTINGS)(function))


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a compiled function. It is inlined: passing records of arrays is slow."""
    return cast(Callable[P, R], register_jitable(**_SETTINGS, forceinline=True)(function))


@cache
def _prepare_cache(folder: str) -> None:
    """numba fails a call if it cannot save the code, or meets a file that a crash left empty."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(4096))
    for file in Path(folder).glob("*.nb[ic]"):
        if not file.stat().st_size:
            file.unlink()


@cache
def _sources_checksum(module: str) -> int:
    """Over a module's source and, if it holds kernels, what it imports from its own package."""
    source = Path(inspect.getfile(sys.modules[module])).read_text(encoding="utf-8")
    pattern = rf"^from ({module.partition('.')[0]}\.[\w.]+) import"
    imported = re.findall(pattern, source, re.M) if module.endswith("_kernels") else []
    checksums = [_sources_checksum(name) for name in imported]
    return zlib.crc32(f"{source}{checksums}".encode())


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says that a kernel is being compiled, since the wait could be taken for a hang."""

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("ofdmsim."):
            announce_compilation()

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
