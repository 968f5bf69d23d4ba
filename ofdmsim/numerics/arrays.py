"""Array types, the few array idioms that every layer uses, and random streams."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator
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


def as_slice(indices: IntArray) -> IntArray | slice:
    """A run of indices as a slice, which is much quicker to index with."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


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


@dataclass(frozen=True)
class Streams:
    """Random streams that depend on (seed, trial, purpose) and on nothing else."""

    seed: int
    trials: Sequence[int]
    scope: str = ""  # sets one transmitter's streams apart from the others'

    def within(self, scope: str) -> "Streams":
        return replace(self, scope=f"{self.scope}{scope}/")

    def generators(self, purpose: str) -> list[Generator]:
        """One fresh generator per trial; asking again repeats the same draws."""
        tag = zlib.crc32((self.scope + purpose).encode())
        return [
            np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(trial, tag)))
            for trial in self.trials
        ]

    def draw(self, purpose: str, sample: Callable[[Generator], Array]) -> Array:
        """Call `sample` for each trial and stack the draws along a first axis."""
        draws = map(sample, self.generators(purpose))
        first = next(draws)
        stacked = np.empty((len(self.trials), *first.shape), first.dtype)
        stacked[0] = first
        for index, draw in enumerate(draws, start=1):
            stacked[index] = draw
        return stacked


def complex_normal(generator: Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Circular Gaussian draws of unit variance."""
    pairs = generator.standard_normal((*shape, 2))  # faster than `normal`, with the same draws
    pairs *= np.sqrt(0.5)
    return pairs.view(np.complex128)[..., 0]
