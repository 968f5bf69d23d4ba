"""Every trial computed so far, keyed by the settings and code that it depends on.

NR users are held in the order of their labels, as they are simulated. Results have them as written.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ofdmsim.metrics.paired import Limited
from ofdmsim.receivers.plug_ins.reads import Files
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.stopping.interface import UNFINISHED
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.groups import Group, Verdict, groups_of
from ofdmsim.storage.manifest import Cell, Manifest, current_key
from ofdmsim.storage.trial_table import EMPTY, GrowingTable, TrialTable

_SEVERAL = "several"  # for the digest of a file that changed while trials were made from it


class Ledger:
    def __init__(self) -> None:
        self._cells: dict[str, GrowingTable] = {}
        self._figures: dict[tuple[str, str, int, int], Limited] = {}
        self._judged: Manifest | None = None
        self.versions: Mapping[str, str] = {}  # of the last process to add trials; {} for this one
        self.files: dict[str, Files] = {}  # by key: what its plug-ins read

    @classmethod
    def of(cls, results: Averages) -> "Ledger":
        ledger = cls()
        keys = [cell.key for cell in results._manifest.cells()]
        keys += map(current_key, results._spare)
        for key, rows in zip(keys, (*results._cells, *results._spare.values()), strict=True):
            scores = {k: v for k, v in rows.scores.items() if not np.isnan(v.values).all()}
            numbers = results._manifest.user_numbers.get(key, [])
            by_label = TrialTable(rows.trial, scores).with_users_moved(numbers, range(len(numbers)))
            ledger.add(key, by_label)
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

    def results(self, manifest: Manifest) -> Averages:
        """The trials that `manifest` asks for. Any others are kept beside them, for a later run."""

        def as_written(key: str, rows: slice) -> TrialTable:
            numbers = manifest.user_numbers.get(key, [])
            return self[key][rows].with_users_moved(range(len(numbers)), numbers)

        shown, used = {}, dict.fromkeys(self._cells, 0)
        for _, cell, verdict in self.verdicts(manifest):
            rows, count = self[cell.key], verdict.trials
            if verdict.reason == UNFINISHED and not (manifest.find or manifest.raced):
                count = most_trials(cell.trials)  # there are gaps, as in a shard: show all there is
            count = rows.count_below(count)
            shown[cell.point, cell.receiver] = as_written(cell.key, slice(count)), verdict.reason
            used[cell.key] = max(count, used.get(cell.key, 0))
        rests = {key: as_written(key, slice(count, None)) for key, count in used.items()}
        spare = {key: rest for key, rest in rests.items() if len(rest)}
        tables, reasons = zip(*(shown[place] for place in sorted(shown)), strict=True)
        if self.files or manifest.files:
            manifest = replace(manifest, files=dict(self.files))
        return Averages(manifest, tables, reasons, spare, self.versions)

    def _measure(self, key: str, metric: str, start: int, stop: int) -> Limited | None:
        """Cached, since stopping rules are rerun from their start whenever trials arrive."""
        if (asked := (key, metric, start, stop)) not in self._figures:
            rows = self[key]
            if rows.count_below(stop) < stop:
                return None
            self._figures[asked] = rows[start:stop].figure(metric)
        return self._figures[asked]
