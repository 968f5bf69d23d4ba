"""Batches, the units of work: which trials are missing, how they are sent out, and failures.

No trial's result depends on its batch. So batches are free to follow the measured time: a slow
point gets small ones, which are saved often and spread over the workers.
"""

import hashlib
import json
import time
import traceback
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from ofdmsim.campaign.pipeline import Shared
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.campaign.workers import Recipe, Unfinished, Workers
from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.numerics.arrays import Array, IntArray, RealArray
from ofdmsim.receiver.interface import DivergenceError, require_bounded
from ofdmsim.receiver.plug_ins import Files, files_of, is_installed
from ofdmsim.receiver.scoring import METRICS
from ofdmsim.results.metrics import Scores
from ofdmsim.results.provenance import ROLES, Cell, Manifest
from ofdmsim.results.screening import LONGEST_PART, Part, Parts, Span
from ofdmsim.results.trials import Averages, Ledger, TrialTable
from ofdmsim.scenario.memory import record_bytes
from ofdmsim.scenario.point import Point, batch_size
from ofdmsim.scenario.ranking import ranking_of
from ofdmsim.scenario.scenes import replays

BATCH_SECONDS = 10.0  # the most, unless one trial takes longer
_BUNDLE_SECONDS = 2.0  # longer ones would save little, and leave workers idle at the end
_LEAST_TRIALS = 2  # with which a kind of work is first timed
_ALONE_AFTER = 2  # losses of a batch
_LARGEST_ERROR = 1e30
_PACKAGE = Path(__file__).parents[1]

Outputs = dict[tuple[str, str], Array]  # by receiver and part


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
    """Trials that the same receivers lack at one point; or channels to screen for one cell."""

    point: int
    cells: list[Cell]
    trials: IntArray
    spans: Sequence[Span] = ()


def find_needs(
    manifest: Manifest, ledger: Ledger, shard: Shard, wanted: Callable[[str, str], bool]
) -> list[Need]:
    """All that can be computed before a stopping rule has to be asked again.

    `wanted` tells, from a receiver's label and a cell's key, whether to go on with that cell.
    """
    needs: dict[tuple[int, bytes], Need] = {}
    planned: dict[str, IntArray] = {}
    to_screen: dict[str, tuple[Cell, dict[tuple[int, int], Span]]] = {}
    for group, cell, verdict in ledger.verdicts(manifest):
        if not verdict.trials or not wanted(manifest.receivers[cell.receiver], cell.key):
            continue
        if group.number is None:
            own: IntArray = np.arange(shard.index, verdict.trials, shard.count)
        elif group.number % shard.count == shard.index:
            spans, own = ledger.wanted(group, cell, verdict.trials)
            for span in spans:  # the one with the fewest edges lists the most
                chosen = to_screen.setdefault(cell.screening, (cell, {}))[1]
                chosen[span[:2]] = min(span, chosen.get(span[:2], span))
        else:
            continue
        missing = np.setdiff1d(own, ledger[cell.key].trial, True)
        if cell.key in planned:
            missing = np.setdiff1d(missing, planned[cell.key], True)
        planned[cell.key] = np.append(planned.get(cell.key, missing[:0]), missing)
        if len(missing):
            same = needs.setdefault(
                (cell.point, hashlib.sha256(missing.data).digest()), Need(cell.point, [], missing)
            )
            same.cells.append(cell)
    screens = (Need(c.point, [c], np.arange(0), sorted(s.values())) for c, s in to_screen.values())
    return [*screens, *needs.values()]


@dataclass(frozen=True)
class Outcome:
    cells: dict[str, TrialTable] = field(default_factory=dict)  # by the ledger's key
    failures: list["Failure"] = field(default_factory=list)
    outputs: Outputs = field(default_factory=dict)
    files: dict[str, Files] = field(default_factory=dict)  # by key: what its plug-ins read
    seconds: float = 0.0  # that it took, if nothing failed
    screened: dict[str, Parts] = field(default_factory=dict)  # by the screening's key


