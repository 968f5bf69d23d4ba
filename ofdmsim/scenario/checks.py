"""TODO"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ofdmsim.channel.clusters import Clusters
from ofdmsim.channel.multipath import ProfileTable
from ofdmsim.channel.section import ChannelSection
from ofdmsim.channel.source import Source
from ofdmsim.errors import Key, SettingError, same_value, suggestion, under
from ofdmsim.receiver.cfo_correction import uncorrected_offset
from ofdmsim.receiver.errors import (
    BACKOFF,
    BLOCK_METRICS,
    BY_USER,
    EFFICIENCY,
    METRICS,
    OPTIONAL_TRACES,
    PAPR,
    REQUIRED_SNR,
    TRAJECTORIES,
    TRUE,
    metric_of,
)
from ofdmsim.receiver.receiver import Receiver
from ofdmsim.scenario.idle import BOUND_METRICS, idle_options, reported_metrics
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import dealing, independent_units, replays, transmitters
from ofdmsim.scenario.schema import SNR_KEYS, PlotSection, TrialsSection, most_trials, raced_keys

# ---- Warnings about a valid scenario that no single receiver could give.


def advice(points: list[Point]) -> Iterator[tuple[Key, str]]:
    """Each warning with its key. A receiver gets at most one about its CFO."""
    for name in points[0].receivers:
        if said := next(filter(None, (_missed_offset(point, name) for point in points)), None):
            yield ("receivers", name), said
    for key, reason in idle_options(points).items():
        yield key, f"has no effect: {reason}"


def _missed_offset(point: Point, name: str) -> str | None:
    each = zip(point.receivers_by_source[name], point.scene.sources.values(), strict=True)
    return next(filter(None, (_missed_offset_of(*pair) for pair in each)), None)


def _missed_offset_of(receiver: Receiver, source: Source) -> str | None:
    model, value = source.prior, source.cfo_value
    largest = model.oscillator.max or (0.0 if value is None else np.abs(value).max())
    estimator, reach = receiver.estimator, receiver.estimator.cfo_reach(model)
    if reach is None or largest <= reach:
        return uncorrected_offset(estimator, receiver.settings.get("cfo_correction"), model)
    remedy = "; raise its cfo_range" if hasattr(estimator, "cfo_range") else ""
    return f"finds offsets up to {reach:.3g}, and so may miss one of {largest:g}{remedy}"


# ---- Checks of a whole sweep's channels: keys without effect, and files too short or too narrow.


Uses = Iterator[tuple[Key, str | None]]  # each given key, and why it has no effect (else None)
_NOT_CLUSTERED = "no channel has a CDL profile"
_STILL = "the maximum Doppler frequency is 0"


def refuse_idle_keys(points: Sequence[Point]) -> None:
    """A key may be idle at some points, as an array is when `tdl_c` and `cdl_c` are swept."""
    uses = [use for point in points for use in (*_of_arrays(point), *_of_channels(point))]
    acting = {key for key, reason in uses if reason is None}
    for key, reason in uses:
        if key not in acting:
            raise SettingError(f"has no effect: {reason}; remove it", *key)


def reuse_advice(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Warn, once for each file, if it is too short to give every trial a stretch of its own."""
    said = set()
    for point in points:
        trials = most_trials(point.settings.trials)
        for key, replay in replays(point.scene).items():
            if replay.file.digest in said or (fresh := dealing(replay).fresh_trials) >= trials:
                continue
            said.add(replay.file.digest)
            intervals = "the intervals hold for this one channel only"
            if dealing(replay).period > 1:
                units = independent_units(point.scene)
                intervals = f"the intervals rest on {units} independent groups of trials"
            reuse = f"has stretches for {fresh} of the {trials} trials, so they are reused"
            yield (*key, "file"), f"{replay.file.path.name} {reuse}; {intervals}"


