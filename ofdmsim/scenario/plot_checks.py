"""Refuse, before the run, a plot that the results could not supply."""

from collections.abc import Mapping, Sequence
from typing import Any

from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.metrics.names import BY_USER, METRICS, TRAJECTORIES, TRUE, metric_of
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.spelling import same_value


def check_plots(points: Sequence[Point], sweep: Mapping[str, list[Any]]) -> None:
    offered = dict.fromkeys(METRICS)
    for point in points:
        offered |= dict.fromkeys(sorted(point.traces - {"trajectories"}))
        if "trajectories" in point.traces:
            offered |= {prefix + name: None for name in TRAJECTORIES for prefix in ("", TRUE)}
        if point.model.waveform.users > 1:
            offered |= {metric + BY_USER: None for metric in METRICS}
    for index, plot in enumerate(points[0].settings.plots):
        with under("plots", index):
            _check(plot, list(offered), points[0].names, sweep)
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
        if any(metric_of(name) == "throughput" for name in plot.y):
            raise SettingError("throughput is a ratio of sums; draw `throughput`", "average")
    plain = all(name in METRICS for name in plot.y)  # a trace's axes are known only after the run
    for key, axis in [("x", plot.x), *(("where", axis) for axis in plot.where)]:
        if plain and axis is not None and axis not in (*sweep, "receiver"):
            raise SettingError(f"'{axis}' is not swept; {suggestion(axis, sweep)}", key)


def _selects(wanted: object, value: object) -> bool:
    if isinstance(wanted, dict) and isinstance(value, dict):
        return all(same_value(item, value.get(key)) for key, item in wanted.items())
    return same_value(value, wanted)
