"""Take frames out of the simulator, and run receivers on frames from anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from tqdm import tqdm

from ofdmsim.arrays import Array
from ofdmsim.campaign.workers import workers
from ofdmsim.errors import InputError
from ofdmsim.metrics.scores import Scores
from ofdmsim.pipeline import receive_and_score, score, simulate_frames
from ofdmsim.records import Observation, Truth
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.sizing import batch_size
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.storage.atomic import replacing
from ofdmsim.storage.frames_file import AXES, axis_lengths, inspect_frames, write_frames
from ofdmsim.storage.frames_reader import read_frames
from ofdmsim.storage.hdf5 import create_array, write_axes
from ofdmsim.storage.layout import Layout
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.result_file import write_results
from ofdmsim.storage.results import Results
from ofdmsim.storage.trial_table import TrialTable
from ofdmsim.streams import Streams

_DATASET_OF_SECRET = {
    "gains": "'gains' and 'cfo'",
    "cfo": "'cfo'",
    "labels": "the data in 'symbols'",
}


def generate(scenario: Scenario, path: Path) -> None:
    """Write the frames that `run` would simulate, one trial at a time."""
    point = only_signal(scenario)
    count = most_trials(point.settings.trials)

    def trials() -> Iterator[tuple[Observation, Truth]]:
        for trial in tqdm(range(count), unit="trial", desc=scenario.name):
            yield simulate_frames(point, Streams(point.seed, [trial]))

    write_frames(path, point.model, scenario.to_yaml(), count, trials())


def receive(scenario: Scenario, frames: Path, output: Path, jobs: int | None) -> Results:
    """Run every receiver on every trial of a frames file. Decisions go to the output too."""
    first = only_signal(scenario)
    count = inspect_frames(frames, first.model)
    for trial in range(count):  # a bad value anywhere is reported before any computing
        _require_truth(
            scenario, frames, read_frames(frames, first.model, range(trial, trial + 1))[1]
        )
    recounted = [
        replace(p, settings=p.settings.model_copy(update={"trials": count}))
        for p in scenario.points
    ]
    layout = Layout.of(replace(scenario, points=recounted))
    # The source is part of the settings, so that these trials never mix with simulated ones.
    source = {"frames": frames.name}
    marked = replace(layout, points=tuple(settings | source for settings in layout.points))
    keys = {(cell.point, layout.receivers[cell.receiver]): cell.key for cell in marked.cells()}
    tasks = (
        _Task(
            index, settings, scenario.folder, frames.resolve(), range(count)[start : start + size]
        )
        for index, settings in enumerate(layout.points)
        for size in [batch_size(scenario.points[index])]
        for start in range(0, count, size)
    )
    ledger = Ledger()
    with (
        replacing(output) as temporary,
        h5py.File(temporary, "w", track_order=True) as file,
        workers(jobs, None) as spread,
        tqdm(total=count * len(layout.points), unit="trial", desc=scenario.name) as bar,
    ):
        detected = _create_detected(file, layout, first, count)
        for task, scores, outputs in spread(_Task.receive, tasks):
            for name, figures in scores.items():
                key, rows = keys[task.point, name], TrialTable.of(0, 0, task.trials, figures)
                ledger.add(key, rows[~np.isin(rows.trial, ledger[key].trial)])
            for (name, part), values in outputs.items():
                trials = slice(task.trials.start, task.trials.stop)
                detected[part][task.point, layout.receivers.index(name), trials] = values
            bar.update(len(task.trials))
        results = ledger.results(marked)
        write_results(results, file)
    return results


@dataclass(frozen=True)
class _Task:
    point: int
    settings: dict[str, Any]
    folder: Path
    frames: Path
    trials: range

    def receive(self) -> tuple["_Task", dict[str, Scores], dict[tuple[str, str], Array]]:
        point = build_point(self.settings, self.folder)
        inputs = (
            *read_frames(self.frames, point.model, self.trials),
            Streams(point.seed, self.trials),
        )
        scores = {name: score(point, name, *inputs) for name in point.bounds}
        outputs = {}
        for name in point.receivers:
            estimates, scores[name] = receive_and_score(point, name, *inputs)
            for part in ("symbols", "cfo"):
                if getattr(estimates[0], part) is not None:
                    outputs[name, part] = np.concatenate([getattr(e, part) for e in estimates])
        return self, scores, outputs


def only_signal(scenario: Scenario) -> Point:
    for key, values in scenario.sweep.items():
        if len(values) > 1 and not key.startswith("receivers."):
            raise InputError(
                f"{scenario.name}: sweep.{key}: a file holds one signal; choose a value, "
                f"as with --set {key}={values[0]}"
            )
    return scenario.points[0]


def _require_truth(scenario: Scenario, frames: Path, truth: Truth) -> None:
    for point in scenario.points:
        needs: dict[str, set[str]] = {name: {"gains"} for name in point.bounds}
        for name, receiver in point.receivers.items():
            secrets: set[str] = set(receiver.estimator.secrets())
            # Live paths and their delays come with the gains.
            needs[name] = {secret if secret == "cfo" else "gains" for secret in secrets}
            needs[name] |= {"labels"} if receiver.data_aided else set()
        for name, wanted in needs.items():
            for secret in sorted(wanted):
                if getattr(truth, secret) is None:
                    raise InputError(
                        f"{frames}: '{name}' needs the truth, {_DATASET_OF_SECRET[secret]}, which "
                        "this file lacks; remove it from the scenario"
                    )


def _create_detected(file: h5py.File, layout: Layout, point: Point, trials: int) -> h5py.Group:
    group = file.create_group("detected", track_order=True)
    lengths = axis_lengths(point.model, trials) | {"point": len(layout.points)}
    axes: dict[str, Array] = {"receiver": np.array(layout.receivers, object)}
    axes |= {axis: np.arange(lengths[axis]) for axis in ("point", *AXES["symbols"], "rx")}
    axes["subcarrier"] -= lengths["subcarrier"] // 2
    scales = write_axes(group, axes)
    for part, missing in (("symbols", np.complex64(np.nan)), ("cfo", np.float64(np.nan))):
        own = [scales[axis] for axis in ("point", "receiver", *AXES[part])]
        create_array(group, part, own, missing.dtype, fillvalue=missing)
    return group
