"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

from collections.abc import Callable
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
    try:
        return cast(Callable[P, R], numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no folder is writable
        return cast(Callable[P, R], numba.njit(**_SETTINGS)(function))
