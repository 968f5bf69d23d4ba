"""Checks of a whole sweep, once its points are built.

A search, a choice of metrics or a plot that the results could not supply is refused before the
run. What is valid, but may not be meant, gets `advice`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.source import Source
from ofdmsim.errors import Key, SettingError, same_value, suggestion, under
from ofdmsim.receiver.cfo_correction import uncorrected_offset
from ofdmsim.receiver.receiver import Receiver
from ofdmsim.receiver.scoring import (
    BACKOFF,
    BLOCK_METRICS,
    BY_POSITION,
    BY_USER,
    DRIVE_TRACES,
    EFFECTIVE_SINR,
    EFFICIENCY,
    LATENCY_CCDF,
    MBPS,
    METRICS,
    OPTIONAL_TRACES,
    PACKET_METRICS,
    PAPR,
    PAYLOAD_BER,
    REQUIRED_SNR,
    TARGET,
    TRAJECTORIES,
    TRUE,
    is_reserved,
    metric_of,
)
from ofdmsim.scenario.drives import speed_of
from ofdmsim.scenario.idle import unread_keys
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.ranking import why_not_screened
from ofdmsim.scenario.receivers import reported_metrics
from ofdmsim.scenario.scenes import dealing, independent_units, replays
from ofdmsim.scenario.schema import SNR_KEYS, PlotSection, TrialsSection, most_trials, raced_keys

Sweep = Mapping[str, list[Any]]
Advice = Iterator[tuple[Key, str]]  # warnings, each with its key

_BOUND_METRICS = frozenset({"ber", "mse_gain", "mse_gain_predicted", "mse_channel", "mse_cfo"})
_FEWEST_ERRORS = 5  # expected at the target; with fewer, the crossing has no upper limit


def check_study(points: Sequence[Point], sweep: Sweep) -> None:
    settings = points[0].settings
    for index, name in enumerate(settings.metrics or ()):
        with under("metrics", index):
            _require_metric(name, points)
    for index, trace in enumerate(settings.traces):
        with under("traces", index):
            _require_kept(trace, points[0])
            if trace in DRIVE_TRACES and all(lacks := [_lacking(trace, p) for p in points]):
                raise SettingError(f"'{trace}' needs {lacks[0]}")
    if settings.find:
        _check_find(points, sweep)
    for point in points:
        if isinstance(rule := point.settings.trials, TrialsSection):
            if not settings.find:
                with under("trials", "metric"):
                    _require_kept(rule.metric, point)
            if rule.screen and (reason := why_not_screened(point, rule.max)):
                raise SettingError(reason, "trials", "screen")
    rule = settings.trials
    if isinstance(rule, TrialsSection) and (rule.best_of or rule.screen) and not settings.find:
        with under("trials", "metric"):
            _require_metric(rule.metric, points)
    if isinstance(rule, TrialsSection) and rule.best_of:
        with under("trials", "best_of"):
            _require_alternatives(rule.best_of, sweep)
            if any(point.settings.trials != rule for point in points):
                raise SettingError("needs the same rule at every point; do not sweep trials")
        if rule.max_bler:
            with under("trials", "max_bler"):
                _require_blocks(points)


def _lacking(trace: str, point: Point) -> str | None:
    if not (drive := point.settings.drive):
        return "`drive`"
    if trace == LATENCY_CCDF and not drive.packets:
        return "drive.packets"
    if trace.endswith(BY_POSITION) and not speed_of(point.settings):
        return "channel.speed_kmh, or drive.speed_kmh"
    return None


def _require_kept(name: str, point: Point) -> None:
    """Refuse a metric, or a form of one, that `metrics` leaves out."""
    metric = metric_of(name)
    if metric and metric not in point.metrics:
        raise SettingError(f"'{metric}' is not among `metrics`; add it there")


def _require_blocks(points: Sequence[Point]) -> None:
    if not all(point.model.chain for point in points):
        raise SettingError("needs a code; add `code`, `nr` or `wifi`, or remove this")


def _require_alternatives(keys: Sequence[str], sweep: Sweep) -> None:
    for index, key in enumerate(keys):
        if key not in sweep:
            raise SettingError(f"'{key}' is not swept; {suggestion(key, sweep)}", index)
        if key in keys[:index]:
            raise SettingError(f"'{key}' is listed twice", index)


def _require_metric(name: str, points: Sequence[Point]) -> None:
    if name not in METRICS:
        raise SettingError(f"unknown metric '{name}'; {suggestion(name, METRICS)}")
    drives = [point.settings.drive for point in points]
    if name in PACKET_METRICS and not any(drive and drive.packets for drive in drives):
        raise SettingError(f"'{name}' needs traffic; add drive.packets")
    if name == EFFECTIVE_SINR and any(drives):
        raise SettingError(f"'{name}' is of single slots; on a drive use the trace snr_db_by_slot")
    if name in (*BLOCK_METRICS, PAYLOAD_BER, MBPS) and not any(
        point.model.chain for point in points
    ):
        raise SettingError(f"'{name}' needs a code; add `code`, `nr` or `wifi`, or use ber")
    if "_cfo" in name and not any(own.cfo for p in points for own in p.users.values()):
        raise SettingError(f"'{name}' needs an offset; add `cfo`")
    if name == BACKOFF and not any(point.source.radio.amplifier for point in points):
        raise SettingError(f"'{name}' needs an amplifier; add radio.tx.amplifier")
    if name == PAPR and not any(point.model.waveform.data_cells for point in points):
        raise SettingError(f"'{name}' is taken over the symbols with data, and there are none")
    if not _is_reported(name, points):
        needs = " with a detector" if name in ("ber", *BLOCK_METRICS) else " that reports it"
        raise SettingError(f"'{name}' needs a receiver{needs}")


def _is_reported(metric: str, points: Sequence[Point]) -> bool:
    return any(point.bounds and metric in _BOUND_METRICS for point in points) or any(
        metric in reported
        for point in points
        for each in point.receivers_by_source.values()
        for reported in map(reported_metrics, each, point.models)
    )


def _check_find(points: Sequence[Point], sweep: Sweep) -> None:
    settings = points[0].settings
    assert settings.find
    with under("find", settings.find.metric):
        _require_metric(settings.find.metric, points)
        _require_kept(settings.find.metric, points[0])
    swept = [sweep[key] for key in SNR_KEYS if key in sweep]
    if len(swept) != 1 or len(swept[0]) < 2:
        raise SettingError(
            "searches along the SNR; sweep snr_db or ebn0_db over a range such as 0:0.5:30, or "
            "remove `find`",
            "find",
        )
    rules = [point.settings.trials for point in points]
    if any(isinstance(rule, TrialsSection) and not rule.screen for rule in rules):
        raise SettingError(
            "`find` decides when to stop; give one number, the most trials at a point, or "
            "{screen: true, max: NUMBER}",
            "trials",
        )


# ---- Plots.


def check_plots(points: Sequence[Point], sweep: Sweep) -> None:
    offered = dict.fromkeys([*METRICS, REQUIRED_SNR])
    for point in points:
        own = sorted(point.traces - {*OPTIONAL_TRACES})
        if "trajectories" in point.traces:
            own += [prefix + name for name in TRAJECTORIES for prefix in ("", TRUE)]
        offered |= dict.fromkeys(sorted(point.traces & {*OPTIONAL_TRACES} - {"trajectories"}))
        offered |= {name + BY_USER * (len(point.users) > 1): None for name in own}
        if point.user_count > 1:
            offered |= {metric + BY_USER: None for metric in METRICS}
    levels = find.levels if (find := points[0].settings.find) else []
    for index, plot in enumerate(points[0].settings.plots):
        with under("plots", index):
            targets = {TARGET: levels} if REQUIRED_SNR in plot.y and len(levels) > 1 else {}
            if any(r.is_plug_in("estimator") for r in points[0].receivers.values()):
                offered |= {
                    name: None for name in plot.y if not is_reserved(name)
                }  # it may have it
            _check_axes(plot, list(offered), points[0].names, {**sweep, **targets})
            _check_answers(plot, points, sweep)
            if plot.x == EFFECTIVE_SINR:
                _check_binned(plot, points[0])
            trials = max(most_trials(point.settings.trials) for point in points)
            if plot.trial is not None and plot.trial >= trials:
                raise SettingError(f"there are only {trials} trials, counted from 0", "trial")
            rules = [point.settings.trials for point in points]
            sure = [rule.min for rule in rules if isinstance(rule, TrialsSection) and rule.screen]
            if plot.trial is not None and plot.trial >= min(sure, default=trials):
                said = f"`screen` is sure to receive only the first {min(sure)}; raise trials.min"
                raise SettingError(said, "trial")


def _check_axes(plot: PlotSection, offered: list[str], names: list[str], sweep: Sweep) -> None:
    for name in plot.y:
        if name not in offered:
            remedy = suggestion(name, offered)
            raise SettingError(f"'{name}' is not a metric or listed in traces; {remedy}", "y")
    for name in plot.receivers or ():
        if name not in names:
            raise SettingError(f"no receiver '{name}'; {suggestion(name, names)}", "receivers")
    for swept in plot.where.keys() & sweep.keys():
        given = plot.where[swept]
        for wanted in given if isinstance(given, list) else [given]:
            if not any(_selects(wanted, value) for value in sweep[swept]):
                raise SettingError(
                    f"{wanted} is not among the swept {sweep[swept]}", "where", swept
                )
    for averaged in plot.average:
        if averaged in (*sweep, "receiver", plot.x) or any(name in METRICS for name in plot.y):
            raise SettingError("takes only a trace's own axes, other than x", "average")
        if any(metric_of(name) in ("throughput", EFFICIENCY) for name in plot.y):
            whole = metric_of(plot.y[0])
            raise SettingError(f"{whole} is a ratio of sums; draw `{whole}`", "average")
    # A trace's axes are known only after the run.
    plain = all(name in (*METRICS, REQUIRED_SNR) for name in plot.y)
    x = None if plot.x == EFFECTIVE_SINR else plot.x
    for key, axis in [("x", x), *(("where", axis) for axis in plot.where)]:
        if plain and axis is not None and axis not in (*sweep, "receiver"):
            raise SettingError(f"'{axis}' is not swept; {suggestion(axis, sweep)}", key)


def _check_binned(plot: PlotSection, point: Point) -> None:
    """Against the effective SINR, a curve averages the trials that have about the same."""
    with under("x"):
        _require_kept(EFFECTIVE_SINR, point)
    for name in plot.y:
        if name.removesuffix(BY_USER) not in METRICS:
            raise SettingError(f"'{name}' is not a metric, which {EFFECTIVE_SINR} as x needs", "y")
    for key in ("trial", "average", "best_of"):
        if getattr(plot, key) not in (None, []):
            raise SettingError(f"does not apply with {EFFECTIVE_SINR} as x; remove it", key)


def _check_answers(plot: PlotSection, points: Sequence[Point], sweep: Sweep) -> None:
    """Check the curves that are derived from several points: required SNRs and best settings."""
    settings, required = points[0].settings, REQUIRED_SNR in plot.y
    for name in plot.y:
        with under("y"):
            _require_kept(name, points[0])
    if required and not settings.find:
        raise SettingError(f"{REQUIRED_SNR} needs a target, such as find: {{bler: 0.1}}", "y")
    if required and len(plot.y) > 1:
        raise SettingError(f"{REQUIRED_SNR} needs a panel of its own", "y")
    for key, axes in (("x", [plot.x]), ("where", plot.where), ("best_of", plot.best_of)):
        if required and set(axes) & set(SNR_KEYS):
            raise SettingError(f"the SNR is what {REQUIRED_SNR} shows; remove it here", key)
    for key in ("trial", "average"):
        if (required or plot.best_of) and getattr(plot, key) not in (None, []):
            raise SettingError(f"does not apply with {REQUIRED_SNR} or best_of; remove it", key)
    if plot.max_bler:
        with under("max_bler"):
            if not plot.best_of:
                raise SettingError("limits the choice of `best_of`; add that, or remove this")
            _require_blocks(points)
    if not plot.best_of:
        return
    with under("best_of"):
        _require_alternatives(plot.best_of, sweep)
        if plot.x in plot.best_of:
            raise SettingError(f"'{plot.x}' is the x axis; remove it here")
        if not all(metric_of(name) or required for name in plot.y):
            raise SettingError("needs a metric as y, to tell which is best")
        if settings.find and not required:
            raise SettingError(f"`find` measures each curve at its own SNRs; draw {REQUIRED_SNR}")
        raced = raced_keys(settings.trials)
        if not set(raced) <= set(plot.best_of) or set(raced) & set(plot.where):
            raise SettingError(f"must choose among all that trials.best_of races: {raced}")
        if min(most_trials(point.settings.trials) for point in points) < 2:
            raise SettingError("needs two trials or more: some to choose, and others to measure")


def _selects(wanted: object, value: object) -> bool:
    if isinstance(wanted, dict) and isinstance(value, dict):
        return all(same_value(item, value.get(key)) for key, item in wanted.items())
    return same_value(value, wanted)


# ---- Warnings.


def advice(points: Sequence[Point]) -> Advice:
    """The warnings about a valid scenario. A receiver gets at most one about its CFO."""
    for name in points[0].receivers:
        found = (
            _missed_offset(*pair)
            for point in points
            for pair in zip(
                point.receivers_by_source[name], point.scene.sources.values(), strict=True
            )
        )
        if said := next(filter(None, found), None):
            yield ("receivers", name), said
    yield from unread_keys(points)
    yield from _study_advice(points)
    said_of: dict[tuple[str, str], tuple[Key, str]] = {}  # once for each file and fault
    for point in points:
        for key, replay in replays(point.scene).items():
            for fault, said in _file_faults(replay, point):
                entry = (*key, "file"), f"{replay.file.path.name} {said}"
                said_of.setdefault((replay.file.digest, fault), entry)
    yield from said_of.values()


def _missed_offset(receiver: Receiver, source: Source) -> str | None:
    model, value = source.prior, source.cfo_value
    largest = model.oscillator.max or (0.0 if value is None else np.abs(value).max())
    model = receiver.for_estimator(model) if receiver.pilots_alone else model
    estimator, reach = receiver.estimator, receiver.estimator.cfo_reach(model)
    if reach is None or largest <= reach:
        return uncorrected_offset(estimator, receiver.settings.get("cfo_correction"), model)
    remedy = "; raise its cfo_range" if hasattr(estimator, "cfo_range") else ""
    return f"finds offsets up to {reach:.3g}, and so may miss one of {largest:g}{remedy}"


def _study_advice(points: Sequence[Point]) -> Advice:
    """Of a rule that has no metric to judge, and a target that the trials are too few to show."""
    rules = [p.settings.trials for p in points if isinstance(p.settings.trials, TrialsSection)]
    if find := points[0].settings.find:
        default = TrialsSection.model_fields["precision"].default
        if any(rule.precision != default for rule in rules):
            yield ("trials", "precision"), "has no effect: find.within_db decides when to stop"
    elif rules and not any(_is_reported(metric, points) for metric in {r.metric for r in rules}):
        said = f"no receiver here reports {rules[0].metric}, so every point stops at trials.min"
        yield ("trials", "max"), f"has no effect: {said}"
    if find and find.metric in ("bler", "residual_bler"):
        blocks = min(most_trials(p.settings.trials) * p.user_count for p in points)
        if blocks * (level := find.levels[-1]) < _FEWEST_ERRORS:
            said = f"{blocks} blocks at a point are too few to locate {level:g}; raise trials"
            yield ("find", find.metric), said


def _file_faults(replay: Replay, point: Point) -> Iterator[tuple[str, str]]:
    """A channel file may be too short to give each trial its own stretch, or too narrow."""
    trials, dealt = most_trials(point.settings.trials), dealing(replay)
    if dealt.fresh_trials < trials:
        intervals = "hold for this one channel only"
        if dealt.period > 1:
            intervals = f"rest on {independent_units(point.scene)} independent groups of trials"
        reuse = f"has stretches for {dealt.fresh_trials} of the {trials} trials, so they are reused"
        yield "short", f"{reuse}; the intervals {intervals}"
    held_hz, taken_hz = replay.file.bandwidth_hz, point.model.waveform.bandwidth_hz
    if held_hz and taken_hz > 1.01 * held_hz:
        takes = f"the link takes {taken_hz / 1e6:.3g}; its edges meet no measured channel"
        yield "narrow", f"holds within {held_hz / 1e6:.3g} MHz, and {takes}"
