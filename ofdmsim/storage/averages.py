"""The results of a run: per-trial figures, and the labelled averages derived from them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import suggestion
from ofdmsim.metrics.intervals import interval_of
from ofdmsim.metrics.names import (
    BLOCK_COUNTS,
    BLOCK_METRICS,
    COUNTS,
    EFFICIENCY,
    METRICS,
    TRANSMIT_METRICS,
    UNIT,
    WEIGHTS,
    metric_of,
)
from ofdmsim.metrics.scores import common_axes
from ofdmsim.records import Trace
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.trial_table import TrialTable

INTERVAL_SUFFIXES = ("", "_low", "_high")  # of the names of a mean and of its 95% limits


@dataclass(frozen=True, repr=False, eq=False)
class Averages:
    """All of `ofdmsim.Results` that is stored: arrays by name, with their axes."""

    _manifest: Manifest
    _cells: tuple[TrialTable, ...]  # for each point, each receiver's trials
    _reasons: tuple[str, ...]  # why each cell stopped
    _spare: Mapping[str, TrialTable]  # by key: trials that the scenario does not ask for now
    _versions: Mapping[str, str]  # of the last process that added trials; empty if it is this one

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
        """The metrics that apply to at least one receiver."""
        return [metric for metric in METRICS if np.isfinite(self[metric]).any()]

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
                for axis, labels in over.items():
                    values = values.compress(
                        np.isin(axes[axis], labels), 1 + list(axes).index(axis)
                    )
                    axes[axis] = labels[:1]
                along = tuple(1 + list(axes).index(axis) for axis in over)
                count = np.isfinite(values).sum(along, keepdims=True)
                means = np.nansum(values, along, keepdims=True) / np.where(count, count, np.nan)
                scores = {name: Trace(means, axes)}
                scores |= {UNIT: rows.scores[UNIT]} if UNIT in rows.scores else {}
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
            m for m in METRICS if m not in (*BLOCK_METRICS, *TRANSMIT_METRICS)
        )
        arrays |= averages(traces) | sums(COUNTS)
        arrays["stop_reason"] = np.array(self._reasons, object).reshape(arrays["trials"].shape)
        arrays |= averages(m for m in BLOCK_METRICS if m != EFFICIENCY) | sums(BLOCK_COUNTS)
        arrays |= averages([EFFICIENCY, *TRANSMIT_METRICS])
        cells = {name: self._by_cell(values) for name, values in arrays.items()}
        for cell, rows in enumerate(self._cells):
            cells["trials"][cell] = len(rows)
            for name, score in rows.scores.items():
                if name in counts:
                    cells[name][cell] = np.nansum(score.values)
                elif name in shown and not np.isnan(score.values).all():
                    interval = interval_of(name, rows.scores)
                    for end, values in zip(INTERVAL_SUFFIXES, vars(interval).values(), strict=True):
                        cells[name + end][self._place(cell, score)] = values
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