@dataclass(frozen=True)
class Batch:
    """Some trials of some receivers at one point."""

    point: int
    recipe: Recipe
    keys: dict[str, str]  # the ledger's key for each receiver to run
    trials: Sequence[int] = ()
    digests: Sequence[str] = ()  # of the run's channel files

    def only(self, *names: str) -> Self:
        return replace(self, keys={name: self.keys[name] for name in names})

    def simulate(self, shared: Shared | None = None) -> Outcome:
        """If the batch fails, each receiver is rerun alone, so that only the faulty one is lost."""
        with self.recipe.prepared():
            start, point = time.perf_counter(), self.recipe.build()
            try:
                scores, outputs = self._compute(point, shared)
                for name, own in scores.items():
                    _require_sane(own, name in point.receivers)
            except (Exception, SystemExit) as error:
                self._require_same_files(point)
                if len(self.keys) == 1:
                    (name,) = self.keys
                    return Outcome({}, [Failure.of(error, name, self.point, self.trials)])
            else:
                self._require_same_files(point)
                cells = {self.keys[n]: TrialTable.of(self.trials, s) for n, s in scores.items()}
                return Outcome(cells, [], outputs, self._files_read(), time.perf_counter() - start)
        alone = [self.only(name).simulate(shared) for name in self.keys]
        return Outcome(
            {key: rows for one in alone for key, rows in one.cells.items()},
            [failure for one in alone for failure in one.failures],
            {key: values for one in alone for key, values in one.outputs.items()},
            {key: files for one in alone for key, files in one.files.items()},
        )

    def _compute(self, point: Point, shared: Shared | None) -> tuple[dict[str, Scores], Outputs]:
        return simulate_batch(point, self.trials, self.keys, shared), {}

    def _files_read(self) -> dict[str, Files]:
        files, plug_ins = {}, self.recipe.plug_ins
        for name, key in self.keys.items():
            settings = self.recipe.settings["receivers"].get(name, {})
            used = [plug_ins[method] for r in ROLES if (method := settings.get(r)) in plug_ins]
            if modules := [module for parcel in used for module in parcel.modules]:
                files[key] = files_of(modules, settings, self.recipe.folder)
        return files

    def _require_same_files(self, point: Point) -> None:
        for replay, digest in zip(replays(point.scene).values(), self.digests, strict=False):
            path = replay.file.path
            if not path.is_file() or digest_of(path) != digest:
                raise InputError(
                    f"{path}: is not the file that this run began with; it was changed meanwhile, "
                    "or a worker has another"
                )


@dataclass(frozen=True)
class Screen(Batch):
    """Channels to rank for one receiver, whose key is that of the screening that all share."""

    spans: Sequence[Span] = ()

    def cut(self) -> Iterator["Bundle"]:
        first = 0
        for stop, span in enumerate(self.spans, start=1):
            if stop == len(self.spans) or span.stop - self.spans[first].start >= LONGEST_PART:
                trials = range(self.spans[first].start, span.stop)
                yield Bundle([replace(self, trials=trials, spans=self.spans[first:stop])])
                first = stop

    def simulate(self, shared: Shared | None = None) -> Outcome:
        (key,), start = self.keys.values(), time.perf_counter()
        with self.recipe.prepared():
            rank = _ranking(self.recipe, json.loads(key)["receiver"])
            parts = {span[:2]: Part.of(span, rank(range(*span[:2]))) for span in self.spans}
            if self.digests:
                self._require_same_files(self.recipe.build())
        return Outcome(seconds=time.perf_counter() - start, screened={key: parts})


@lru_cache(maxsize=64)
def _ranking(recipe: Recipe, metric: str) -> Callable[[range], RealArray]:
    return ranking_of(recipe.build(), metric, recipe.folder)


@dataclass(frozen=True)
class Bundle:
    """What a worker is sent: batches whose points have the same signal, as the SNRs of a sweep."""

    batches: Sequence[Batch]

    def simulate(self) -> list[Outcome]:
        shared: Shared | None = {} if len(self.batches) > 1 else None
        return [batch.simulate(shared) for batch in self.batches]


Work = tuple[Batch, Point, IntArray]  # a batch without trials, its point, and the trials to run


