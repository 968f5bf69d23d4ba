"""Array types, and the few array idioms that every layer uses."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

ComplexArray = NDArray[np.complexfloating[Any, Any]]
RealArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
BitArray = NDArray[np.uint8]  # 0 or 1
Array = NDArray[Any]

COMPLEX_BYTES = 16
CHUNK_BYTES = 2**20


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return np.swapaxes(matrices, -1, -2).conj()


def power(values: Array) -> RealArray:
    """The squared magnitude, without a square root."""
    return np.asarray(values.real**2 + values.imag**2)


def unrepeated(values: Array) -> Array:
    """A view in which the axes that were only broadcast have length 1."""
    return values[(*(slice(None if stride else 1) for stride in values.strides), ...)]


def each_trial(values: Array, trials: int) -> Array:
    """Values (trial or 1, ...) for so many trials. What they all share is read-only, not copied."""
    return values if len(values) == trials else np.broadcast_to(values, (trials, *values.shape[1:]))


def distinct_trials(values: Array) -> Array:
    """The inverse of `each_trial`."""
    return values if values.strides[0] else values[:1]


def as_slice(indices: IntArray) -> IntArray | slice:
    """A run of indices as a slice, which is much quicker to index with."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def as_rows(values: Array, kind: type) -> Array:
    """Of this type and with a contiguous last axis. They are copied only if need be."""
    if values.dtype == kind and values.strides[-1] == values.itemsize:
        return values
    return np.ascontiguousarray(values, kind)


def split_parts(values: Array) -> RealArray:
    """(..., n) as (..., real or imaginary, n), the layout in which compiled loops vectorise."""
    parts = np.empty((*values.shape[:-1], 2, values.shape[-1]))
    parts[..., 0, :], parts[..., 1, :] = values.real, values.imag
    return parts


def transform(matrices: Array, vectors: Array) -> Array:
    """Stacked matrix-vector products: (..., m, n) and (..., n) give (..., m)."""
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def contract(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` for one matrix, as one large product instead of many small ones."""
    product = rows.reshape(-1, rows.shape[-1]) @ matrix
    return np.asarray(product).reshape(*rows.shape[:-1], matrix.shape[-1])


def chunks(count: int, item_bytes: int) -> Iterator[slice]:
    """Split `range(count)` into slices whose temporaries stay in the processor's cache."""
    step = max(1, CHUNK_BYTES // max(1, item_bytes))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@cache
def keep_heap() -> None:
    """Stop glibc from returning temporaries to the system, only to fault them in again.

    It raises its thresholds to the largest block yet freed, up to 32 MiB.
    """
    np.empty(30_000_000, np.uint8)
