"""TODO"""

import hashlib
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path
from typing import Any, Self

import numpy as np

from ofdmsim.campaign.pipeline import simulate_batch
from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.numerics.arrays import Array, IntArray
from ofdmsim.receiver.errors import METRICS
from ofdmsim.receiver.interface import DivergenceError, require_bounded
from ofdmsim.receiver.plug_ins import Files, Parcel, files_of, is_installed, using
from ofdmsim.results.metrics import Scores
from ofdmsim.results.provenance import ROLES, Cell, Manifest
from ofdmsim.results.trials import Averages, Ledger, TrialTable
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point, batch_size, build_point
from ofdmsim.scenario.scenes import file_digests, replays

# ---- The report on a receiver that fails during a run. The other receivers go on.


_PACKAGE = Path(__file__).parents[1]
_LARGEST_ERROR = 1e30


@dataclass(frozen=True)
class Failure:
    receiver: str
    point: int
    trials: Sequence[int]
    cause: str
    remedy: str
    traceback: str = ""
    misuse: bool = False  # the plug-in does not keep to its interface
    deadly: bool = False  # it killed its worker

    @classmethod
    def of(
        cls, error: BaseException, receiver: str, point: int, trials: Sequence[int]
    ) -> "Failure":
        where = (receiver, point, trials)
        if isinstance(error, DivergenceError):
            return cls(*where, str(error), "mend it or change its options, or leave out the point")
        remedy = "mend it, or remove the receiver"
        if isinstance(error, InputError):
            return cls(*where, str(error), remedy, misuse=True)
        if isinstance(error, MemoryError):
            remedy = "use fewer jobs, or a smaller frame"
        cause = traceback.format_exception_only(error)[-1].strip()
        return cls(*where, f"it raised {cause}", remedy, _traceback(error))

    @classmethod
    def of_death(cls, receiver: str, point: int, trials: Sequence[int]) -> "Failure":
        cause = "it killed its worker, again when run alone, and was then left out"
        remedy = "look for a crash or a lack of memory: `ofdmsim check` estimates a worker's"
        return cls(receiver, point, trials, cause, remedy, deadly=True)


def require_sane(scores: Scores, has_channel: bool) -> None:
    """Refuse diverged scores. NaN means "does not apply", except in a receiver's `mse_channel`."""
    for name in (name for name in METRICS if name in scores):
        values = scores[name].values
        applies = values if has_channel and name == "mse_channel" else values[~np.isnan(values)]
        require_bounded("it", name, applies, _LARGEST_ERROR)


def summary(failures: Sequence[Failure], results: Averages, ending: str) -> ReceiverError:
    """One line for each receiver, about its first failure, after that failure's traceback."""
    text = ""
    for name in results.receivers:
        own = sorted((f for f in failures if f.receiver == name), key=_order)
        if own:
            first, others = own[0], len({failure.point for failure in own}) - 1
            also = f" (and at {others} more point{'s' * (others > 1)})" if others else ""
            place = ", ".join([*_settings(results.sweep, first.point), _trials(first.trials)])
            text += first.traceback
            text += f"receiver '{name}' failed at {place}{also}: {first.cause}; {first.remedy}.\n"
    misuse = all(failure.misuse for failure in failures)
    return ReceiverError(f"{text}{ending}".strip(), misuse, results)


def _order(failure: Failure) -> tuple[bool, int, int]:
    return not failure.deadly, failure.point, failure.trials[0]


def _settings(sweep: Mapping[str, np.ndarray], point: int) -> list[str]:
    places = np.unravel_index(point, [len(values) for values in sweep.values()]) if sweep else ()
    return [f"{key} = {sweep[key][place]}" for key, place in zip(sweep, places, strict=True)]


def _trials(trials: Sequence[int]) -> str:
    return f"trial {trials[0]}" if len(trials) == 1 else f"trials {trials[0]} to {trials[-1]}"


def _traceback(error: BaseException) -> str:
    """The traceback from where a plug-in's own code begins; without one, its last few calls."""
    frames = traceback.extract_tb(error.__traceback__)
    files = enumerate(Path(frame.filename) for frame in frames)
    foreign = [i for i, file in files if not (file.is_relative_to(_PACKAGE) or is_installed(file))]
    shown = frames[foreign[0] :] if foreign else frames[-4:]
    return "Traceback (most recent call last):\n" + "".join(traceback.format_list(shown))


# ---- The unit of work: some trials of some receivers at one point.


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


# ---- Which trials are still missing, cut into batches.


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
