"""Where trials are held: a table for each cell, a run's ledger of them, and their averages.

A cell is one receiver or bound at one sweep point. Only the scores of single trials are ever kept,
so runs can be extended and merged; means and intervals are derived from them when they are read.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ofdmsim.errors import suggestion
from ofdmsim.numerics.arrays import Array, IntArray
from ofdmsim.receiver.plug_ins import Files
from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import (
    BLOCK_COUNTS,
    BLOCK_METRICS,
    COUNTS,
    EFFECTIVE_SINR,
    EFFICIENCY,
    FLOORS,
    METRICS,
    ON_REQUEST,
    SAMPLING,
    SCREENED,
    TRANSMIT_METRICS,
    UNIT,
    WEIGHTS,
    is_reserved,
    metric_of,
)
from ofdmsim.results.intervals import Limited, floor_high, interval_of
from ofdmsim.results.metrics import Scores, common_axes, concatenate, gather, mean_of
from ofdmsim.results.provenance import Cell, Manifest, current_key
from ofdmsim.results.screening import Lacking, Parts, Sampler, Screening
from ofdmsim.results.stopping import (
    UNFINISHED,
    Group,
    Verdict,
    groups_of,
)
from ofdmsim.scenario.schema import TrialsSection, most_trials

INTERVAL_SUFFIXES = ("", "_low", "_high")  # of the names of a mean and of its 95% limits
_BATCHES_JOINED = 16  # at once: a small batch takes more memory in Python objects than in values
_SEVERAL = "several"  # for the digest of a file that changed while trials were made from it


@dataclass(frozen=True)
class TrialTable:
    """The scores of single trials, for one cell."""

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

    def scores_of(self, trials: IntArray) -> Scores | None:
        """None if one of these ascending trials is missing."""
        rows = np.searchsorted(self.trial, trials)
        if rows[-1] >= len(self) or (self.trial[rows] != trials).any():
            return None
        return self[rows].scores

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
        return Limited(*(float(np.asarray(part)[place]) for part in interval_of(name, self.scores)))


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
            once_each = np.unique(trial, return_index=True)[1]
            self._waiting.append(TrialTable(trial, scores)[once_each])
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


def _places(whole: IntArray, part: IntArray) -> IntArray | slice:
    """The rows of `whole` that hold `part`; a slice if they are contiguous."""
    if not len(part):
        return slice(0)
    first, last = np.searchsorted(whole, part[[0, -1]])
    return slice(first, last + 1) if last - first + 1 == len(part) else np.searchsorted(whole, part)


class Ledger:
    """Every trial computed so far, keyed by the settings and the code that it depends on.

    NR users are held in the order of their labels, as they are simulated. Results have them as
    they are written.
    """

    def __init__(self) -> None:
        self._cells: dict[str, GrowingTable] = {}
        self._figures: dict[tuple[str, str, int, int] | tuple[Sampler, int], Limited] = {}
        self._screenings: dict[str, Screening] = {}
        self._samplers: dict[tuple[str, str, int, int], Sampler] = {}
        self._judged: Manifest | None = None
        self.versions: Mapping[str, str] = {}  # of the last process to add trials; {} for this one
        self.files: dict[str, Files] = {}  # by key: what its plug-ins read

    @classmethod
    def of(cls, results: "Averages") -> "Ledger":
        ledger = cls()
        keys = [cell.key for cell in results._manifest.cells()]
        keys += map(current_key, results._spare)
        for key, rows in zip(keys, (*results._cells, *results._spare.values()), strict=True):
            scores = {k: v for k, v in rows.scores.items() if not np.isnan(v.values).all()}
            scores = {name: score for name, score in scores.items() if name not in SAMPLING}
            numbers = results._manifest.user_numbers.get(key, [])
            by_label = TrialTable(rows.trial, scores).with_users_moved(numbers, range(len(numbers)))
            ledger.add(key, by_label)
        for key, parts in results._screenings.items():
            ledger.screening(current_key(key)).add(parts)
        ledger.files = {current_key(key): own for key, own in results._manifest.files.items()}
        ledger.versions = results._versions
        return ledger

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __contains__(self, key: str) -> bool:
        return key in self._cells

    def add(self, key: str, rows: TrialTable) -> None:
        """A trial that is there already is not counted again."""
        self.versions = {}
        if key in self._cells:
            self._cells[key].add(rows)
        elif len(rows):
            self._cells[key] = GrowingTable(rows)

    def screening(self, key: str) -> Screening:
        return self._screenings.setdefault(key, Screening())

    @property
    def screenings(self) -> dict[str, Parts]:
        return {key: dict(own.parts) for key, own in self._screenings.items() if own.parts}

    def note(self, key: str, files: Files) -> None:
        """The files that some of a key's trials were made from."""
        known = self.files.get(key, {})
        changed = (
            p for p, digest in files.items() if digest and known.get(p) not in (None, digest)
        )
        self.files[key] = known | files | dict.fromkeys(changed, _SEVERAL)

    def move(self, key: str, to: str) -> None:
        if key != to:
            versions = self.versions
            self.add(to, self[key])
            self.versions = versions
            del self._cells[key]
            if key in self.files:
                self.note(to, self.files.pop(key))

    def __getitem__(self, key: str) -> TrialTable:
        return self._cells[key].rows() if key in self._cells else EMPTY

    def verdicts(self, manifest: Manifest) -> Iterator[tuple[Group, Cell, Verdict]]:
        """How many trials each cell's stopping rule asks for, given those that are here."""
        if manifest is not self._judged:
            self._judged, self._groups = manifest, groups_of(manifest)
            self._final: dict[int, list[Verdict]] = {}
        for index, group in enumerate(self._groups):
            verdicts = self._final.get(index) or group.judge(self._measure)
            if verdicts[0].reason != UNFINISHED:
                self._final[index] = verdicts
            for cell, verdict in zip(group.cells, verdicts, strict=True):
                yield group, cell, verdict

    def wanted(self, group: Group, cell: Cell, count: int) -> Lacking:
        """What a cell's count stands for: its first trials, or what its screening asks for next."""
        if not cell.screening:
            return Lacking([], np.arange(count))
        if (sampler := self._sampler(cell, group.metric), count) in self._figures or not count:
            return Lacking([], np.arange(0))
        found = sampler.at(count)
        return found if isinstance(found, Lacking) else Lacking([], found[0])

    def results(self, manifest: Manifest) -> "Averages":
        """The trials that `manifest` asks for. Any others are kept beside them, for a later run."""

        def as_written(key: str, rows: TrialTable) -> TrialTable:
            numbers = manifest.user_numbers.get(key, [])
            return rows.with_users_moved(range(len(numbers)), numbers)

        shown, screenings = {}, self.screenings
        unused = {key: np.ones(len(self[key]), bool) for key in self._cells}
        for group, cell, (count, reason) in self.verdicts(manifest):
            rows = self[cell.key]
            if cell.screening:
                found = count and self._sampler(cell, group.metric).latest(count)
                own = TrialTable(*found) if found else EMPTY
            else:
                if reason == UNFINISHED and not (manifest.find or manifest.raced):
                    count = most_trials(cell.trials)  # there are gaps, as in a shard: show all
                if screenings:  # but trials beyond a gap may have been picked for their channels
                    count = min(count, int((rows.trial == np.arange(len(rows))).sum()))
                own = rows[: rows.count_below(count)]
            shown[cell.point, cell.receiver] = as_written(cell.key, own), reason
            if len(own):
                unused[cell.key][_places(rows.trial, own.trial)] = False
        rests = {key: self[key].trial[rest] for key, rest in unused.items() if rest.any()}
        spare = {k: as_written(k, self[k][_places(self[k].trial, t)]) for k, t in rests.items()}
        tables, reasons = zip(*(shown[place] for place in sorted(shown)), strict=True)
        if self.files or manifest.files:
            manifest = replace(manifest, files=dict(self.files))
        return Averages(manifest, tables, reasons, spare, self.versions, screenings)

    def _measure(self, cell: Cell, metric: str, start: int, stop: int) -> Limited | None:
        """Cached, since stopping rules are rerun from their start whenever trials arrive."""
        sampler = self._sampler(cell, metric) if cell.screening else None
        asked = (sampler, stop) if sampler else (cell.key, metric, start, stop)
        if asked not in self._figures:
            if sampler:
                if isinstance(found := sampler.at(stop), Lacking):
                    return None
                rows = TrialTable(*found)
            elif (rows := self[cell.key]).count_below(stop) < stop:
                return None
            self._figures[asked] = (rows if sampler else rows[start:stop]).figure(metric)
        return self._figures[asked]

    def _sampler(self, cell: Cell, metric: str) -> Sampler:
        rule = cell.trials
        assert isinstance(rule, TrialsSection)
        if (own := (cell.key, metric, rule.min, rule.max)) not in self._samplers:
            screening, scores_of = self.screening(cell.screening), partial(self._scores, cell.key)
            self._samplers[own] = Sampler(screening, rule, metric, scores_of)
        return self._samplers[own]

    def _scores(self, key: str, trials: IntArray) -> Scores | None:
        return self[key].scores_of(trials)


