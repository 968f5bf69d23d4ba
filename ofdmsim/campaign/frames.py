"""Write simulated frames to a file, and run receivers on the frames in one (docs/frames.md).

Before any computing, `receive` fits the scenario to the file and checks every trial. It also finds
the file's scale, since the scenario states the noise and the gains on its own. The samples' factor
comes from their power alone. The truth has another, as it may have been saved on either scale.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import scipy
from tqdm import tqdm

from ofdmsim.campaign.batches import Batch, Dispatcher, Outputs, Work, summary
from ofdmsim.campaign.frames_file import (
    AXES,
    axis_labels,
    axis_lengths,
    common_mask,
    group_of,
    open_frames,
    read_views,
    write_frames,
)
from ofdmsim.campaign.pipeline import (
    Shared,
    View,
    Views,
    receive_and_score,
    score_bound,
    simulate_views,
    with_units,
)
from ofdmsim.campaign.workers import Recipe, local_workers
from ofdmsim.channel.block_fading import Fixed
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.scene import Scene
from ofdmsim.errors import InputError, InputWarning, SettingError
from ofdmsim.numerics.arrays import BoolArray, RealArray, power
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.pilots import leading_modes
from ofdmsim.receiver.records import Truth
from ofdmsim.receiver.scoring import BLOCK_METRICS, TRANSMIT_METRICS
from ofdmsim.results.api import Results
from ofdmsim.results.metrics import Scores
from ofdmsim.results.outputs import RECEIVED, create_array, require_replaceable, write_axes, writing
from ofdmsim.results.provenance import Manifest, inputs_of, plug_ins_of
from ofdmsim.results.result_file import write_results
from ofdmsim.results.trials import Ledger
from ofdmsim.scenario.loading import Scenario, load_scenario
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.scenes import replays
from ofdmsim.scenario.schema import most_trials

_BY_CHANCE = 1e-4  # that fading alone takes the power beyond either limit
_HARMLESS = 10**0.1  # a further 1 dB is tolerated
_SYMBOLS = 64  # over which the fading's diversity is counted
_TRIALS_PER_LEVEL = 4  # of a channel file, whose path loss may spread far wider than fading
_DEVIATIONS = 4.0  # standard errors by which a fitted factor may be wrong
_DATASET_OF_SECRET = {
    "gains": "'gains' and 'cfo'",
    "cfo": "'cfo'",
    "labels": "the data in 'symbols'",
    "intrusion": "the group 'interference'",
}
# Each part of an estimate that is written: its axes, and the fill value where a receiver has none.
_DETECTED: dict[str, tuple[tuple[str, ...], np.generic]] = {
    "symbols": (AXES["symbols"], np.complex64(np.nan)),
    "cfo": (AXES["cfo"], np.float64(np.nan)),
    "payload": (AXES["payload"], np.uint8(0)),
    "crc_ok": (AXES["payload"][:2], np.uint8(0)),
}


def write(scenario: Scenario, path: Path, *, gains: bool = True, sampled: bool = False) -> None:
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

    write_frames(path, point.scene, scenario.to_yaml(), count, trials(), sampled)


def receive(
    scenario: Scenario | str | Path,
    frames: str | Path,
    output: str | Path,
    *,
    jobs: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Results:
    """Run every receiver on every trial of a frames file. Decisions go to the output too."""
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    frames, output = Path(frames), Path(output)
    require_replaceable(output, RECEIVED, force, [frames, *inputs_of(scenario)])
    only_signal(scenario)
    fitted, known = _fit_to_file(scenario, frames)
    scale = _check_every_trial(fitted, frames)
    plug_ins, count = plug_ins_of(fitted), most_trials(fitted.points[0].settings.trials)
    manifest = Manifest.of(fitted, 1, plug_ins)
    # The source is part of the settings, so that these trials never mix with simulated ones.
    marked = replace(manifest, points=tuple(s | {"frames": frames.name} for s in manifest.points))
    keys: list[dict[str, str]] = [{} for _ in manifest.points]
    for cell in marked.cells():
        keys[cell.point][manifest.receivers[cell.receiver]] = cell.key

    parts: list[Work] = []
    for index, point in enumerate(fitted.points):
        recipe = Recipe(manifest.points[index], scenario.folder, plug_ins, known)
        whole = _FramesBatch(index, recipe, keys[index], frames=frames.resolve(), scale=scale)
        parts.append((whole, point, np.arange(count)))

    ledger, total = Ledger(), count * len(manifest.points)
    with (
        writing(output) as (file, check_written),
        local_workers(jobs, bool(plug_ins)) as workers,
        tqdm(total=total, unit="trial", desc=scenario.name, disable=not progress) as bar,
    ):
        dispatcher = Dispatcher(workers)
        detected = _create_detected(file, manifest, fitted.points[0], count)
        detected.attrs["scale"] = scale.samples
        for batch, outcome in dispatcher.run(dispatcher.cut(parts)):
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


def require_single_slots(scenario: Scenario) -> None:
    if any(point.repeated_frames > 1 for point in scenario.built):
        said = "each is a frame of its own; remove them, or set nr.dmrs.bundling"
        raise InputError(f"{scenario.name}: nr.repetitions: {said}")
    if any(point.settings.drive for point in scenario.built):
        said = (
            "what it sends depends on the receiver; for single slots, remove it (--set drive=null)"
        )
        raise InputError(f"{scenario.name}: drive: {said}")


def only_signal(scenario: Scenario) -> Point:
    """The first point, if all points share its signal and differ only in their receivers."""
    require_single_slots(scenario)
    for key, values in scenario.sweep.items():
        if len(values) > 1 and not key.startswith("receivers."):
            raise InputError(
                f"{scenario.name}: sweep.{key}: a file holds one signal; choose a value, "
                f"as with --set {key}={values[0]}"
            )
    return scenario.points[0]


@dataclass(frozen=True, kw_only=True)
class _FramesBatch(Batch):
    frames: Path
    scale: "Scale"

    def _compute(self, point: Point, shared: Shared | None) -> tuple[dict[str, Scores], Outputs]:
        with open_frames(self.frames, point.scene) as files:
            trials = range(self.trials[0], self.trials[-1] + 1)
            views = read_views(files, trials, _needs_gains(point))
        views = [self.scale.removed(view) for view in views]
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


# ---- What is wrong with the scenario or the file.


def _fit_to_file(scenario: Scenario, frames: Path) -> tuple[Scenario, BoolArray | None]:
    """The scenario with the file's trials and pilots, and the mask that its points are built on."""
    model = scenario.points[0].model
    with open_frames(frames, scenario.points[0].scene) as files:
        count, (common, *_) = files[0].trials, [common_mask(file) for file in files]

    def rebuilt(known: BoolArray | None) -> Scenario:
        plots = [plot.model_dump() for plot in scenario.points[0].settings.plots]
        figure, folder = scenario.points[0].settings.figure, scenario.folder
        own = {"trials": count, "plots": plots, "figure": figure}
        points = scenario.points.rebuilt(lambda p: build_point(p.resolved() | own, folder, known))
        return replace(scenario, points=points)

    try:
        return rebuilt(common), common
    except SettingError as error:
        if not model.chain and common[model.waveform.known].all():
            return rebuilt(None), None  # a receiver needs the scenario's comb, and the file has it
        raise InputError(f"{frames}: with the pilots that 'known' marks: {error}") from None


