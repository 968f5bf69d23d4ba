"""Every trial computed so far, filed under what it depends on and not under its place in a grid."""

from collections.abc import Iterator, Mapping

import numpy as np

from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.storage.layout import Layout, current_key
from ofdmsim.storage.results import Results
from ofdmsim.storage.stopping import UNFINISHED, judge
from ofdmsim.storage.trial_table import EMPTY, GrowingTable, TrialTable


class Ledger:
    def __init__(self) -> None:
        self._cells: dict[str, GrowingTable] = {}
        self.versions: Mapping[str, str] = {}  # of the last to add a trial; empty if that is us

    @classmethod
    def of(cls, results: Results) -> "Ledger":
        ledger = cls()
        keys = [cell.key for cell in results._layout.cells()]
        keys += map(current_key, results._spare)
        for key, rows in zip(keys, (*results._cells, *results._spare.values()), strict=True):
            scores = {k: v for k, v in rows.scores.items() if not np.isnan(v.values).all()}
            ledger.add(key, TrialTable(rows.trial, scores))
        ledger.versions = results._versions
        return ledger

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def add(self, key: str, rows: TrialTable) -> None:
        """A trial that is there already is not counted again."""
        self.versions = {}
        if key in self._cells:
            self._cells[key].add(rows)
        elif len(rows):
            self._cells[key] = GrowingTable(rows)

    def __getitem__(self, key: str) -> TrialTable:
        return self._cells[key].rows() if key in self._cells else EMPTY

    def results(self, layout: Layout) -> Results:
        """The trials that `layout` asks for. Any others are kept beside them, for a later run."""
        shown, reasons, used = [], [], dict.fromkeys(self._cells, 0)
        for cell in layout.cells():
            rows = self[cell.key]
            verdict = judge(cell.trials, rows)
            count = most_trials(cell.trials) if verdict.reason == UNFINISHED else verdict.trials
            shown.append(rows[: rows.count_below(count)])
            reasons.append(verdict.reason)
            used[cell.key] = max(len(shown[-1]), used.get(cell.key, 0))
        spare = {key: rest for key, count in used.items() if len(rest := self[key][count:])}
        return Results(layout, tuple(shown), tuple(reasons), spare, self.versions)
