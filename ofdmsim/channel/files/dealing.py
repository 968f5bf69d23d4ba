"""Which stretch of a file each trial uses, and which trials are then independent.

A file is divided into parts that can be taken as independent: its realisations, or long pieces of
them if they are few. The transmitters that read the file share the parts out. Trials visit a
transmitter's parts in turn, and take each part's next stretch at every visit.
"""

from dataclasses import dataclass
from typing import Self

_FEWEST_REALISATIONS = 8  # with fewer, Student's factor alone widens an interval by over a fifth
_PARTS = 32  # into which fewer are divided: the usual number for the method of batch means


@dataclass(frozen=True)
class Dealing:
    realisations: int
    stretches: int  # in a realisation
    pieces: int  # the parts of a realisation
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
        return cls(realisations, stretches, pieces, realisations * pieces // transmitters)

    @property
    def fresh_trials(self) -> int:
        """How many trials pass before a stretch is used again."""
        return self.period * (self.stretches // self.pieces)

    def place(self, trial: int, transmitter: int) -> tuple[int, int]:
        """A realisation, and a stretch in it."""
        visit, part = divmod(trial, self.period)
        piece, realisation = divmod(part + transmitter * self.period, self.realisations)
        first, stop = (self.stretches * p // self.pieces for p in (piece, piece + 1))
        return realisation, first + visit % (stop - first)