@dataclass(frozen=True, repr=False, eq=False)
class Averages:
    """All of `ofdmsim.Results` that is stored: arrays by name, with their axes."""

    _manifest: Manifest
    _cells: tuple[TrialTable, ...]  # for each point, each receiver's trials
    _reasons: tuple[str, ...]  # why each cell stopped
    _spare: Mapping[str, TrialTable]  # by key: trials that the scenario does not ask for now
    _versions: Mapping[str, str]  # of the last process that added trials; empty if it is this one
    _screenings: Mapping[str, Parts] = field(default_factory=dict)  # by key

    @property
    def name(self) -> str:
        return self._manifest.name

    @property
    def scenario(self) -> str:
        """As YAML, with the defaults written out."""
        return self._manifest.scenario

    @property
    def sweep(self) -> Mapping[str, Array]:
        """Each sweep key's values: numbers, or text."""
        return self._manifest.sweep

    @property
    def receivers(self) -> tuple[str, ...]:
        return self._manifest.receivers

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            raise KeyError(f"no '{name}' in these results; {suggestion(name, self._arrays)}")
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __repr__(self) -> str:
        axes = ", ".join(f"{axis}: {len(self.axes[axis])}" for axis in self.dims("trials"))
        return f"<{type(self).__name__} {self.name} ({axes}) with {', '.join(self.metrics)}>"

    @property
    def metrics(self) -> list[str]:
        """The metrics that apply to at least one receiver, and then the plug-ins' own."""
        listed = self._manifest.points[0].get("traces", ())
        plain = (name for name, axes in self._own_axes.items() if not axes and name not in listed)
        names = (*METRICS, *(name for name in plain if not is_reserved(name)))
        return [name for name in names if name in self._arrays and np.isfinite(self[name]).any()]

    @cached_property
    def axes(self) -> dict[str, Array]:
        of_traces = common_axes([rows.scores for rows in self._cells])
        return {**self.sweep, "receiver": np.array(self.receivers, object), **of_traces}

    def dims(self, name: str) -> tuple[str, ...]:
        stem = name if name in self._own_axes else name.rpartition("_")[0]
        return (*self.sweep, "receiver", *self._own_axes.get(stem, ()))

    def trial(self, name: str, index: int) -> Array:
        """One trial's values of a metric or trace, with the axes of the average."""
        values = np.full(self[name].shape, np.nan)
        for cell, rows in enumerate(self._cells):
            one = rows[rows.count_below(index) : rows.count_below(index + 1)]
            if len(one) and (score := one.scores.get(name)):
                self._by_cell(values)[self._place(cell, score)] = score.values[0]
        return values

    def _averaged(self, name: str, over: Mapping[str, Array]) -> "Averages":
        """One trace alone, averaged in each trial over the given labels of some of its own axes.

        Each of these axes keeps its first label. The intervals then come from those means.
        """
        cells = []
        for rows in self._cells:
            scores = {}
            if score := rows.scores.get(name):
                values, axes = score.values, dict(score.axes)
                along = tuple(1 + list(axes).index(axis) for axis in over)
                for place, (axis, labels) in zip(along, over.items(), strict=True):
                    values = values.compress(np.isin(axes[axis], labels), place)
                    axes[axis] = labels[:1]
                scores = {name: Trace(np.expand_dims(mean_of(values, along), along), axes)}
                scores |= {n: rows.scores[n] for n in (UNIT, *SAMPLING) if n in rows.scores}
            cells.append(TrialTable(rows.trial, scores))
        return replace(self, _cells=tuple(cells))

    def rows(self) -> list[dict[str, Any]]:
        """One flat record for each point and receiver, as `pandas.DataFrame` takes them."""
        dims = self.dims("trials")
        labels = {axis: self.axes[axis].tolist() for axis in dims}
        columns = [name for name in self if self.dims(name) == dims]
        return [
            {axis: labels[axis][place] for axis, place in zip(dims, cell, strict=True)}
            | {name: self[name].item(cell) for name in columns}
            for cell in np.ndindex(self["trials"].shape)
        ]

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        def empty(name: str) -> Array:
            return np.full([len(self.axes[axis]) for axis in self.dims(name)], np.nan)

        def averages(names: Iterable[str]) -> dict[str, Array]:
            return {name + end: empty(name) for name in names for end in INTERVAL_SUFFIXES}

        def sums(names: Iterable[str]) -> dict[str, Array]:
            return {name: np.zeros(empty(name).shape, np.int64) for name in names}

        counts = {*COUNTS, *BLOCK_COUNTS}
        # The block metrics are stored together, also those that `metrics` leaves out.
        shown = {n for n in self._own_axes if metric_of(n) in (None, *self._manifest.metrics)}
        shown -= {*counts, *WEIGHTS}
        traces = sorted(shown - {*METRICS})
        # Exports have their columns in this order, which other programs rely on: add at the end.
        arrays = sums(["trials"]) | averages(
            m for m in METRICS if m not in (*BLOCK_METRICS, *TRANSMIT_METRICS, *ON_REQUEST)
        )
        arrays |= averages(traces) | sums(COUNTS)
        arrays["stop_reason"] = np.array(self._reasons, object).reshape(arrays["trials"].shape)
        arrays |= averages(m for m in BLOCK_METRICS if m != EFFICIENCY) | sums(BLOCK_COUNTS)
        arrays |= averages([EFFICIENCY, *TRANSMIT_METRICS, EFFECTIVE_SINR])
        arrays |= averages(m for m in ON_REQUEST if m in shown - {EFFECTIVE_SINR})
        if any(cell.screening for cell in self._manifest.cells()):
            arrays |= sums([SCREENED]) | {floor: empty(floor) for floor in FLOORS.values()}
        cells = {name: self._by_cell(values) for name, values in arrays.items()}
        for cell, rows in enumerate(self._cells):
            cells["trials"][cell] = len(rows)
            if is_screened := len(rows) and SCREENED in rows.scores:
                cells[SCREENED][cell] = rows.scores[SCREENED].values[0]
            for name, score in rows.scores.items():
                if name in counts:
                    cells[name][cell] = np.nansum(score.values)
                elif name in shown and not np.isnan(score.values).all():
                    interval = interval_of(name, rows.scores)
                    for end, values in zip(INTERVAL_SUFFIXES, interval, strict=True):
                        cells[name + end][self._place(cell, score)] = values
                    if name in FLOORS and is_screened:
                        cells[FLOORS[name]][cell] = floor_high(name, rows.scores)
        return arrays

    def _by_cell(self, values: Array) -> Array:
        """A view whose first axis runs over points and receivers."""
        return values.reshape(len(self._cells), *values.shape[len(self.sweep) + 1 :])

    def _place(self, cell: int, score: Trace) -> tuple[Any, ...]:
        """Where a cell's values go: its own axes may have fewer labels than the results'."""
        labels = (np.searchsorted(self.axes[axis], own) for axis, own in score.axes.items())
        return (cell, *np.ix_(*labels))

    @cached_property
    def _own_axes(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(s.axes) for rows in self._cells for name, s in rows.scores.items()}
