"""Every trial computed so far, keyed by the settings and code that it depends on."""

from collections.abc import Iterator, Mapping

import numpy as np

from ofdmsim.metrics.paired import Limited
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.stopping.interface import UNFINISHED
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.groups import Group, Verdict, groups_of
from ofdmsim.storage.manifest import Cell, Manifest, current_key
from ofdmsim.storage.trial_table import EMPTY, GrowingTable, TrialTable


class Ledger:
    def __init__(self) -> None:
        self._cells: dict[str, GrowingTable] = {}
        self._figures: dict[tuple[str, str, int, int], Limited] = {}
        self._judged: Manifest | None = None
        self.versions: Mapping[str, str] = {}  # of the last process to add trials; {} for this one

    @classmethod
    def of(cls, results: Averages) -> "Ledger":
        ledger = cls()
        keys = [cell.key for cell in results._manifest.cells()]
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

    def results(self, manifest: Manifest) -> Averages:
        """The trials that `manifest` asks for. Any others are kept beside them, for a later run."""
        shown, used = {}, dict.fromkeys(self._cells, 0)
        for group, cell, verdict in self.verdicts(manifest):
            rows, count = self[cell.key], verdict.trials
            if verdict.reason == UNFINISHED and group.number is None:
                # A shard never finishes, as it holds only every n-th trial. Show all that it has.
                count = most_trials(cell.trials)
            shown[cell.point, cell.receiver] = rows[: rows.count_below(count)], verdict.reason
            used[cell.key] = max(rows.count_below(count), used.get(cell.key, 0))
        spare = {key: rest for key, count in used.items() if len(rest := self[key][count:])}
        tables, reasons = zip(*(shown[place] for place in sorted(shown)), strict=True)
        return Averages(manifest, tables, reasons, spare, self.versions)

    def _measure(self, key: str, metric: str, start: int, stop: int) -> Limited | None:
        """Cached, since stopping rules are rerun from their start whenever trials arrive."""
        if (asked := (key, metric, start, stop)) not in self._figures:
            rows = self[key]
            if rows.count_below(stop) < stop:
                return None
            self._figures[asked] = rows[start:stop].figure(metric)
        return self._figures[asked]
