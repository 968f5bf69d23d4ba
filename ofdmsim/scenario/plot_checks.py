"""Refuse, before the run, a plot that the results could not supply."""

from collections.abc import Mapping, Sequence
from typing import Any

from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.metrics.names import (
    BY_USER,
    EFFICIENCY,
    METRICS,
    OPTIONAL_TRACES,
    REQUIRED_SNR,
    TRAJECTORIES,
    TRUE,
    metric_of,
)
from ofdmsim.scenario.find_section import SNR_KEYS
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.study_checks import require_alternatives, require_blocks, require_kept
from ofdmsim.scenario.trials_section import most_trials, raced_keys
from ofdmsim.spelling import same_value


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
