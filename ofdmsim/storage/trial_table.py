"""The figures of single trials: one row for each point, receiver and trial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ofdmsim.arrays import Array, IntArray
from ofdmsim.metrics.scores import Scores, concatenate
from ofdmsim.records import Trace


@dataclass(frozen=True)
class TrialTable:
    point: IntArray  # (row,): the index into the flattened sweep grid
    receiver: IntArray  # (row,): the index along the receiver axis
    trial: IntArray  # (row,)
    scores: Scores  # each (row, ...)

    @classmethod
    def of(cls, point: int, receiver: int, trials: Sequence[int], scores: Scores) -> "TrialTable":
        count = len(trials)
        return cls(np.full(count, point), np.full(count, receiver), np.array(trials, int), scores)

    @classmethod
    def join(cls, tables: Sequence["TrialTable"]) -> "TrialTable":
        """All rows in order of point, receiver and trial, so that sums never depend on arrival."""
        point = np.concatenate([table.point for table in tables])
        receiver = np.concatenate([table.receiver for table in tables])
        trial = np.concatenate([table.trial for table in tables])
        scores = concatenate([table.scores for table in tables], list(map(len, tables)))
        return cls(point, receiver, trial, scores)[np.lexsort((trial, receiver, point))]

    def filed(self, point: int, receiver: int) -> "TrialTable":
        """The same rows under another point and receiver."""
        count = len(self)
        return TrialTable(np.full(count, point), np.full(count, receiver), self.trial, self.scores)

    def __len__(self) -> int:
        return len(self.trial)

    def __getitem__(self, rows: Array | slice) -> "TrialTable":
        scores = {name: Trace(s.values[rows], s.axes) for name, s in self.scores.items()}
        return TrialTable(self.point[rows], self.receiver[rows], self.trial[rows], scores)

    def cells(self) -> Iterator[tuple[int, int, "TrialTable"]]:
        """The rows of each point and receiver in a joined table."""
        changes = np.diff(self.point, prepend=-1) | np.diff(self.receiver, prepend=-1)
        for start, stop in pairwise([*np.flatnonzero(changes), len(self)]):
            yield int(self.point[start]), int(self.receiver[start]), self[start:stop]
