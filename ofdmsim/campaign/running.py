"""Run a scenario, or what is left of it, and keep its output file up to date however it ends.

A run asks the stopping rules what is missing, computes that, and asks again. Stored trials are
found by their keys, which hold the settings and the revisions of the code. A key lacks the files
that a plug-in reads, which are known only once it has run: `PlugInFiles` follows those.
"""

import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ofdmsim.campaign.batches import (
    Batch,
    Bundle,
    Dispatcher,
    Need,
    Outcome,
    Screen,
    Shard,
    Work,
    find_needs,
    summary,
)
from ofdmsim.campaign.cluster import cluster_workers
from ofdmsim.campaign.workers import Recipe, local_workers
from ofdmsim.errors import InputError, InputWarning, SettingError
from ofdmsim.receiver.plug_ins import Files, named_files, state_of
from ofdmsim.results.api import Results
from ofdmsim.results.outputs import (
    RESULT,
    has_contents,
    is_stream,
    require_replaceable,
    sole_writer,
)
from ofdmsim.results.provenance import ROLES, Manifest, inputs_of, plug_ins_of
from ofdmsim.results.result_file import holds_more, merge_results, read_stored, save_results
from ofdmsim.results.trials import Averages, Ledger
from ofdmsim.scenario.loading import Scenario, load_scenario
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.scenes import file_digests, replays

_SET_ASIDE = "files_read"  # in the key of trials that were made from other files than today's
_SPOILT = "after_a_plug_in"
INTERVAL_SECONDS = 10.0
_BRIEF_SECONDS = 0.2  # slower saves are spaced further apart, to take at most 2% of the run
_MOST_INTERVALS = 60  # one save that stalls must not put the next off for hours


def run(
    scenario: Scenario | str | Path,
    output: str | Path | None = None,
    *,
    jobs: int | None = None,
    force: bool = False,
    shard: tuple[int, int] = (0, 1),
    scheduler: str | Path | None = None,
    progress: bool = False,
) -> Results:
    """Simulate a scenario on `jobs` processes (default: all cores), or on a Dask `scheduler`.

    With `output`, work is saved there as it finishes, and what the file already holds is not
    computed again unless `force` discards it. `shard` is (index, count). None of these arguments
    changes a figure.

    If a receiver fails, the others are finished and saved, and then `ReceiverError` is raised.
    """
    scenario = _refreshed(scenario) if isinstance(scenario, Scenario) else load_scenario(scenario)
    part, path = Shard(*shard), None if output is None else Path(output)
    if path:
        require_replaceable(path, RESULT, force, inputs_of(scenario))
    plug_ins = plug_ins_of(scenario)
    manifest = Manifest.of(scenario, part.count, plug_ins)
    with ExitStack() as stack:
        confirm = stack.enter_context(sole_writer(path)) if path else lambda: None
        checkpoints = Checkpoints(manifest, path, force, confirm)
        workers = cluster_workers(scheduler) if scheduler else local_workers(jobs, bool(plug_ins))
        dispatcher, bar = Dispatcher(stack.enter_context(workers)), None
        with checkpoints.ledger() as ledger:
            files = PlugInFiles(manifest, ledger, scenario.folder)
            files.set_aside(path)

        recipes = [Recipe(settings, scenario.folder, plug_ins) for settings in manifest.points]

        def work(need: Need) -> Work:
            point, recipe = scenario.points[need.point], recipes[need.point]
            keys = {manifest.receivers[cell.receiver]: cell.key for cell in need.cells}
            whole = Batch(need.point, recipe, keys, digests=file_digests(point.scene))
            return whole, point, need.trials

        ranked_at: dict[str, int] = {}  # one point for each screening, whose set-up workers keep

        def screens(need: Need) -> Iterator[Bundle]:
            (cell,) = need.cells
            at = ranked_at.setdefault(cell.screening, need.point)
            keys = {manifest.receivers[cell.receiver]: cell.screening}
            digests = file_digests(scenario.points[at].scene)
            return Screen(at, recipes[at], keys, digests=digests, spans=need.spans).cut()

        screened = 0
        with checkpoints.running():
            while True:
                with checkpoints.ledger() as ledger:
                    needs = find_needs(manifest, ledger, part, dispatcher.wants)
                if not needs:
                    break
                total = sum(len(need.trials) for need in needs)
                if bar is None:
                    bar = tqdm(total=total, unit="trial", desc=scenario.name, disable=not progress)
                    stack.enter_context(bar)
                bar.total = bar.n + total
                receiving = dispatcher.cut(work(need) for need in needs if not need.spans)
                bundles = chain(*(screens(need) for need in needs if need.spans), receiving)
                for batch, outcome in dispatcher.run(bundles):
                    with checkpoints.ledger():
                        for key, read in outcome.files.items():
                            files.note(key, read)
                    checkpoints.add(outcome)
                    if outcome.screened:
                        screened += sum(b - a for own in outcome.screened.values() for a, b in own)
                        bar.set_postfix_str(f"{screened:,} screened", refresh=False)
                    bar.update(0 if outcome.screened else min(len(batch.trials), bar.total - bar.n))
        results = Results.of(checkpoints.finish())
    files.warn_of_changes()
    if dispatcher.failures:
        ending = f"All else is saved in {path}; a new run computes only what is missing."
        raise summary(dispatcher.failures, results, ending if path else "")
    return results


