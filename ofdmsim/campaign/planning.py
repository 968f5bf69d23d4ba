"""Which trials are still missing, cut into batches."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.campaign.batches import Batch
from ofdmsim.errors import InputError
from ofdmsim.receivers.plug_ins.parcel import Parcel
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.replays import file_digests
from ofdmsim.scenario.sizing import batch_size
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.manifest import Cell, Manifest


@dataclass(frozen=True)
class Shard:
    """The trials with `trial % count == index`.

    Under a stopping rule it takes whole points, curves or races, by their number modulo `count`.
    """

    index: int = 0
    count: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise InputError(
                f"there is no shard {self.index} of {self.count}; shards count from 0 to N-1"
            )


@dataclass(frozen=True)
class Need:
    """Trials that the same receivers lack at one point."""

    point: int
    cells: list[Cell]
    trials: IntArray

    def batches(
        self, scenario: Scenario, manifest: Manifest, plug_ins: Mapping[str, Parcel]
    ) -> Iterator[Batch]:
        keys = {manifest.receivers[cell.receiver]: cell.key for cell in self.cells}
        point, settings = scenario.points[self.point], manifest.points[self.point]
        size, digests = batch_size(point), file_digests(point.scene)
        for start in range(0, len(self.trials), size):
            trials = self.trials[start : start + size].tolist()
            yield Batch(
                self.point, settings, scenario.folder, plug_ins, keys, trials, digests=digests
            )


def find_needs(
    manifest: Manifest, ledger: Ledger, shard: Shard, wanted: Callable[[str, str], bool]
) -> list[Need]:
    """All that can be computed before a stopping rule has to be asked again.

    `wanted` tells, from a receiver's label and a cell's key, whether to go on with that cell.
    """
    needs: dict[tuple[int, bytes], Need] = {}
    planned: dict[str, int] = {}
    for group, cell, verdict in ledger.verdicts(manifest):
        if not verdict.trials or not wanted(manifest.receivers[cell.receiver], cell.key):
            continue
        rows, count = ledger[cell.key], verdict.trials
        if group.number is None:
            own = np.arange(shard.index, count, shard.count)
        elif group.number % shard.count == shard.index:
            own = np.arange(count)
        else:
            continue
        missing = np.setdiff1d(own[own >= planned.get(cell.key, 0)], rows.trial, True)
        planned[cell.key] = max(count, planned.get(cell.key, 0))
        if len(missing):
            same = needs.setdefault(
                (cell.point, hashlib.sha256(missing.data).digest()), Need(cell.point, [], missing)
            )
            same.cells.append(cell)
    return list(needs.values())
