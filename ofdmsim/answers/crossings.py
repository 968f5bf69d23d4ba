"""Where each curve of a result reaches a target: the SNR that a receiver needs."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ofdmsim.answers.means import each_mean
from ofdmsim.answers.sheet import NOTHING, Answer, Places, Sheet
from ofdmsim.arrays import RealArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.metrics.crossing import find_crossing, with_bending
from ofdmsim.metrics.intervals import Interval
from ofdmsim.metrics.names import BACKOFF, BY_USER, better_sign, is_error, metric_of
from ofdmsim.metrics.paired import Limited, Measured
from ofdmsim.scenario.find_section import SNR_KEYS, TARGETS
from ofdmsim.stopping.interface import NOT_NEEDED, UNFINISHED
from ofdmsim.stopping.search import FOUND, STAYS_ABOVE, STAYS_BELOW, no_finer_than
from ofdmsim.storage.averages import Averages

Target = tuple[str, float]  # a metric, and its value
NOT_BRACKETED = "not bracketed"
_NORMAL_WIDTH = 3.92  # of a 95% interval, in standard errors


def target_of(results: Averages) -> Target:
    if not (find := results._manifest.find):
        raise InputError(f"{results.name} has no `find`; name a target, such as bler=0.1")
    return find.metric, find.level


def crossings(results: Averages, target: Target | None = None) -> Sheet:
    """Along the SNR, or else along the longest sweep of numbers. The default target is `find`'s."""
    name, level = target or target_of(results)
    along = _curve_axis(results, name, level)
    searched = bool(results._manifest.find) and (name, level) == target_of(results)
    axis, reasons = results.dims(name).index(along), results["stop_reason"]
    curves: dict[Places, dict[float, Measured]] = defaultdict(dict)
    outcomes: dict[Places, str] = {}
    backoffs: dict[Places, float] = {}
    blers: dict[Places, dict[float, Limited]] = defaultdict(dict)
    for cell, rows in zip(np.ndindex(reasons.shape), results._cells, strict=True):
        if searched and reasons[cell] == NOT_NEEDED:  # its few trials only guided the search
            continue
        for own, measured in each_mean(results, name, rows):
            places = (*cell[:axis], *cell[axis + 1 :], *own)
            x = results.axes[along].item(cell[axis])
            curves[places][x], blers[places][x] = measured, rows.figure("bler")
            outcomes[places] = str(reasons[cell]) if searched else ""
            backoffs[places] = results[BACKOFF].item(cell) if along in SNR_KEYS else math.nan
    sign = -1 if along in SNR_KEYS else 1
    grid = results.axes[along].astype(float)
    if find := results._manifest.find:
        grid = grid[no_finer_than(grid, find.within_db)]
    answers = {}
    for places, curve in curves.items():
        answer = _answer(curve, grid, (name, level), outcomes[places])
        bler = NOTHING if name == "bler" else _between(blers[places], answer.figure.value)
        answers[places] = replace(answer, backoff_db=backoffs[places], bler=bler)
    axes = {other: results.axes[other] for other in results.dims(name) if other != along}
    return Sheet(along, f"{along} at {name} {level:g}", sign, axes, answers)


def _curve_axis(results: Averages, name: str, level: float) -> str:
    """Check the target, and choose the sweep key along which the curves run."""
    offered = results.metrics + [m + BY_USER for m in results.metrics if m + BY_USER in results]
    if name not in offered:
        raise InputError(f"{results.name} has no '{name}'; {suggestion(name, offered)}")
    if not 0 < level < math.inf:
        raise InputError(f"{name}: a target must be a number above 0, such as 0.1")
    swept = {a: len(v) for a, v in results.sweep.items() if len(v) > 1 and v.dtype != object}
    if not swept:
        raise InputError(f"{results.name} sweeps no number, and so has no curve")
    return max(swept, key=lambda axis: (axis in SNR_KEYS, swept[axis]))


def _answer(curve: dict[float, Measured], grid: RealArray, target: Target, outcome: str) -> Answer:
    """`outcome` is that of a search for this target, if there was one. A search for another
    target, or an interrupted run, leaves much of the `grid` without trials."""
    (name, level), x = target, np.array(sorted(curve))
    points = [curve[value] for value in x.tolist()]
    figures = Interval(*np.array([point.figure for point in points]).T)
    excluding = (figures.low > level) | (figures.high < level) | np.isnan(figures.high)
    if not (crossing := find_crossing(x, figures, level, is_error(name))):
        above = bool(figures.mean[0] > level)
        met = above == (better_sign(name) > 0)  # so that any crossing would lie at a lower SNR
        if not outcome and not (excluding.any() and (grid.min() if met else grid.max()) in x):
            return Answer(None, NOT_BRACKETED, 1 if met else -1)
        stays = STAYS_ABOVE if above else STAYS_BELOW
        return Answer(None, outcome or stays, 1 if met and outcome != UNFINISHED else -1)
    around = [np.searchsorted(x, crossing.at, "right") - 1, np.searchsorted(x, crossing.at)]
    skipped = ((x[around[0]] < grid) & (grid < x[around[1]])).any()
    too_rare = is_error(name) and ((figures.mean == 0) & ~excluding)[around].any()
    if skipped or (too_rare and not outcome):  # there is nothing to interpolate between
        return Answer(None, outcome or NOT_BRACKETED)
    if metric_of(name) in TARGETS:  # a share, whose interval also covers the interpolation error
        crossing = with_bending(crossing, x, figures, level)
    figure = Limited(crossing.at, crossing.low, crossing.high)
    outcome = outcome or (NOT_BRACKETED if np.isinf(figure).any() else FOUND)
    return Answer(_with_influence(figure, x, points, is_error(name)), outcome)


def _between(curve: dict[float, Limited], at: float) -> Limited:
    x = sorted(curve)
    return Limited(*(float(np.interp(at, x, y)) for y in np.array([curve[v] for v in x]).T))


def _with_influence(
    figure: Limited, x: RealArray, points: list[Measured], logarithmic: bool
) -> Measured:
    """Add each trial's influence on the crossing, interpolated from the two points around it.

    The slope between two points is noisy, so the scale comes from the crossing's interval.
    """
    left = min(int(np.searchsorted(x, figure.value, "right")) - 1, len(x) - 2)
    pair, share = points[left : left + 2], (figure.value - x[left]) / (x[left + 1] - x[left])
    values = np.array([point.figure.value for point in pair])
    weights = np.array([1 - share, share]) * np.sign(values[0] - values[1])
    if logarithmic and values.all():
        weights /= values
    trials = np.union1d(pair[0].trials, pair[1].trials)
    influence = np.zeros(len(trials))
    for point, weight in zip(pair, weights, strict=True):
        influence[np.searchsorted(trials, point.trials)] += weight * point.influence
    width = figure.high - figure.low
    width = width if math.isfinite(width) else float(np.ptp(x))
    influence *= width / _NORMAL_WIDTH / (np.linalg.norm(influence) or 1.0)
    return Measured(figure, trials, influence)
