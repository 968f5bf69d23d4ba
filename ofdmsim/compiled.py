"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

P = ParamSpec("P")
R = TypeVar("R")

_SETTINGS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # loops vectorise; NaN keeps its meaning
    "error_model": "numpy",
    "_nrt": False,  # counting references to array slices would cost more than the arithmetic
}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that allocates no array. The machine code is cached where possible."""
    # numba misses a change to a kernel that this one calls in another file; a new name does not.
    function.__qualname__ += f"_{_sources_checksum(function.__module__):x}"
    try:
        return cast(Callable[P, R], numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no folder is writable
        return cast(Callable[P, R], numba.njit(**_SETTINGS)(function))


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a compiled function. It is inlined: passing records of arrays is slow."""
    return cast(Callable[P, R], register_jitable(**_SETTINGS, forceinline=True)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    """The wait is long enough to be taken for a hang."""

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if function.__module__.startswith("ofdmsim.") and function.__name__ == "detect":
            print("\nCompiling the soft detector, once: about half a minute.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _sources_checksum(module: str) -> int:
    """Of a module's source, and of that of the kernel modules that it imports."""
    source = Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (ofdmsim\.[\w.]+_kernels) import", source, re.M)
    return zlib.crc32(source + repr([_sources_checksum(m.decode()) for m in imported]).encode())