class Dispatcher:
    """Cuts work into batches, sends them to the workers, and isolates a receiver that kills those.

    A worker that dies also loses batches that did not cause its death. So a lost batch is sent
    again, split into one batch for each receiver. If one of those is lost too, it becomes a
    suspect, and runs while nothing else does. Only if its worker dies even then is the receiver
    given up.
    """

    def __init__(self, workers: Workers) -> None:
        self.failures: list[Failure] = []
        self._workers = workers
        self._failed_keys: set[str] = set()
        self._deadly: set[str] = set()
        # The seconds of a trial, as last measured: by point and receivers, and by kind of work.
        self._seconds: dict[Hashable, float] = {}
        self._kinds: dict[Hashable, str] = {}

    def wants(self, name: str, key: str) -> bool:
        """A receiver that raises is dropped at that point; one that kills a worker, everywhere."""
        return key not in self._failed_keys and name not in self._deadly

    def cut(self, parts: Iterable[Work]) -> Iterator[Bundle]:
        """The trials in bundles, each sized when it is asked for, by the times measured so far.

        Until a point has been timed, another of its kind stands in for it, since small batches are
        wasteful. Two trials of each new kind go first, so that its time is soon known.
        """
        groups: dict[tuple[str, str], list[Work]] = {}
        for whole, point, trials in parts:
            kind = self._kind(whole, point)
            groups.setdefault((kind, point.signal), []).append((whole, point, trials))
        cutters = [(kind, self._cut(group)) for (kind, _), group in groups.items()]
        kinds = set(self._seconds)
        for kind, cutter in cutters:
            if kind not in kinds:
                kinds.add(kind)
                yield from islice(cutter, 1)
        for _, cutter in cutters:
            yield from cutter

    def _cut(self, group: list[Work]) -> Iterator[Bundle]:
        """The first trials at all the points of a group, then the next ones, and so on."""
        largest = min(batch_size(point) for _, point, _ in (group[0], group[-1]))
        while group := [
            (b, p, trials) for b, p, trials in group if len(trials) and self._wanted(b)
        ]:
            times = [self._time(whole, point) for whole, point, _ in group]
            timed = len(group) if all(times) else 1
            size = _paced(largest, max(times)) if all(times) else min(largest, _LEAST_TRIALS)
            last = np.unique(np.concatenate([t[:size] for _, _, t in group[:timed]]))[:size][-1]
            batches, seconds = [], 0.0
            for index, (whole, point, trials) in enumerate(group[:timed]):
                if count := int(np.searchsorted(trials, last, side="right")):
                    batches.append(replace(whole, trials=trials[:count].tolist()))
                    group[index] = whole, point, trials[count:]
                    seconds += count * times[index]
                if batches and (seconds >= _BUNDLE_SECONDS or index == timed - 1):
                    yield Bundle(batches)
                    batches, seconds = [], 0.0

    def _time(self, whole: Batch, point: Point) -> float:
        """The seconds of a trial, or 0 if they are not known yet."""
        whole = whole.only(*self._wanted(whole))
        own = self._seconds.get((whole.point, *whole.keys))
        return own or self._seconds.get(self._kind(whole, point), 0.0)

    def _kind(self, batch: Batch, point: Point) -> str:
        """Equal for work with the same receivers, and the same memory to within a factor of two."""
        if (own := (batch.point, *batch.keys)) not in self._kinds:
            receivers = [batch.recipe.settings["receivers"].get(name, name) for name in batch.keys]
            self._kinds[own] = repr([int(record_bytes(point.scene)).bit_length(), receivers])
        return self._kinds[own]

    def run(self, bundles: Iterable[Bundle]) -> Iterator[tuple[Batch, Outcome]]:
        """Yield the outcomes as they come."""
        fresh = ((bundle.batches, 0) for bundle in bundles)
        again: deque[tuple[Sequence[Batch], int]] = deque()  # each with the times that it was lost
        suspects: deque[Sequence[Batch]] = deque()
        running: dict[object, tuple[Sequence[Batch], int]] = {}

        def submit(batches: Sequence[Batch], losses: int) -> None:
            if batches := [one.only(*names) for one in batches if (names := self._wanted(one))]:
                running[self._workers.submit(Bundle(batches))] = (batches, losses)

        while True:
            while suspects and not running:
                submit(suspects.popleft(), _ALONE_AFTER)
            one_alone = any(losses == _ALONE_AFTER for _, losses in running.values())
            while not (suspects or one_alone) and len(running) < self._workers.window():
                if not (following := again.popleft() if again else next(fresh, None)):
                    break
                submit(*following)
            if not running:
                return
            for ticket, outcomes in self._workers.collect():
                batches, losses = running.pop(ticket)
                if not isinstance(outcomes, Unfinished):
                    for batch, outcome in zip(batches, outcomes, strict=True):
                        self._note(batch, outcome)
                        yield batch, outcome
                elif outcomes is Unfinished.RETURNED and losses < _ALONE_AFTER:
                    (again.appendleft if losses else again.append)((batches, losses))
                elif losses == 0:
                    again.extendleft(([one.only(name)], 1) for one in batches for name in one.keys)
                elif outcomes is Unfinished.RETURNED or losses < _ALONE_AFTER:
                    suspects.append(batches)
                else:
                    (batch,) = batches
                    (name,) = batch.keys
                    self.failures.append(Failure.of_death(name, batch.point, batch.trials))
                    self._deadly.add(name)
                    again.extend((suspect, 1) for suspect in suspects)
                    suspects.clear()

    def _wanted(self, batch: Batch) -> list[str]:
        return [name for name, key in batch.keys.items() if self.wants(name, key)]

    def _note(self, batch: Batch, outcome: Outcome) -> None:
        self.failures += outcome.failures
        self._failed_keys |= {batch.keys[failure.receiver] for failure in outcome.failures}
        if not (outcome.failures or outcome.screened):
            own, seconds = (batch.point, *batch.keys), outcome.seconds / len(batch.trials)
            self._seconds[own] = self._seconds[self._kinds.get(own, own)] = seconds