def _check_every_trial(scenario: Scenario, frames: Path) -> "Scale":
    scene, powers = scenario.points[0].scene, []
    gains, contradicted = any(map(_needs_gains, scenario.points)), list[int]()
    with open_frames(frames, scene) as files:
        for trial in range(files[0].trials):
            views = read_views(files, range(trial, trial + 1), gains)
            powers.append(float(power(views[0][0].received).mean()))
            for observation, truth in views:
                _require_truth(scenario, frames, truth)
                if truth.payload is not None and trial not in contradicted[-1:]:
                    differs = observation.encoded(truth.payload) != truth.labels
                    if differs[observation.data].any():
                        contradicted.append(trial)
        again = (read_views(files, range(trial, trial + 1)) for trial in range(len(powers)))
        scale = _find_scale(str(frames), scene, powers, again)
    if contradicted:
        warnings.warn(
            f"{frames}: in {len(contradicted)} trial(s), first {contradicted[0]}, the data in "
            "'symbols' are not the scenario's encoding of 'payload'",
            InputWarning,
            stacklevel=3,
        )
    return scale


def _needs_gains(point: Point) -> bool:
    """Counting errors does not, unless a genie does the detecting."""
    only_counts = point.metrics <= {"ber", *BLOCK_METRICS, *TRANSMIT_METRICS} and not point.traces
    has_genie = any(receiver.estimator.secrets() for receiver in point.receivers.values())
    return has_genie or bool(point.bounds) or not only_counts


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


# ---- The file's scale.


