"""Write simulated frames to a file, and run receivers on the frames in a file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from tqdm import tqdm

from ofdmsim.arrays import BoolArray
from ofdmsim.campaign.batches import Batch, Outputs
from ofdmsim.campaign.dispatching import Dispatcher
from ofdmsim.campaign.failures import summary
from ofdmsim.campaign.frames_checks import check_every_trial, fit_to_file
from ofdmsim.campaign.frames_scale import Scale
from ofdmsim.campaign.workers import local_workers
from ofdmsim.errors import InputError
from ofdmsim.metrics.scores import Scores
from ofdmsim.pipeline import Views, receive_and_score, score_bound, simulate_views, with_units
from ofdmsim.results import Results
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.sizing import batch_size
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.storage.frames_arrays import open_frames
from ofdmsim.storage.frames_file import AXES, axis_labels, axis_lengths, group_of, write_frames
from ofdmsim.storage.frames_reader import read_views
from ofdmsim.storage.hdf5 import create_array, write_axes, writing
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.makers import plug_ins_of
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.result_file import write_results
from ofdmsim.streams import Streams

# Each part of an estimate that is written: its axes, and the fill value where a receiver has none.
_DETECTED: dict[str, tuple[tuple[str, ...], np.generic]] = {
    "symbols": (AXES["symbols"], np.complex64(np.nan)),
    "cfo": (AXES["cfo"], np.float64(np.nan)),
    "payload": (AXES["payload"], np.uint8(0)),
    "crc_ok": (AXES["payload"][:2], np.uint8(0)),
}


def generate(scenario: Scenario, path: Path, *, gains: bool = True) -> None:
    """Write the frames that `run` would simulate, one trial at a time."""
    point = only_signal(scenario)
    count = most_trials(point.settings.trials)

    def trials() -> Iterator[Views]:
        for trial in tqdm(range(count), unit="trial", desc=scenario.name):
            views = simulate_views(point, Streams(point.seed, [trial]))
            yield [
                (observation, truth if gains else replace(truth, gains=None, intrusion=None))
                for observation, truth in views
            ]

    write_frames(path, point.scene, scenario.to_yaml(), count, trials())


def receive(scenario: Scenario, frames: Path, output: Path, jobs: int | None) -> Results:
    """Run every receiver on every trial of a frames file. Decisions go to the output too."""
    only_signal(scenario)
    fitted, known = fit_to_file(scenario, frames)
    scale = check_every_trial(fitted, frames)
    plug_ins, count = plug_ins_of(fitted), most_trials(fitted.points[0].settings.trials)
    manifest = Manifest.of(fitted, 1, plug_ins)
    # The source is part of the settings, so that these trials never mix with simulated ones.
    marked = replace(manifest, points=tuple(s | {"frames": frames.name} for s in manifest.points))
    keys: list[dict[str, str]] = [{} for _ in manifest.points]
    for cell in marked.cells():
        keys[cell.point][manifest.receivers[cell.receiver]] = cell.key

    def batches() -> Iterator[Batch]:
        folder, path = scenario.folder, frames.resolve()
        for index, settings in enumerate(manifest.points):
            size = batch_size(fitted.points[index])
            for start in range(0, count, size):
                own = range(start, min(start + size, count))
                yield _FramesBatch(
                    index, settings, folder, plug_ins, keys[index], own, path, known, scale
                )

    ledger, total = Ledger(), count * len(manifest.points)
    with (
        writing(output) as (file, check_written),
        local_workers(jobs, bool(plug_ins)) as workers,
        tqdm(total=total, unit="trial", desc=scenario.name) as bar,
    ):
        dispatcher = Dispatcher(workers)
        detected = _create_detected(file, manifest, fitted.points[0], count)
        detected.attrs["scale"] = scale.samples
        for batch, outcome in dispatcher.run(batches()):
            for key, rows in outcome.cells.items():
                ledger.add(key, rows)
            for (name, part), values in outcome.outputs.items():
                trials = slice(batch.trials[0], batch.trials[-1] + 1)
                place = (batch.point, manifest.receivers.index(name), trials)
                detected[part][place] = values.astype(detected[part].dtype, copy=False)
            check_written()
            bar.update(min(len(batch.trials), total - bar.n))
        results = Results.of(ledger.results(marked))
        if dispatcher.failures and not results["trials"].any():
            raise summary(dispatcher.failures, results, "")
        write_results(results, file)
    if dispatcher.failures:
        raise summary(dispatcher.failures, results, f"All else is saved in {output}.")
    return results


@dataclass(frozen=True)
class _FramesBatch(Batch):
    frames: Path
    known: BoolArray | None
    scale: Scale

    def _build(self) -> Point:
        return build_point(self.settings, self.folder, self.known)

    def _compute(self, point: Point) -> tuple[dict[str, Scores], Outputs]:
        with open_frames(self.frames, point.scene) as files:
            views = read_views(files, range(self.trials[0], self.trials[-1] + 1))
        views = self.scale.removed(views)
        scores, outputs, streams = {}, {}, Streams(point.seed, self.trials)
        for name in self.keys:
            if name in point.bounds:
                scores[name] = score_bound(point, name, views)
                continue
            estimates, scores[name] = receive_and_score(point, name, views, streams)
            for label, own in zip(point.scene.sources, zip(*estimates, strict=True), strict=True):
                for part in (part for part in _DETECTED if getattr(own[0], part) is not None):
                    values = np.concatenate([getattr(estimate, part) for estimate in own])
                    outputs[name, f"{group_of(label)}/{part}"] = values
        return with_units(point, self.trials, scores), outputs


def only_signal(scenario: Scenario) -> Point:
    """The first point, if all points share its signal and differ only in their receivers."""
    for key, values in scenario.sweep.items():
        if len(values) > 1 and not key.startswith("receivers."):
            raise InputError(
                f"{scenario.name}: sweep.{key}: a file holds one signal; choose a value, "
                f"as with --set {key}={values[0]}"
            )
    return scenario.points[0]


def _create_detected(file: h5py.File, manifest: Manifest, point: Point, trials: int) -> h5py.Group:
    detected = file.create_group("detected", track_order=True)
    for label, source in point.scene.sources.items():
        group = detected.create_group(group_of(label), track_order=True) if label else detected
        lengths = {"point": len(manifest.points)} | axis_lengths(source, trials)
        axes = axis_labels({a: n for a, n in lengths.items() if a not in ("path", "sample")})
        scales = write_axes(group, {"receiver": np.array(manifest.receivers, object)} | axes)
        for part, (own, missing) in _DETECTED.items():
            if set(own) <= set(scales):
                dims = [scales[axis] for axis in ("point", "receiver", *own)]
                create_array(group, part, dims, missing.dtype, fillvalue=missing)
    return detected
