"""Every trial computed so far, filed under what it depends on and not under its place in a grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.storage.layout import Layout, current_key
from ofdmsim.storage.results import Results, Spare
from ofdmsim.storage.stopping import UNFINISHED, judge
from ofdmsim.storage.trial_table import TrialTable

_EMPTY = TrialTable.of(0, 0, [], {})


class Ledger:
    def __init__(self) -> None:
        self._cells: dict[str, list[TrialTable]] = {}

    @classmethod
    def of(cls, results: Results) -> "Ledger":
        ledger, spare = cls(), results._spare
        keys = {(cell.point, cell.receiver): cell.key for cell in results._layout.cells()}
        found = [(keys[point, receiver], rows) for point, receiver, rows in results._table.cells()]
        found += [(current_key(spare.keys[index]), rows) for index, _, rows in spare.table.cells()]
        for key, rows in found:  # cells with equal keys show the same trials
            scores = {k: v for k, v in rows.scores.items() if not np.isnan(v.values).all()}
            ledger.add(key, replace(rows, scores=scores)[~np.isin(rows.trial, ledger[key].trial)])
        return ledger

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def add(self, key: str, rows: TrialTable) -> None:
        self._cells.setdefault(key, []).append(rows.filed(0, 0))

    def copy(self) -> "Ledger":
        twin = Ledger()
        twin._cells = {key: list(parts) for key, parts in self._cells.items()}
        return twin

    def __getitem__(self, key: str) -> TrialTable:
        """One cell's rows, in trial order."""
        parts = self._cells.get(key, [_EMPTY])
        if len(parts) > 1:
            parts[:] = [TrialTable.join(parts)]
        return parts[0]

    def results(self, layout: Layout) -> Results:
        """The trials that `layout` asks for. Any others are kept beside them, for a later run."""
        shown, reasons, used = [], [], dict.fromkeys(self._cells, 0)
        for cell in layout.cells():
            rows = self[cell.key]
            verdict = judge(cell.trials, rows)
            count = most_trials(cell.trials) if verdict.reason == UNFINISHED else verdict.trials
            shown.append(rows[rows.trial < count].filed(cell.point, cell.receiver))
            reasons.append(verdict.reason)
            used[cell.key] = max(count, used.get(cell.key, 0))
        rest = {key: self[key][self[key].trial >= count] for key, count in used.items()}
        rest = {key: rows for key, rows in rest.items() if len(rows)}
        tables = [rows.filed(index, 0) for index, rows in enumerate(rest.values())]
        spare = Spare(tuple(rest), TrialTable.join([_EMPTY, *tables]))
        return Results(layout, TrialTable.join(shown), tuple(reasons), spare)