def merge(
    results: Sequence[str | Path], output: str | Path | None = None, *, force: bool = False
) -> Results:
    """Join the shards of one scenario. It warns of any that are missing or unfinished."""
    if isinstance(results, str | Path) or not (paths := [Path(one) for one in results]):
        raise InputError("merge takes a list of result files")
    merged, missing = merge_results(paths)
    if output is not None:
        require_replaceable(path := Path(output), RESULT, force, paths, merged._manifest.digests)
        with sole_writer(path):
            if not force and holds_more(path, merged):
                raise InputError(
                    f"{path}: holds trials that these files lack; --force discards them"
                )
            save_results(merged, path)
    if missing:
        shards = ", ".join(f"{index}/{merged._manifest.shards}" for index in missing)
        warnings.warn(f"missing or unfinished shards: {shards}", InputWarning, stacklevel=2)
    return Results.of(merged)


def _refreshed(scenario: Scenario) -> Scenario:
    """Reload the plug-ins and channel files, which may have changed since loading."""

    def rebuilt(point: Point) -> Point:
        sections = point.settings.receivers.items()
        typed = {name: s.model_dump(mode="json", exclude_none=True) for name, s in sections}
        again = build_point(point.resolved() | {"receivers": typed}, scenario.folder)
        return replace(point, scene=again.scene, receivers_by_source=again.receivers_by_source)

    try:
        if not (plug_ins_of(scenario) or any(replays(p.scene) for p in scenario.built)):
            return scenario
        return replace(scenario, points=scenario.points.rebuilt(rebuilt))
    except SettingError as error:
        raise InputError(f"{scenario.name}: {error}") from None


# ---- Checkpoints.


class Checkpoints:
    """A thread saves new work every few seconds, however long the next batch takes."""

    def __init__(
        self, manifest: Manifest, path: Path | None, force: bool, confirm: Callable[[], None]
    ) -> None:
        """`confirm` raises if the file is no longer this run's to write."""
        start = time.monotonic()
        self._ledger = _resume(path, manifest, force) if path else Ledger()
        self._seconds = time.monotonic() - start  # the estimated duration of a save
        self._manifest, self._path, self._confirm = manifest, path, confirm
        self._lock, self._over = threading.Lock(), threading.Event()
        self._unsaved = False
        self._failure: Exception | None = None

    def add(self, outcome: Outcome) -> None:
        """Add finished trials. Raises if the last checkpoint failed, so no more work is wasted."""
        with self._lock:
            self._unsaved = True
            for key, rows in outcome.cells.items():
                self._ledger.add(key, rows)
            for key, parts in outcome.screened.items():
                self._ledger.screening(key).add(parts)
        if self._failure:
            raise self._failure

    @contextmanager
    def ledger(self) -> Iterator[Ledger]:
        with self._lock:
            yield self._ledger

    def save(self) -> Averages:
        """Blocks `add` while it writes; a copy to write from would double the memory."""
        with self._lock:
            start, results = time.monotonic(), self._ledger.results(self._manifest)
            if self._path:
                self._confirm()
                try:
                    save_results(results, self._path)
                except OSError as error:
                    if not self._path.is_file():
                        raise
                    raise OSError(f"{error}; the last checkpoint stands") from error
            self._unsaved, self._seconds = False, time.monotonic() - start
        return results

    def interval(self) -> float:
        """The seconds from one save to the next."""
        return INTERVAL_SECONDS * min(max(1, self._seconds / _BRIEF_SECONDS), _MOST_INTERVALS)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Save now and then, and once more if the body fails or is interrupted."""
        thread = threading.Thread(target=self._keep_saving, daemon=True)
        if self._path and not is_stream(self._path):  # which takes only the last
            thread.start()
        try:
            with _handling_signals(signal.default_int_handler):
                yield
        except BaseException:
            with _handling_signals(signal.SIG_IGN):
                self._stop(thread)
                if self._path and self._unsaved:
                    self.save()
            raise
        self._stop(thread)

    def finish(self) -> Averages:
        with _handling_signals(signal.SIG_IGN):
            return self.save()

    def _stop(self, thread: threading.Thread) -> None:
        self._over.set()
        if thread.is_alive():
            thread.join()

    def _keep_saving(self) -> None:
        try:
            while not self._over.wait(self.interval()):
                if self._unsaved:
                    self.save()
        except Exception as error:
            self._failure = error


@contextmanager
def _handling_signals(handler: "signal._HANDLER") -> Iterator[None]:
    """Treat Ctrl-C and SIGTERM alike. Only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


