"""Random streams that depend on (seed, trial, purpose) and on nothing else.

`Streams.draw` seeds a generator for each trial, which can draw anything. `words` and `normal` are
several times as quick: all trials share one generator, in which each has a stretch of its own.
"""

import math
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.random.bit_generator import ISeedSequence

from ofdmsim.numerics.arrays import Array, BitArray, ComplexArray, chunks

# The distance between two trials' stretches: the period over the golden ratio, as numpy jumps.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
_WORD = np.float32(2.0**-32)
_MANY = 16  # trials, from which on it pays to seed them together
# The constants of numpy's `SeedSequence`, whose output numpy promises to keep.
_HASH_IN, _HASH_OUT = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_MOST_CHAINS = 256
_CHAINS: dict[Hashable, tuple[int, Any]] = {}  # the last step of each, so that the next is cheap
State = TypeVar("State")


@dataclass(frozen=True)
class Streams:
    """Asking again for the same purpose repeats the same draws."""

    seed: int
    trials: Sequence[int]
    scope: str = ""  # sets one transmitter's streams apart from the others'

    def within(self, scope: str) -> "Streams":
        return replace(self, scope=f"{self.scope}{scope}/")

    def generators(self, purpose: str) -> Sequence[Generator]:
        """One fresh generator per trial."""
        return _Generators(self.seed, self._tag(purpose), self.trials)

    def draw(self, purpose: str, sample: Callable[[Generator], Array]) -> Array:
        """Call `sample` for each trial and stack the draws along a first axis."""
        are_many = len(self.trials) >= _MANY and max(self.trials) < 2**32 and self.seed < 2**128
        draws = map(sample, self._seeded_at_once(purpose) if are_many else self.generators(purpose))
        first = next(draws)
        stacked = np.empty((len(self.trials), *first.shape), first.dtype)
        stacked[0] = first
        for index, draw in enumerate(draws, start=1):
            stacked[index] = draw
        return stacked

    def words(self, purpose: str, count: int) -> Array:
        """Uniform 64-bit integers (trial, count). A larger count only adds more."""
        source = np.random.PCG64DXSM(np.random.SeedSequence([self._tag(purpose), self.seed]))
        words, place = np.empty((len(self.trials), count), "<u8"), 0
        for row, trial in zip(words, self.trials, strict=True):
            start = int(trial) * _JUMP
            row[:] = source.advance((start - place) % 2**128).random_raw(count)
            place = start + count
        return words

    def bits(self, purpose: str, shape: tuple[int, ...]) -> BitArray:
        """(trial, *shape)"""
        count = math.prod(shape)
        packed = self.words(purpose, -(-count // 64)).view(np.uint8)
        return np.unpackbits(packed, axis=1, count=count).reshape(-1, *shape)

    def normal(self, purpose: str, shape: tuple[int, ...]) -> ComplexArray:
        """Circular Gaussian draws (trial, *shape) of unit variance, in single precision.

        Each takes the place of one word, by the Box-Muller transform. The tail ends at a power of
        23, which one in 10^10 would exceed.
        """
        words = self.words(purpose, math.prod(shape)).reshape(-1)
        for part in chunks(len(words), 8 * words.itemsize):
            uniform = (words[part].view("<u4").astype(np.float32) + np.float32(0.5)) * _WORD
            radius = np.sqrt(-np.log(uniform[::2].copy()))
            angle, draws = uniform[1::2] * np.float32(2 * np.pi), words[part].view(np.float32)
            np.multiply(radius, np.cos(angle), out=draws[::2])
            np.multiply(radius, np.sin(angle), out=draws[1::2])
        return words.view(np.complex64).reshape(-1, *shape)

    def chain(
        self, name: Hashable, index: int, step: Callable[[State | None, int, "Streams"], State]
    ) -> list[State]:
        """Each trial's state of a Markov chain, after the steps from 0 to `index`.

        `step` gets the state before, its own index, and streams of its own for the one trial.
        `name` must hold all else that it depends on.
        """
        states = []
        for trial in self.trials:
            own = replace(self, trials=(int(trial),))
            last, state = _CHAINS.pop((name, own), (-1, None))
            last, state = (-1, None) if last > index else (last, state)
            for at in range(last + 1, index + 1):
                state = step(state, at, own.within(f"step {at}"))
            _CHAINS[name, own] = index, state
            states.append(state)
        while len(_CHAINS) > _MOST_CHAINS:
            del _CHAINS[next(iter(_CHAINS))]
        return states

    def _seeded_at_once(self, purpose: str) -> Iterator[Generator]:
        """`generators`, several times as quick: numpy's `SeedSequence`, for all trials together."""
        pool: Array = np.random.SeedSequence(self.seed).pool
        calls = np.arange(16, 20)
        for word in (np.array(self.trials, np.uint32)[:, None], np.uint32(self._tag(purpose))):
            mixed: Array = _MIX[0] * pool - _MIX[1] * _hashed(word, calls, *_HASH_IN)
            pool, calls = mixed ^ mixed >> 16, calls + 4
        states = _hashed(np.tile(pool, 2), np.arange(8), *_HASH_OUT).astype("<u4").view("<u8")
        seeds: Iterator[Any] = map(_Seed, states.astype(np.uint64))
        return (Generator(np.random.PCG64(seed)) for seed in seeds)

    def _tag(self, purpose: str) -> int:
        return zlib.crc32((self.scope + purpose).encode())


def _hashed(words: Any, calls: Array, start: int, factor: int) -> Array:
    """The hash of a `SeedSequence`, whose constant changes with every call."""
    constants = np.array([start * factor**call % 2**32 for call in calls.tolist()], np.uint32)
    words = (words ^ constants) * (constants * np.uint32(factor))
    return np.asarray(words ^ words >> 16)


class _Seed(ISeedSequence):
    def __init__(self, state: Array) -> None:
        self._state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._state


@dataclass(frozen=True)
class _Generators(Sequence[Generator]):
    """Each is seeded when it is first used, which for most receivers is never."""

    seed: int
    tag: int
    trials: Sequence[int]
    seeded: dict[int, Generator] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.trials)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, trials=self.trials[index])
        if (trial := self.trials[index]) not in self.seeded:
            sequence = np.random.SeedSequence(self.seed, spawn_key=(trial, self.tag))
            self.seeded[trial] = np.random.default_rng(sequence)
        return self.seeded[trial]


def complex_normal(generator: Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Circular Gaussian draws of unit variance."""
    pairs = generator.standard_normal((*shape, 2))  # faster than `normal`, with the same draws
    pairs *= np.sqrt(0.5)
    return pairs.view(np.complex128)[..., 0]
