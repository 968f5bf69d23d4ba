"""The unit of work: some trials of some receivers at one point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Any, Self

from ofdmsim.arrays import Array
from ofdmsim.campaign.failures import Failure, require_sane
from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.errors import InputError
from ofdmsim.metrics.scores import Scores
from ofdmsim.pipeline import simulate_batch
from ofdmsim.receivers.plug_ins.parcel import Parcel, using
from ofdmsim.receivers.plug_ins.reads import Files, files_of
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.replays import replays
from ofdmsim.storage.makers import ROLES
from ofdmsim.storage.trial_table import TrialTable

Outputs = dict[tuple[str, str], Array]  # by receiver and part


class Unfinished(Enum):
    LOST = "its worker died"
    RETURNED = "it was sent back before it began"


@dataclass(frozen=True)
class Outcome:
    cells: dict[str, TrialTable] = field(default_factory=dict)  # by the ledger's key
    failures: list[Failure] = field(default_factory=list)
    outputs: Outputs = field(default_factory=dict)
    files: dict[str, Files] = field(default_factory=dict)  # by key: what its plug-ins read


@dataclass(frozen=True)
class Batch:
    """Plain data: the worker builds the point again."""

    point: int
    settings: dict[str, Any]
    folder: Path
    plug_ins: Mapping[str, Parcel]
    keys: dict[str, str]  # the ledger's key for each receiver to run
    trials: Sequence[int]
    digests: Sequence[str] = field(default=(), kw_only=True)  # of the run's channel files

    def only(self, *names: str) -> Self:
        return replace(self, keys={name: self.keys[name] for name in names})

    def simulate(self) -> Outcome:
        """If the batch fails, each receiver is rerun alone, so that only the faulty one is lost."""
        with using(self.plug_ins.values()):
            point = self._build()
            try:
                scores, outputs = self._compute(point)
                for name, own in scores.items():
                    require_sane(own, name in point.receivers)
            except (Exception, SystemExit) as error:
                self._require_same_files(point)
                if len(self.keys) == 1:
                    (name,) = self.keys
                    return Outcome({}, [Failure.of(error, name, self.point, self.trials)])
            else:
                self._require_same_files(point)
                cells = {self.keys[n]: TrialTable.of(self.trials, s) for n, s in scores.items()}
                return Outcome(cells, [], outputs, self._files_read())
        alone = [self.only(name).simulate() for name in self.keys]
        return Outcome(
            {key: rows for one in alone for key, rows in one.cells.items()},
            [failure for one in alone for failure in one.failures],
            {key: values for one in alone for key, values in one.outputs.items()},
            {key: files for one in alone for key, files in one.files.items()},
        )

    def _files_read(self) -> dict[str, Files]:
        files = {}
        for name, key in self.keys.items():
            settings = self.settings["receivers"].get(name, {})
            used = [
                self.plug_ins[m] for role in ROLES if (m := settings.get(role)) in self.plug_ins
            ]
            if modules := [module for parcel in used for module in parcel.modules]:
                files[key] = files_of(modules, settings, self.folder)
        return files

    def _require_same_files(self, point: Point) -> None:
        for replay, digest in zip(replays(point.scene).values(), self.digests, strict=False):
            path = replay.file.path
            if not path.is_file() or digest_of(path) != digest:
                raise InputError(
                    f"{path}: is not the file that this run began with; it was changed meanwhile, "
                    "or a worker has another"
                )

    def _build(self) -> Point:
        return build_point(self.settings, self.folder)

    def _compute(self, point: Point) -> tuple[dict[str, Scores], Outputs]:
        return simulate_batch(point, self.trials, self.keys), {}
