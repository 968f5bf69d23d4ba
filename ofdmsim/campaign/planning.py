"""Which trials are still missing, cut into batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.errors import InputError
from ofdmsim.pipeline import simulate_batch
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import build_point
from ofdmsim.scenario.sizing import batch_size
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.storage.layout import Cell, Layout
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.stopping import judge
from ofdmsim.storage.trial_table import TrialTable


@dataclass(frozen=True)
class Shard:
    """The trials whose index leaves `index` when divided by `count`, however many there are."""

    index: int = 0
    count: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise InputError(
                f"there is no shard {self.index} of {self.count}; shards count from 0 to N-1"
            )


@dataclass(frozen=True)
class Batch:
    """Plain data: the worker builds the point again, and so imports its plug-ins itself."""

    settings: dict[str, Any]
    folder: Path
    keys: dict[str, str]  # the ledger's key for each receiver to run
    trials: Sequence[int]

    def simulate(self) -> dict[str, TrialTable]:
        scores = simulate_batch(build_point(self.settings, self.folder), self.trials, self.keys)
        return {self.keys[name]: TrialTable.of(0, 0, self.trials, s) for name, s in scores.items()}


@dataclass(frozen=True)
class Need:
    """Trials that the same receivers lack at one point."""

    point: int
    cells: list[Cell]
    trials: IntArray

    def batches(self, scenario: Scenario, layout: Layout) -> Iterator[Batch]:
        keys = {layout.receivers[cell.receiver]: cell.key for cell in self.cells}
        size = batch_size(scenario.points[self.point])
        for start in range(0, len(self.trials), size):
            trials = self.trials[start : start + size].tolist()
            yield Batch(layout.points[self.point], scenario.folder, keys, trials)


def find_needs(layout: Layout, ledger: Ledger, shard: Shard) -> list[Need]:
    """All that can be computed before a stopping rule has to be asked again."""
    needs: dict[tuple[int, bytes], Need] = {}
    planned: dict[str, int] = {}
    for cell in layout.cells():
        rows = ledger[cell.key]
        # A shard cannot apply a rule to trials that it does not hold; merging applies it.
        count = most_trials(cell.trials) if shard.count > 1 else judge(cell.trials, rows).trials
        wanted = np.arange(shard.index, count, shard.count)
        missing = np.setdiff1d(wanted[wanted >= planned.get(cell.key, 0)], rows.trial)
        planned[cell.key] = max(count, planned.get(cell.key, 0))
        if len(missing):
            same = needs.setdefault((cell.point, missing.tobytes()), Need(cell.point, [], missing))
            same.cells.append(cell)
    return list(needs.values())
