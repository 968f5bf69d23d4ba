"""Run a scenario."""

from pathlib import Path
from typing import Any

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ofdmsim.campaign.sizing import batch_size
from ofdmsim.pipeline import simulate_batch
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import build_point
from ofdmsim.storage.atomic import require_writable
from ofdmsim.storage.result_file import save_results
from ofdmsim.storage.results import Results, axis_labels
from ofdmsim.storage.trial_table import TrialTable


def run(
    scenario: Scenario,
    output: str | Path | None = None,
    *,
    jobs: int | None = None,
    progress: bool = False,
) -> Results:
    """Simulate every point on `jobs` processes (default: all cores), and save to `output`."""
    if output is not None:
        require_writable(Path(output))
    batches = []
    for index, point in enumerate(scenario.points):
        trials, size, data = range(point.settings.trials), batch_size(point), point.resolved()
        batches += [(index, data, trials[start : start + size]) for start in trials[::size]]

    workers = min(jobs or joblib.cpu_count(), len(batches))
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    tables = []
    total = sum(len(trials) for *_, trials in batches)
    with tqdm(total=total, unit="trial", desc=scenario.name, disable=not progress) as bar:
        for table in parallel(joblib.delayed(_work)(*batch, scenario.folder) for batch in batches):
            tables.append(table)
            bar.update(len(set(table.trial)))

    sweep = {key: axis_labels(values) for key, values in scenario.sweep.items()}
    names = tuple(scenario.points[0].names)
    results = Results(scenario.name, scenario.to_yaml(), sweep, names, TrialTable.join(tables))
    if output is not None:
        save_results(results, Path(output))
    return results


def _work(index: int, data: dict[str, Any], trials: range, folder: Path) -> TrialTable:
    """Plain data goes to the worker, which builds the point again and so imports its plug-ins."""
    point = build_point(data, folder)
    with threadpool_limits(1):
        scores = simulate_batch(point, trials, point.names)
    return TrialTable.join(
        [TrialTable.of(index, place, trials, scores[name]) for place, name in enumerate(scores)]
    )
