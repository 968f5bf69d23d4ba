"""The figures of single trials, for one receiver at one point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, IntArray
from ofdmsim.metrics.intervals import interval_of
from ofdmsim.metrics.paired import Limited
from ofdmsim.metrics.scores import Scores, common_axes, concatenate
from ofdmsim.records import Trace

_BATCHES_JOINED = 16  # at once: a small batch takes more memory in Python objects than in values


@dataclass(frozen=True)
class TrialTable:
    trial: IntArray  # (row,), ascending
    scores: Scores  # each (row, ...)

    @classmethod
    def of(cls, trials: Sequence[int], scores: Scores) -> "TrialTable":
        return cls(np.array(trials, int), scores)

    def __len__(self) -> int:
        return len(self.trial)

    def __getitem__(self, rows: Array | slice) -> "TrialTable":
        scores = {name: Trace(s.values[rows], s.axes) for name, s in self.scores.items()}
        return TrialTable(self.trial[rows], scores)

    def count_below(self, trial: int) -> int:
        return int(np.searchsorted(self.trial, trial))

    def with_users_moved(self, old: Sequence[int], new: Sequence[int]) -> "TrialTable":
        """The user with the number `old[i]` gets `new[i]`."""
        if list(old) == list(new):
            return self
        scores, order = dict(self.scores), np.argsort(new)
        for name, score in self.scores.items():
            if "user" in score.axes:
                columns = np.searchsorted(score.axes["user"], np.take(old, order))
                values = score.values.take(columns, 1 + list(score.axes).index("user"))
                scores[name] = Trace(values, {**score.axes, "user": np.sort(new)})
        return TrialTable(self.trial, scores)

    def figure(self, name: str, place: tuple[int, ...] = ()) -> Limited:
        """A metric's mean and limits, at a `place` on its own axes. NaN if it does not apply."""
        if name not in self.scores or np.isnan(self.scores[name].values).all():
            return Limited(np.nan, np.nan, np.nan)
        parts = vars(interval_of(name, self.scores)).values()
        return Limited(*(float(np.asarray(part)[place]) for part in parts))


EMPTY = TrialTable.of([], {})


class GrowingTable:
    """Takes rows in any order, and gives them in trial order, so that sums never depend on arrival.

    It grows one column at a time, and so is never in memory twice. Any step may be interrupted,
    as by Ctrl-C, and repeated: nothing is lost and no trial is held twice.
    """

    def __init__(self, rows: TrialTable) -> None:
        self._trial = rows.trial
        self._columns = {name: (rows.trial, score) for name, score in rows.scores.items()}
        self._batches: list[TrialTable] = []
        self._waiting: list[TrialTable] = []

    def add(self, rows: TrialTable) -> None:
        self._batches.append(rows)
        if len(self._batches) >= _BATCHES_JOINED:
            trial = np.concatenate([batch.trial for batch in self._batches])
            scores = concatenate([b.scores for b in self._batches], list(map(len, self._batches)))
            self._waiting.append(TrialTable(trial, scores)[np.argsort(trial)])
            self._batches.clear()
            if len(self._waiting) * len(trial) > len(self._trial) // 8:
                self._absorb()

    def rows(self) -> TrialTable:
        if self._waiting or self._batches:
            self._absorb()
        return TrialTable(self._trial, {name: score for name, (_, score) in self._columns.items()})

    def _absorb(self) -> None:
        new = [*self._waiting, *self._batches]
        trial = np.sort(np.concatenate([self._trial, *(rows.trial for rows in new)]), kind="stable")
        trial = trial[np.diff(trial, prepend=-1) > 0]
        places = [_places(trial, rows.trial) for rows in new]
        old = _places(trial, self._trial)
        for name in dict.fromkeys([*self._columns, *(n for rows in new for n in rows.scores)]):
            parts = [
                (p, r.scores[name]) for p, r in zip(places, new, strict=True) if name in r.scores
            ]
            if name in self._columns:
                own, score = self._columns[name]
                parts.append((old if own is self._trial else _places(trial, own), score))
            self._columns[name] = (trial, gather(len(trial), parts))
        self._trial = trial
        self._waiting, self._batches = [], []


def gather(
    length: int,
    parts: Sequence[tuple[IntArray | slice, Trace]],
    axes: Mapping[str, Array] | None = None,
) -> Trace:
    """One column from parts and their rows. NaN stands where no part has a row or a label."""
    axes = common_axes([{"": score} for _, score in parts]) if axes is None else axes
    values = np.full((length, *map(len, axes.values())), np.nan)
    for rows, score in parts:
        if score.values.shape[1:] == values.shape[1:]:
            values[rows] = score.values
        else:
            labels = (np.searchsorted(axes[axis], score.axes[axis]) for axis in axes)
            values[np.ix_(np.arange(length)[rows], *labels)] = score.values
    return Trace(values, axes)


def _places(whole: IntArray, part: IntArray) -> IntArray | slice:
    """The rows of `whole` that hold `part`; a slice if they are contiguous."""
    if not len(part):
        return slice(0)
    first, last = np.searchsorted(whole, part[[0, -1]])
    return slice(first, last + 1) if last - first + 1 == len(part) else np.searchsorted(whole, part)