def band_advice(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Warn, once for each file, if it was measured in a narrower band than the link occupies."""
    said = set()
    for point in points:
        for key, replay in replays(point.scene).items():
            file, taken_hz = replay.file, point.model.waveform.bandwidth_hz
            if file.digest not in said and taken_hz > 1.01 * (file.bandwidth_hz or taken_hz):
                said.add(file.digest)
                holds = f"holds within {(file.bandwidth_hz or 0) / 1e6:.3g} MHz"
                takes = f"the link takes {taken_hz / 1e6:.3g}; its edges meet no measured channel"
                yield (*key, "file"), f"{file.path.name} {holds}, and {takes}"


def _of_arrays(point: Point) -> Uses:
    clustered = [key for key, source in transmitters(point.scene) if _is_clustered(source)]
    of_users = [key for key in clustered if key[0] != "interferers"]
    for name, readers in (("rx_array", clustered), ("tx_array", of_users)):
        if array := getattr(point.settings.antennas, name):
            remedy = f"{_NOT_CLUSTERED}, and antennas.{name[:2]} gives the count"
            yield ("antennas", name), None if readers else remedy
            if array.spacing != type(array)().spacing:
                alone = array.rows * array.columns == 1
                yield ("antennas", name, "spacing"), "there is one place" if alone else None


def _of_channels(point: Point) -> Uses:
    rx, tx = point.settings.antennas.arrays(point.source.waveform.user_tx)
    station = tx if point.settings.is_downlink else rx
    is_aimed = station.columns > 1 or station.pattern != "isotropic"
    unaimed = None if is_aimed else "the base station has no direction"
    for place, source in transmitters(point.scene):
        section, own = _section(point, place)
        if section is None:
            continue
        no_angles = None if _is_clustered(source) else _NOT_CLUSTERED
        still = None if source.multipath.fading.doppler else _STILL
        table = section.profile if isinstance(section.profile, ProfileTable) else None
        has_line = table and "line" in (table.doppler_spectra or ())
        uses = {
            ("direction_deg",): no_angles or still,
            ("bearing_deg",): no_angles or unaimed,
            ("profile", "dopplers_hz"): still,
            ("profile", "doppler_spectra"): None if has_line else still,
        }
        for key, reason in uses.items():
            if getattr(table if len(key) > 1 else section, key[-1], None) is not None:
                yield (*(place if own is None or key[0] in own else ("channel",)), *key), reason


def _section(point: Point, place: Key) -> tuple[ChannelSection | None, dict[str, object] | None]:
    """The section at a place; for one of `users.each`, also the keys that it gives itself."""
    settings = point.settings
    if place[0] == "interferers":
        return (settings.interferers or {})[str(place[1])].channel, None
    if place[0] == "users":
        label = str(place[2])
        return point.users[label].channel, (settings.users.each or {})[label].channel or {}
    return settings.channel, None


def _is_clustered(source: Source) -> bool:
    return isinstance(source.multipath.fading, Clusters)


# ---- Refuse, before the run, a search or a choice of metrics that the scenario cannot serve.


Sweep = Mapping[str, list[Any]]
_FEWEST_ERRORS = 5  # expected at the target; with fewer, the crossing has no upper limit


def check_study(points: Sequence[Point], sweep: Sweep) -> None:
    settings = points[0].settings
    for index, name in enumerate(settings.metrics or ()):
        with under("metrics", index):
            _require_metric(name, points)
    for index, trace in enumerate(settings.traces):
        with under("traces", index):
            require_kept(trace, points[0])
    if settings.find:
        _check_find(points, sweep)
    for point in points:
        if isinstance(rule := point.settings.trials, TrialsSection):
            with under("trials", "metric"):
                require_kept(rule.metric, point)
    if isinstance(rule := settings.trials, TrialsSection) and rule.best_of:
        with under("trials", "metric"):
            _require_metric(rule.metric, points)
        with under("trials", "best_of"):
            require_alternatives(rule.best_of, sweep)
            if any(point.settings.trials != rule for point in points):
                raise SettingError("needs the same rule at every point; do not sweep trials")
        if rule.max_bler:
            with under("trials", "max_bler"):
                require_blocks(points)


def study_advice(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Warn of a target block error rate that the trials are too few to show."""
    find = points[0].settings.find
    if find and find.metric in ("bler", "residual_bler"):
        blocks = min(most_trials(p.settings.trials) * p.user_count for p in points)
        if blocks * find.level < _FEWEST_ERRORS:
            said = f"{blocks} blocks at a point are too few to locate {find.level:g}; raise trials"
            yield ("find", find.metric), said


def require_kept(name: str, point: Point) -> None:
    """Refuse a metric, or a form of one, that `metrics` leaves out."""
    metric = metric_of(name)
    if metric and metric not in point.metrics:
        raise SettingError(f"'{metric}' is not among `metrics`; add it there")


def require_blocks(points: Sequence[Point]) -> None:
    if not all(point.model.chain for point in points):
        raise SettingError("needs a code; add `code`, `nr` or `wifi`, or remove this")


def require_alternatives(keys: Sequence[str], sweep: Sweep) -> None:
    for index, key in enumerate(keys):
        if key not in sweep:
            raise SettingError(f"'{key}' is not swept; {suggestion(key, sweep)}", index)
        if key in keys[:index]:
            raise SettingError(f"'{key}' is listed twice", index)


def _require_metric(name: str, points: Sequence[Point]) -> None:
    if name not in METRICS:
        raise SettingError(f"unknown metric '{name}'; {suggestion(name, METRICS)}")
    if name in BLOCK_METRICS and not any(point.model.chain for point in points):
        raise SettingError(f"'{name}' needs a code; add `code`, `nr` or `wifi`, or use ber")
    if "_cfo" in name and not any(own.cfo for p in points for own in p.users.values()):
        raise SettingError(f"'{name}' needs an offset; add `cfo`")
    if name == BACKOFF and not any(point.source.radio.amplifier for point in points):
        raise SettingError(f"'{name}' needs an amplifier; add radio.tx.amplifier")
    if name == PAPR and not any(point.model.waveform.data_cells for point in points):
        raise SettingError(f"'{name}' is taken over the symbols with data, and there are none")
    if any(point.bounds and name in BOUND_METRICS for point in points):
        return
    for point in points:
        for each in point.receivers_by_source.values():
            if any(name in own for own in map(reported_metrics, each, point.models)):
                return
    needs = " with a detector" if name in ("ber", *BLOCK_METRICS) else " that reports it"
    raise SettingError(f"'{name}' needs a receiver{needs}")


def _check_find(points: Sequence[Point], sweep: Sweep) -> None:
    settings = points[0].settings
    assert settings.find
    with under("find", settings.find.metric):
        _require_metric(settings.find.metric, points)
        require_kept(settings.find.metric, points[0])
    swept = [sweep[key] for key in SNR_KEYS if key in sweep]
    if len(swept) != 1 or len(swept[0]) < 2:
        raise SettingError(
            "searches along the SNR; sweep snr_db or ebn0_db over a range such as 0:0.5:30, or "
            "remove `find`",
            "find",
        )
    if any(isinstance(point.settings.trials, TrialsSection) for point in points):
        raise SettingError(
            "`find` decides when to stop; give one number, the most trials at a point", "trials"
        )


# ---- Refuse, before the run, a plot that the results could not supply.


def check_plots(points: Sequence[Point], sweep: Mapping[str, list[Any]]) -> None:
    offered = dict.fromkeys([*METRICS, REQUIRED_SNR])
    for point in points:
        own = sorted(point.traces - {*OPTIONAL_TRACES})
        if "trajectories" in point.traces:
            own += [prefix + name for name in TRAJECTORIES for prefix in ("", TRUE)]
        offered |= dict.fromkeys(sorted(point.traces & {*OPTIONAL_TRACES} - {"trajectories"}))
        offered |= {name + BY_USER * (len(point.users) > 1): None for name in own}
        if point.user_count > 1:
            offered |= {metric + BY_USER: None for metric in METRICS}
    for index, plot in enumerate(points[0].settings.plots):
        with under("plots", index):
            _check(plot, list(offered), points[0].names, sweep)
            _check_answers(plot, points, sweep)
            trials = max(most_trials(point.settings.trials) for point in points)
            if plot.trial is not None and plot.trial >= trials:
                raise SettingError(f"there are only {trials} trials, counted from 0", "trial")


def _check(
    plot: PlotSection, offered: list[str], names: list[str], sweep: Mapping[str, list[Any]]
) -> None:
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
    for key, axis in [("x", plot.x), *(("where", axis) for axis in plot.where)]:
        if plain and axis is not None and axis not in (*sweep, "receiver"):
            raise SettingError(f"'{axis}' is not swept; {suggestion(axis, sweep)}", key)


def _check_answers(
    plot: PlotSection, points: Sequence[Point], sweep: Mapping[str, list[Any]]
) -> None:
    """Check the curves that are derived from several points: required SNRs and best settings."""
    settings, required = points[0].settings, REQUIRED_SNR in plot.y
    for name in plot.y:
        with under("y"):
            require_kept(name, points[0])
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
            require_blocks(points)
    if not plot.best_of:
        return
    with under("best_of"):
        require_alternatives(plot.best_of, sweep)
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
