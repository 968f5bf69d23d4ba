"""Random streams that depend on (seed, trial, purpose) and on nothing else."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import Array, ComplexArray


@dataclass(frozen=True)
class Streams:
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