# ---- Which stored trials still hold.


def _resume(path: Path, manifest: Manifest, force: bool) -> Ledger:
    """The trials already in `path`."""
    if force or not has_contents(path):
        return Ledger()
    stored = read_stored(path)
    if change := manifest.changed_model(stored._manifest):
        raise InputError(
            f"{path}: holds results of another model: {change}; choose another output with -o, "
            "or discard them with --force"
        )
    ledger = Ledger.of(stored)
    spoilt = [n for n in _set_aside_spoilt(stored._manifest, ledger) if n in manifest.receivers]
    changes = dict.fromkeys(spoilt, "a release in which a plug-in could edit their samples")
    for name, change in (changes | manifest.set_aside(stored._manifest)).items():
        warnings.warn(
            f"{path}: the trials of '{name}' were made by {change}; they are computed again, and "
            "the old ones stay in the file, unused",
            InputWarning,
            stacklevel=4,
        )
    return ledger


def _set_aside_spoilt(stored: Manifest, ledger: Ledger) -> list[str]:
    """Set aside the receivers that ran after a plug-in up to release 0.3, and name them.

    They got the same arrays as it did, and it may have edited those.
    """
    plug_ins = [cell.receiver for cell in stored.cells() if _plug_in_settings(cell.key)]
    if stored.files or not plug_ins:
        return []
    cells = [cell for cell in stored.cells() if cell.receiver > min(plug_ins)]
    cells = [cell for cell in cells if cell.receiver not in plug_ins and cell.key in ledger]
    for key in {cell.key for cell in cells}:
        ledger.move(key, json.dumps(json.loads(key) | {_SPOILT: True}, sort_keys=True))
    return list(dict.fromkeys(stored.receivers[cell.receiver] for cell in cells))


class PlugInFiles:
    """Keeps each plug-in's trials with the files that they were made from."""

    def __init__(self, manifest: Manifest, ledger: Ledger, folder: Path) -> None:
        self._manifest, self._ledger, self._folder = manifest, ledger, folder
        self._named: dict[str, dict[str, set[str]]] = {}  # by key, then by option
        self._of_any: dict[str, set[str]] = {}  # by option
        for key in {*ledger, *(cell.key for cell in manifest.cells())}:
            if settings := _plug_in_settings(key):
                self._named[key] = {}
                for option, paths in named_files(settings, folder).items():
                    self._named[key][option] = {os.path.relpath(path, folder) for path in paths}
                    self._of_any.setdefault(option, set()).update(self._named[key][option])

    def set_aside(self, output: Path | None) -> None:
        """Trials of other files stay in the ledger, and return if those files do."""
        self._warn(f"{output}: ", "they are computed again, and the old ones stay in the file")
        changes = {key: self._change(key) for key in self._ledger if key in self._named}
        for key in sorted(changes, key=lambda key: not changes[key]):  # first make room
            settings = json.loads(key)
            settings.pop(_SET_ASIDE, None)
            if changes[key]:
                settings[_SET_ASIDE] = self._ledger.files.get(key, "unrecorded")
            self._ledger.move(key, json.dumps(settings, sort_keys=True))

    def note(self, key: str, files: Files) -> None:
        """Receivers of one class share its module, but not the files that their options name."""
        named = self._named[key]
        others = set().union(*(self._of_any[option] for option in named))
        others = others.difference(*named.values())
        self._ledger.note(key, {path: files[path] for path in files.keys() - others})

    def warn_of_changes(self) -> None:
        self._warn("", "run again to compute them from the present one")

    def _warn(self, prefix: str, remedy: str) -> None:
        cells = (cell for cell in self._manifest.cells() if cell.key in self._named)
        changes = {
            self._manifest.receivers[cell.receiver]: change
            for cell in cells
            if cell.key in self._ledger and (change := self._change(cell.key))
        }
        for name, change in changes.items():
            said = f"{prefix}the trials of '{name}' were made from {change}; {remedy}"
            warnings.warn(said, InputWarning, stacklevel=4)

    def _change(self, key: str) -> str | None:
        if (files := self._ledger.files.get(key)) is None:
            return "files that were not recorded, if the plug-in reads any"
        changed = [p for p, was in files.items() if was and was != state_of(self._folder / p)]
        changed += sorted(set().union(*self._named[key].values()) - files.keys())
        return f"another {Path(changed[0]).name}" if changed else None


def _plug_in_settings(key: str) -> dict[str, Any] | None:
    settings = json.loads(key)["receiver"]
    is_plug_in = isinstance(settings, dict) and any(":" in settings[role] for role in ROLES)
    return settings if is_plug_in else None
