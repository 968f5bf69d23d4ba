"""Shift-register sequences: the CRCs of TS 38.212, 5.1, and the Gold sequence of TS 38.211."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import Array, BitArray, IntArray

_GOLD_DEGREE, _GOLD_SKIPPED = 31, 1600


@dataclass(frozen=True)
class Crc:
    """The generator is x^length, plus x^tap for each tap. The first bit is the highest power."""

    length: int
    taps: tuple[int, ...]

    def weights(self, bits: int) -> IntArray:
        """What each bit of a word adds to its remainder, which is 0 if the word is right."""
        return _descending_powers(self, 1 << (bits - 1).bit_length())[-bits:]

    def attach(self, words: BitArray) -> BitArray:
        """(..., bit) gives (..., bit + length)."""
        weights = self.weights(words.shape[-1] + self.length)[: -self.length]
        remainders = np.bitwise_xor.reduce(words * weights, axis=-1, keepdims=True)
        checks = remainders >> np.arange(self.length - 1, -1, -1) & 1
        return np.concatenate([words, checks.astype(np.uint8)], axis=-1)

    def passes(self, word: BitArray) -> bool:
        return not np.bitwise_xor.reduce(word * self.weights(len(word)))


CRC16 = Crc(16, (12, 5, 0))
CRC24A = Crc(24, (23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0))
CRC24B = Crc(24, (23, 6, 5, 1, 0))


def gold(seed: int, length: int) -> BitArray:
    """c(n) of TS 38.211, 5.2.1, for c_init = `seed`."""
    starts = (np.array([[1], [seed]]) >> np.arange(_GOLD_DEGREE) & 1).astype(np.uint8)
    first = _continued(starts[0], (3, 0), _GOLD_SKIPPED + length)
    second = _continued(starts[1], (3, 2, 1, 0), _GOLD_SKIPPED + length)
    return np.asarray(first ^ second, np.uint8)[_GOLD_SKIPPED:]


@lru_cache(maxsize=32)
def _descending_powers(crc: Crc, count: int) -> IntArray:
    """x^(count - 1), ..., x, 1, modulo the generator."""
    lowest = (1 << np.arange(crc.length)).astype(np.uint32)
    return _continued(lowest, crc.taps, count)[::-1].copy()


def _continued(start: Array, taps: tuple[int, ...], length: int) -> Array:
    """The sequence in which s[n + len(start)] is the exclusive or of the s[n + tap].

    Squaring a binary polynomial doubles its exponents. So the rule also holds with all distances
    doubled, and the steps can grow with the sequence.
    """
    degree = done = len(start)
    sequence = np.zeros(max(length, degree), start.dtype)
    sequence[:degree] = start
    while done < length:
        stride = 1 << (done // degree).bit_length() - 1
        step = min((degree - max(taps)) * stride, length - done)
        for tap in taps:
            sequence[done : done + step] ^= sequence[done - (degree - tap) * stride :][:step]
        done += step
    return sequence[:length]
