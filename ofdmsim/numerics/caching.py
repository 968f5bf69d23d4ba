"""A cache for set-up work that depends on arrays, such as a grid's pilots."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ofdmsim.numerics.arrays import Array

R = TypeVar("R")
_LARGEST_BYTES = 2**21  # of the arguments; larger ones are seldom met again


def remembered(most: int) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """`lru_cache` for a function whose arguments may be arrays, which count by their contents.

    Callers share the result, and must not write to it.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @lru_cache(maxsize=most)
        def of_keys(*keys: Any) -> R:
            return function(*(k.array() if isinstance(k, _Contents) else k for k in keys))

        def key(a: Any) -> Any:
            return _Contents(a.tobytes(), a.dtype, a.shape) if isinstance(a, np.ndarray) else a

        @wraps(function)
        def call(*arguments: Any) -> R:
            if sum(getattr(a, "nbytes", 0) for a in arguments) > _LARGEST_BYTES:
                return function(*arguments)
            return of_keys(*map(key, arguments))

        return call

    return decorate


class _Contents(NamedTuple):
    data: bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def array(self) -> Array:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)
