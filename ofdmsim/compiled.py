"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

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
    function.__qualname__ += f"_{_sources_checksum():x}"
    try:
        return cast(Callable[P, R], numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no folder is writable
        return cast(Callable[P, R], numba.njit(**_SETTINGS)(function))


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """The same for a function that only compiled ones call, which compiles much faster."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Callable[P, R], numba.njit(**wrappers, **_SETTINGS)(function))


@cache
def _sources_checksum() -> int:
    files = sorted(Path(__file__).parent.glob("*/*_kernels.py"))
    return zlib.crc32(b"".join(file.read_bytes() for file in files))