@dataclass(frozen=True)
class Scale:
    """The factors by which a file's amplitudes exceed the scenario's."""

    samples: float = 1.0
    truth: float = 1.0

    def removed(self, view: View) -> View:
        if self.samples == 1:
            return view
        observation, truth = view
        gains, intrusion = truth.gains, truth.intrusion
        if gains is not None:
            gains = replace(gains, coefficients=gains.coefficients / self.truth)
        if intrusion is not None:
            intrusion = intrusion.amplified(np.full(observation.model.rx, 1 / self.truth))
        observation = replace(observation, received=observation.received / self.samples)
        return observation, replace(truth, gains=gains, intrusion=intrusion)


def _find_scale(name: str, scene: Scene, powers: Sequence[float], trials: Iterable[Views]) -> Scale:
    """`powers` is each trial's mean |sample|^2. The `trials` are read only if the scale is off."""
    if not any(powers):
        raise InputError(f"{name}: 'received' holds only zeros")
    if (factor := factor_of_samples(scene, np.array(powers))) == 1:
        return Scale()
    warnings.warn(
        f"{name}: the samples are {abs(20 * np.log10(factor)):.1f} dB "
        f"{'stronger' if factor > 1 else 'weaker'} than the scenario implies, so they were "
        f"divided by {factor:.3g}",
        InputWarning,
        stacklevel=3,
    )
    return Scale(factor, factor / _samples_over_truth(trials))


def factor_of_samples(scene: Scene, powers: RealArray) -> float:
    """Exactly 1 if fading and noise can explain the trials' mean power.

    Each part of the power is a mean over independent fades or samples, and so has a gamma law.
    """
    radio, waveform, trials = scene.radio, scene.first.waveform, len(powers)
    models = [source.prior for source in scene.sources.values()]
    # Each part's mean, and the number of its independent values in a trial.
    parts = [(model.signal_power, _diversity(model)) for model in models]
    parts += [(float(other.mean_powers().mean()), 1.0) for other in scene.interferers.values()]
    means, counts = np.transpose(parts)
    relative = powers / powers.mean()
    counts = np.minimum(counts, 1 / (relative.var() + 1e-12))
    if replays(scene):
        counts = np.minimum(counts, 1 / _TRIALS_PER_LEVEL)
    gains = radio.gains**2
    floor = np.mean(gains * (scene.first.noise_variance * radio.noise_gains**2 + radio.dc**2))
    means = np.append(means * gains.mean(), floor)
    counts = trials * np.append(counts, waveform.symbols * waveform.subcarriers)
    low, high = (
        means @ (scipy.special.gammaincinv(counts, chance) / counts)
        for chance in (_BY_CHANCE, 1 - _BY_CHANCE)
    )
    distortion = sum(source.interference for source in scene.sources.values()) * gains.mean()
    swing = np.sqrt(distortion / means.sum())  # by which it can raise or lower the amplitude
    low, high = low * max(0.0, 1 - swing) ** 2, high * (1 + swing) ** 2
    if low / _HARMLESS <= powers.mean() <= high * _HARMLESS:
        return 1.0
    return float(np.sqrt(powers.mean() / means.sum()))


def _diversity(model: Model) -> float:
    """The number of independent fades in a trial."""
    waveform = model.waveform
    if isinstance(model.fading, Fixed) and model.profile.paths == waveform.tx == 1:
        return waveform.symbols * waveform.user_subcarriers  # only the data vary
    in_time = symbol_covariance(model.fading, min(waveform.symbols, _SYMBOLS))
    links = model.rx * waveform.user_tx if model.rx_covariance is model.tx_covariance is None else 1
    shares = leading_modes(model).powers
    across = 1 / (shares**2).sum() * waveform.user_subcarriers / len(waveform.band)
    return float(links * max(1.0, min(across, len(shares))) / np.mean(abs(in_time) ** 2))


def _samples_over_truth(trials: Iterable[Views]) -> float:
    """The least-squares factor from the true signal to the samples; 1 if it cannot be told from 1.

    Data that the file leaves out count as noise.
    """
    matched = energy = received = count = 0.0
    for views in trials:
        samples = views[0][0].received
        signal = np.zeros_like(samples)
        for observation, truth in views:
            if truth.gains is None:
                return 1.0
            sent = observation.told(truth.labels) if truth.labels is not None else observation
            signal += truth.gains.response().apply(sent.symbols)
        matched += np.vdot(signal, samples).real
        energy += power(signal).sum()
        received += power(samples).sum()
        count += samples.size
    if matched <= 0:
        return 1.0
    factor = matched / energy
    variance = max(0.0, received - factor * matched) / count / (2 * energy)
    return 1.0 if (factor - 1) ** 2 < _DEVIATIONS**2 * variance else float(factor)
