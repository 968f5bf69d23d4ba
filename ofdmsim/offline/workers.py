"""Run the receiver in other processes. The search stays here: it tracks the clock offset."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

from ofdmsim.campaign.workers import in_order
from ofdmsim.offline.reception import Attempt, attempt
from ofdmsim.offline.setup import Setup
from ofdmsim.receivers.plug_ins.parcel import Parcel, using
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.standards.air import Air, Found, Skipped
from ofdmsim.storage.makers import plug_ins_in


def receive_all(setup: Setup, frames: Iterable[Found | Skipped], jobs: int) -> Iterator[Attempt]:
    """One outcome for each frame, in the same order."""
    if jobs == 1:
        return (_outcome(setup, found) for found in frames)
    plug_ins = plug_ins_in([setup.point], setup.folder)
    recipe = _Recipe(
        json.dumps(setup.point.resolved()), setup.folder, plug_ins, setup.air, setup.label
    )
    return in_order(partial(_Recipe.receive, recipe), frames, jobs)


def _outcome(setup: Setup, found: Found | Skipped) -> Attempt:
    return found if isinstance(found, Skipped) else attempt(setup, found)


@dataclass(frozen=True)
class _Recipe:
    """Plain data, from which a worker builds the receiver again."""

    settings: str
    folder: Path
    plug_ins: Mapping[str, Parcel]
    air: Air
    label: str

    def receive(self, found: Found | Skipped) -> Attempt:
        with using(self.plug_ins.values()):
            point = _point(self.settings, self.folder)
            return _outcome(Setup(self.air, point, self.label, self.folder), found)


@lru_cache(maxsize=1)
def _point(settings: str, folder: Path) -> Point:
    return build_point(json.loads(settings), folder)
