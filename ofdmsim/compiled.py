"""The decorator for sequential inner loops.

Importing numba is slow, so modules that use this are imported only when a run needs them.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")

# Reordered sums let loops vectorise; NaN and infinity keep their meaning.
_SETTINGS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, and keep the machine code on disk where a folder is writable."""
    try:
        return cast(Callable[P, R], numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:
        return cast(Callable[P, R], numba.njit(**_SETTINGS)(function))
