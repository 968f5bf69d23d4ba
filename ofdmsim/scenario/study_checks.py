"""Refuse, before the run, a search or a choice of metrics that the scenario cannot serve."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ofdmsim.errors import Key, SettingError, suggestion, under
from ofdmsim.metrics.names import BACKOFF, BLOCK_METRICS, METRICS, PAPR, metric_of
from ofdmsim.scenario.find_section import SNR_KEYS
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.reported import BOUND_METRICS, reported_metrics
from ofdmsim.scenario.trials_section import TrialsSection, most_trials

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
