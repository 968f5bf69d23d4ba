"""Which stretch of a file each trial uses, and which trials are then independent.

A file is divided into parts that can be taken as independent: its realisations, or long pieces of
them if they are few. The transmitters that read the file share the parts out. A file may be a
route, in order, so parts and their stretches are visited in a low-discrepancy order: the first
trials, however few, are spread evenly over all of it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from ofdmsim.arrays import IntArray

_FEWEST_REALISATIONS = 8  # with fewer, Student's factor alone widens an interval by over a fifth
_PARTS = 32  # into which fewer are divided: the usual number for the method of batch means
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1  # their multiples spread most evenly


@dataclass(frozen=True)
class Dealing:
    realisations: int
    stretches: int  # in a realisation
    pieces: int  # the parts of a realisation
    transmitters: int
    period: int  # the parts of one transmitter; trials this far apart use the same one

    @classmethod
    def of(cls, realisations: int, stretches: int, cycles: float, transmitters: int) -> Self:
        """`cycles` is a realisation's length times its RMS Doppler frequency.

        `period` is 0 if the file is too short for so many transmitters.
        """
        pieces = 1
        if realisations < _FEWEST_REALISATIONS:  # a piece must outlast the coherence time
            pieces = min(_PARTS * transmitters // realisations, int(cycles))
        pieces = min(stretches, max(pieces, -(-transmitters // realisations)))
        period = realisations * pieces // transmitters
        return cls(realisations, stretches, pieces, transmitters, period)

    @property
    def fresh_trials(self) -> int:
        """How many trials pass before a stretch is used again."""
        return self.period * (self.stretches // self.pieces)

    def place(self, trial: int, transmitter: int) -> tuple[int, int]:
        """A realisation, and a stretch in it."""
        visit, turn = divmod(trial, self.period)
        # Each run of neighbouring parts has one for every transmitter. In any one trial the
        # transmitters are in runs far apart, as neighbours on a route have similar channels.
        readers, period = self.transmitters, self.period
        run = (int(_spread(period)[turn]) + transmitter * period // readers) % period
        dealt = run * readers + (transmitter + _offset(run, readers)) % readers
        part = dealt * self.realisations * self.pieces // (period * readers)
        realisation, piece = divmod(part, self.pieces)
        first, stop = (self.stretches * p // self.pieces for p in (piece, piece + 1))
        count = stop - first
        index = int(_spread(count)[visit % count]) + _offset(turn, count)
        return realisation, first + index % count


@lru_cache(maxsize=16)
def _spread(count: int) -> IntArray:
    """A permutation of which every prefix is evenly spread: the ranks of the golden sequence."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))


def _offset(index: int, count: int) -> int:
    """A second such sequence, below `count`, that does not keep step with the first."""
    return int(index * _SILVER % 1 * count)