def _paced(largest: int, seconds_per_trial: float) -> int:
    return max(1, int(min(largest, BATCH_SECONDS / max(seconds_per_trial, 1e-9))))


def time_a_trial(work: Batch, largest: int) -> float:
    """The seconds of a trial, in a batch such as a run would come to: of at most `largest`."""

    def timed(count: int) -> float:
        outcome = replace(work, trials=range(count)).simulate()
        for failure in outcome.failures:
            said = f"receiver '{failure.receiver}' failed: {failure.cause}; {failure.remedy}."
            raise ReceiverError(failure.traceback + said, failure.misuse)
        return outcome.seconds / count

    timed(1)  # which also loads or compiles the kernels
    alone = timed(1)
    return alone if (count := _paced(largest, alone)) == 1 else timed(count)


@dataclass(frozen=True)
class Failure:
    """Of one receiver, in some trials. The other receivers go on."""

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


def _require_sane(scores: Scores, has_channel: bool) -> None:
    """Refuse diverged scores. NaN means "does not apply", except in a receiver's `mse_channel`."""
    for name in (name for name in METRICS if name in scores):
        values = scores[name].values
        applies = values if has_channel and name == "mse_channel" else values[~np.isnan(values)]
        require_bounded("it", name, applies, _LARGEST_ERROR)


def summary(failures: Sequence[Failure], results: Averages, ending: str) -> ReceiverError:
    """One line for each receiver, about its first failure, after that failure's traceback."""
    text = ""
    for name in results.receivers:
        if own := [failure for failure in failures if failure.receiver == name]:
            first = min(own, key=lambda f: (not f.deadly, f.point, f.trials[0]))
            others = len({failure.point for failure in own}) - 1
            also = f" (and at {others} more point{'s' * (others > 1)})" if others else ""
            place = ", ".join([*_settings(results.sweep, first.point), _trials(first.trials)])
            text += first.traceback
            text += f"receiver '{name}' failed at {place}{also}: {first.cause}; {first.remedy}.\n"
    misuse = all(failure.misuse for failure in failures)
    return ReceiverError(f"{text}{ending}".strip(), misuse, results)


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
