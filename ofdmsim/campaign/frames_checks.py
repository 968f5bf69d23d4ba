"""Before any computing: fit a scenario to a frames file, and find what is wrong with either."""

import warnings
from dataclasses import replace
from pathlib import Path

from ofdmsim.arrays import BoolArray, power
from ofdmsim.campaign.frames_scale import Scale, find_scale
from ofdmsim.errors import InputError, InputWarning, SettingError
from ofdmsim.records import Truth
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import build_point
from ofdmsim.storage.frames_arrays import open_frames
from ofdmsim.storage.frames_grid import common_mask
from ofdmsim.storage.frames_reader import read_views

_DATASET_OF_SECRET = {
    "gains": "'gains' and 'cfo'",
    "cfo": "'cfo'",
    "labels": "the data in 'symbols'",
    "intrusion": "the group 'interference'",
}


def fit_to_file(scenario: Scenario, frames: Path) -> tuple[Scenario, BoolArray | None]:
    """The scenario with the file's trials and pilots, and the mask that its points are built on."""
    model = scenario.points[0].model
    with open_frames(frames, scenario.points[0].scene) as files:
        count, (common, *_) = files[0].trials, [common_mask(file) for file in files]

    def rebuilt(known: BoolArray | None) -> Scenario:
        plots = [plot.model_dump() for plot in scenario.points[0].settings.plots]
        settings = (p.resolved() | {"trials": count, "plots": plots} for p in scenario.points)
        return replace(scenario, points=[build_point(s, scenario.folder, known) for s in settings])

    try:
        return rebuilt(common), common
    except SettingError as error:
        if not model.chain and common[model.waveform.known].all():
            return rebuilt(None), None  # a receiver needs the scenario's comb, and the file has it
        raise InputError(f"{frames}: with the pilots that 'known' marks: {error}") from None


def check_every_trial(scenario: Scenario, frames: Path) -> Scale:
    scene, powers = scenario.points[0].scene, []
    contradicted: list[int] = []
    with open_frames(frames, scene) as files:
        for trial in range(files[0].trials):
            views = read_views(files, range(trial, trial + 1))
            powers.append(float(power(views[0][0].received).mean()))
            for observation, truth in views:
                _require_truth(scenario, frames, truth)
                if truth.payload is not None and trial not in contradicted[-1:]:
                    differs = observation.encoded(truth.payload) != truth.labels
                    if differs[observation.data].any():
                        contradicted.append(trial)
        again = (read_views(files, range(trial, trial + 1)) for trial in range(len(powers)))
        scale = find_scale(str(frames), scene, powers, again)
    if contradicted:
        warnings.warn(
            f"{frames}: in {len(contradicted)} trial(s), first {contradicted[0]}, the data in "
            "'symbols' are not the scenario's encoding of 'payload'",
            InputWarning,
            stacklevel=3,
        )
    return scale


def _require_truth(scenario: Scenario, frames: Path, truth: Truth) -> None:
    for point in scenario.points:
        needs: dict[str, set[str]] = {name: {"gains"} for name in point.bounds}
        for name, receiver in point.receivers.items():
            secrets: set[str] = set(receiver.estimator.secrets())
            # Live paths and their delays come with the gains.
            needs[name] = {s if s in _DATASET_OF_SECRET else "gains" for s in secrets}
            if not point.scene.is_disturbed:
                needs[name].discard("intrusion")
            if receiver.data_aided:
                needs[name].add("labels")
        for name, wanted in needs.items():
            for secret in sorted(wanted):
                if getattr(truth, secret) is None:
                    raise InputError(
                        f"{frames}: '{name}' needs the truth, {_DATASET_OF_SECRET[secret]}, which "
                        "this file lacks; remove it from the scenario"
                    )
