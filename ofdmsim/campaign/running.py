"""Run a scenario, or what is left of it."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from ofdmsim.campaign.checkpoints import Checkpoints
from ofdmsim.campaign.cluster import cluster_workers
from ofdmsim.campaign.dispatching import Dispatcher
from ofdmsim.campaign.failures import summary
from ofdmsim.campaign.planning import Shard, find_needs
from ofdmsim.campaign.stored_trials import PlugInFiles
from ofdmsim.campaign.workers import local_workers
from ofdmsim.errors import InputError, SettingError
from ofdmsim.results import Results
from ofdmsim.scenario.loading import Scenario, load_scenario
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.replays import replays
from ofdmsim.storage.kinds import RESULT
from ofdmsim.storage.makers import inputs_of, plug_ins_of
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.outputs import require_replaceable, sole_writer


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
                batches = (b for need in needs for b in need.batches(scenario, manifest, plug_ins))
                for batch, outcome in dispatcher.run(batches):
                    with checkpoints.ledger():
                        for key, read in outcome.files.items():
                            files.note(key, read)
                    checkpoints.add(outcome.cells)
                    bar.update(min(len(batch.trials), bar.total - bar.n))
        results = Results.of(checkpoints.finish())
    files.warn_of_changes()
    if dispatcher.failures:
        ending = f"All else is saved in {path}; a new run computes only what is missing."
        raise summary(dispatcher.failures, results, ending if path else "")
    return results


def _refreshed(scenario: Scenario) -> Scenario:
    """Reload the plug-ins and channel files, which may have changed since loading."""

    def rebuilt(point: Point) -> Point:
        sections = point.settings.receivers.items()
        typed = {name: s.model_dump(mode="json", exclude_none=True) for name, s in sections}
        again = build_point(point.resolved() | {"receivers": typed}, scenario.folder)
        return replace(point, scene=again.scene, receivers_by_source=again.receivers_by_source)

    try:
        if not (plug_ins_of(scenario) or any(replays(p.scene) for p in scenario.points)):
            return scenario
        return replace(scenario, points=[rebuilt(point) for point in scenario.points])
    except SettingError as error:
        raise InputError(f"{scenario.name}: {error}") from None
