"""Answers drawn from a result: required SNRs, best settings, and gains over a rival.

`crossings` and `means` each give a `Sheet`, whose `best_of` and `against` compare its answers.
Each figure carries the influence of every trial, so comparisons are paired.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ofdmsim.errors import InputError, as_number, same_value, suggestion
from ofdmsim.numerics.arrays import Array, RealArray
from ofdmsim.receiver.scoring import (
    BACKOFF,
    BLOCK_METRICS,
    BY_USER,
    FLOORS,
    TARGET,
    better_sign,
    is_error,
    metric_of,
)
from ofdmsim.results.intervals import (
    Interval,
    Limited,
    Measured,
    best,
    difference,
    find_crossing,
    influence_of,
    with_bending,
)
from ofdmsim.results.stopping import (
    BEATEN,
    FOUND,
    NOT_NEEDED,
    STAYS_ABOVE,
    STAYS_BELOW,
    UNFINISHED,
    heats,
    no_finer_than,
    reason_at,
)
from ofdmsim.results.trials import Averages, TrialTable
from ofdmsim.scenario.schema import SNR_KEYS, TARGETS, TrialsSection

NOTHING = Limited(math.nan, math.nan, math.nan)
NONE_ALLOWED, NOT_BRACKETED = "all above max_bler", "not bracketed"
_NORMAL_WIDTH = 3.92  # of a 95% interval, in standard errors

Places = tuple[int, ...]  # an index on each axis
Target = tuple[str, float]  # a metric, and its value
Targets = tuple[str, float | Sequence[float]]  # or several values


@dataclass(frozen=True)
class Answer:
    measured: Measured | None = None
    outcome: str = ""  # why a search stopped, or why there is no figure
    standing: int = 0  # among alternatives, a higher one wins whatever the figures
    choice: Mapping[str, Any] = field(default_factory=dict)  # the best settings, by sweep key
    bler: Limited = NOTHING  # of first transmissions, at these settings
    gain: Limited = NOTHING  # in dB, over another receiver or setting
    backoff_db: float = math.nan  # of the amplifier's output
    backoff_saved_db: float = math.nan  # over that rival
    floor_high: float = math.nan  # of the errors that screened trials could have missed

    @property
    def net_gain(self) -> Limited:
        """The SNR gain plus the back-off saved: the gain at equal saturated amplifier power."""
        return Limited(*(value + self.backoff_saved_db for value in self.gain))

    @property
    def figure(self) -> Limited:
        return self.measured.figure if self.measured else NOTHING


@dataclass(frozen=True)
class Sheet:
    """An answer for each combination of some axes."""

    name: str  # of the figures: a metric, or the sweep key along which curves cross
    title: str
    sign: int  # 1 if more is better, and -1 if less is
    axes: Mapping[str, Array]
    answers: Mapping[Places, Answer]  # none where the metric does not apply
    chosen: tuple[str, ...] = ()  # the keys of each answer's `choice`
    rival: str | None = None  # over which the gains are taken
    max_bler: float | None = None  # of the settings that may be chosen, unless `best_of` is told
    floor: str | None = None  # the name of each answer's `floor_high`, if trials were screened

    @property
    def has_blers(self) -> bool:
        """Whether settings were chosen, and their BLER is not the figure itself."""
        known = any(not math.isnan(answer.bler.value) for answer in self.answers.values())
        return known and bool(self.chosen) and self.name != "bler"

    @property
    def has_net_gains(self) -> bool:
        """Whether any back-off differs from its rival's."""
        return any(abs(answer.backoff_saved_db) > 1e-9 for answer in self.answers.values())

    def labelled(self) -> Iterator[tuple[dict[str, Any], Answer]]:
        for places, answer in sorted(self.answers.items(), key=lambda item: item[0]):
            labels = (values.item(i) for values, i in zip(self.axes.values(), places, strict=True))
            yield dict(zip(self.axes, labels, strict=True)), answer

    def arrays(self) -> list[RealArray]:
        """The values, the lower limits and the upper ones, with NaN where there is none."""
        whole = np.full((*map(len, self.axes.values()), 3), np.nan)
        for places, answer in self.answers.items():
            whole[places] = answer.figure
        return list(np.moveaxis(whole, -1, 0))

    def floors(self) -> RealArray | None:
        """Each answer's `floor_high`, if trials were screened."""
        whole = np.full([*map(len, self.axes.values())], np.nan)
        for places, answer in self.answers.items():
            whole[places] = answer.floor_high
        return whole if self.floor else None

    def rows(self) -> list[dict[str, Any]]:
        """Flat records. An open end of an interval is infinite."""
        rows, net, blers = [], self.has_net_gains, self.has_blers
        for labels, answer in self.labelled():
            row = labels | _columns(self.name, answer.figure)
            row |= _columns("gain_db", answer.gain) if self.rival else {}
            if net:
                row["backoff_saved_db"] = answer.backoff_saved_db
                row |= _columns("net_gain_db", answer.net_gain)
            row |= {key: answer.choice.get(key) for key in self.chosen}
            row["outcome"] = answer.outcome
            row |= {self.floor: answer.floor_high} if self.floor else {}
            rows.append(row | _columns("bler", answer.bler) if blers else row)
        return rows

    def within(self, kept: Mapping[str, Sequence[int]]) -> "Sheet":
        """Keep only the answers at the given indices of these axes."""
        allowed = [kept.get(axis, range(len(values))) for axis, values in self.axes.items()]
        answers = {
            places: answer
            for places, answer in self.answers.items()
            if all(place in own for place, own in zip(places, allowed, strict=True))
        }
        return replace(self, answers=answers)

    def best_of(self, keys: Sequence[str], max_bler: float | None = None) -> "Sheet":
        """Each receiver at its best values of these sweep keys, which cease to be axes."""
        offered = [axis for axis in self.axes if axis not in ("receiver", TARGET)]
        for key in keys:
            if key not in offered:
                raise InputError(f"best of '{key}': no such sweep key; {suggestion(key, offered)}")
        if max_bler is not None:
            self._check_bound(max_bler)
        rest = [index for index, axis in enumerate(self.axes) if axis not in keys]
        groups: dict[Places, list[Answer]] = {}
        for places, (labels, answer) in zip(sorted(self.answers), self.labelled(), strict=True):
            named = replace(answer, choice={key: labels[key] for key in keys})
            groups.setdefault(tuple(places[index] for index in rest), []).append(named)
        axes = {axis: values for axis, values in self.axes.items() if axis not in keys}
        bound = max_bler or self.max_bler or math.inf
        answers = {places: self._best(group, bound) for places, group in groups.items()}
        return replace(self, axes=axes, answers=answers, chosen=tuple(dict.fromkeys(keys)))

    def against(self, rival: str) -> "Sheet":
        """With the SNR saved over a receiver or over `KEY=VALUE`, all else being equal."""
        axis, place = self._locate(rival)
        if not self.name.endswith("_db"):
            raise InputError(f"against '{rival}': a gain in dB needs a sweep of the SNR")
        answers = {}
        for places, answer in self.answers.items():
            other = self.answers.get((*places[:axis], place, *places[axis + 1 :]), Answer())
            if answer.measured and other.measured:
                gain = difference(other.measured, answer.measured)
                gain = Limited(0.0, 0.0, 0.0) if other is answer else gain
                saved = other.backoff_db - answer.backoff_db
                answer = replace(answer, gain=gain, backoff_saved_db=saved)
            answers[places] = answer
        return replace(self, answers=answers, rival=rival)

    def _locate(self, rival: str) -> tuple[int, int]:
        """The index of the rival's axis, and the rival's index on that axis."""
        key, _, value = (part.strip() for part in rival.partition("="))
        if "=" not in rival or rival in self.axes["receiver"]:
            key, value = "receiver", rival
        if key not in self.axes:
            raise InputError(f"against '{rival}': no such sweep key; {suggestion(key, self.axes)}")
        labels = self.axes[key].tolist()
        for place, label in enumerate(labels):
            if label == value or (key != "receiver" and same_value(label, as_number(value))):
                return list(self.axes).index(key), place
        kind = "receiver" if key == "receiver" else "value"
        remedy = suggestion(value, map(str, labels))
        raise InputError(f"against '{rival}': no such {kind}; {remedy}")

    def _check_bound(self, max_bler: float) -> None:
        if not 0 < max_bler <= 1:
            raise InputError(f"max_bler {max_bler:g}: expected a number above 0 and up to 1")
        if (measured := [a for a in self.answers.values() if a.measured]) and all(
            math.isnan(answer.bler.value) for answer in measured
        ):
            raise InputError(f"max_bler {max_bler:g}: needs a code, and another target than bler")

    def _best(self, group: list[Answer], max_bler: float) -> Answer:
        if not (allowed := [answer for answer in group if not answer.bler.value > max_bler]):
            return Answer(outcome=NONE_ALLOWED, bler=min(answer.bler for answer in group))
        top = max(answer.standing for answer in allowed)
        group = [answer for answer in allowed if answer.standing == top]
        if not (measured := [(a, a.measured) for a in group if a.measured]):
            return group[0] if top > 0 else replace(group[0], choice={})
        favourite, attained = best([figure for _, figure in measured], self.sign)
        return replace(measured[favourite][0], measured=attained)


def _columns(name: str, figure: Limited) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), figure, strict=True))


def means(results: Averages, name: str) -> Sheet:
    """A metric's means. A race's winner ranks first, and its mean leaves out the heats' trials."""
    beaten, rule = results["stop_reason"] == BEATEN, results._manifest.cells()[0].trials
    heat_trials, max_bler = np.zeros(beaten.shape, int), None
    if isinstance(rule, TrialsSection) and rule.best_of:
        raced = tuple(results.dims("trials").index(axis) for axis in results._manifest.raced)
        entrants = math.prod(beaten.shape[axis] for axis in raced)
        last = max((count for _, count in heats(entrants, rule)), default=0)
        heat_trials, max_bler = last * (beaten.any(raced, keepdims=True) & ~beaten), rule.max_bler
    answers, (floor, floors) = {}, _floors(results, name)
    for cell, every in zip(np.ndindex(beaten.shape), results._cells, strict=True):
        rows = every[int(heat_trials[cell]) :]
        for own, measured in _each_mean(results, name, rows):
            standing = -int(beaten[cell])
            answers[(*cell, *own)] = Answer(
                measured, standing=standing, bler=rows.figure("bler"), floor_high=floors.item(cell)
            )
    axes = {axis: results.axes[axis] for axis in results.dims(name)}
    return Sheet(name, name, better_sign(name), axes, answers, max_bler=max_bler, floor=floor)


def _floors(results: Averages, name: str) -> tuple[str | None, Array]:
    """Which floor bears on a metric, and its values. A throughput has the BLER's."""
    floor = FLOORS.get(metric := metric_of(name) or "", FLOORS["bler"] * (metric in BLOCK_METRICS))
    if floor in results:
        return floor, results[floor]
    return None, np.full(results["trials"].shape, np.nan)


def _each_mean(results: Averages, name: str, rows: TrialTable) -> Iterator[tuple[Places, Measured]]:
    """One cell's mean; or one for each place on the metric's own axes, such as the user."""
    if not len(rows) or name not in rows.scores:
        return
    influence, axes = influence_of(name, rows.scores), rows.scores[name].axes
    for own in np.ndindex(influence.shape[1:]):
        if not math.isnan((figure := rows.figure(name, own)).value):
            labels = zip(axes.items(), own, strict=True)
            places = (int(np.searchsorted(results.axes[a], v[i])) for (a, v), i in labels)
            yield tuple(places), Measured(figure, rows.trial, influence[(slice(None), *own)])


def crossings(results: Averages, targets: Targets | None = None) -> Sheet:
    """Where each curve reaches a target, by default `find`'s: the SNR that a receiver needs.

    The curves run along the SNR, or else along the longest sweep of numbers. Several targets lie
    on an axis of their own, ahead of the receivers.
    """
    name, given = targets or targets_of(results)
    if not (levels := list(dict.fromkeys(np.ravel(given).tolist()))):
        raise InputError(f"{name}: the list of targets is empty; give one, such as 0.1")
    sheets = [_crossings(results, name, level) for level in levels]
    if len(sheets) == 1:
        return sheets[0]
    axes = list(sheets[0].axes.items())
    axes.insert(axis := list(sheets[0].axes).index("receiver"), (TARGET, np.array(levels)))
    answers = {
        (*places[:axis], index, *places[axis:]): answer
        for index, sheet in enumerate(sheets)
        for places, answer in sheet.answers.items()
    }
    title = f"{sheets[0].name} at that {name}"
    return replace(sheets[0], title=title, axes=dict(axes), answers=answers)


def _crossings(results: Averages, name: str, level: float) -> Sheet:
    along, find = _curve_axis(results, name, level), results._manifest.find
    searched = find and name == find.metric and level in find.levels
    axis, reasons = results.dims(name).index(along), results["stop_reason"]
    curves: dict[Places, dict[float, Measured]] = defaultdict(dict)
    outcomes: dict[Places, str] = {}
    backoffs: dict[Places, float] = {}
    blers: dict[Places, dict[float, Limited]] = defaultdict(dict)
    (floor, floors), unseen = _floors(results, name), defaultdict[Places, dict[float, float]](dict)
    for cell, rows in zip(np.ndindex(reasons.shape), results._cells, strict=True):
        reason = reason_at(str(reasons[cell]), level) if searched else ""
        if reason == NOT_NEEDED:  # its few trials only guided the search
            continue
        for own, measured in _each_mean(results, name, rows):
            places = (*cell[:axis], *cell[axis + 1 :], *own)
            x = results.axes[along].item(cell[axis])
            curves[places][x], blers[places][x] = measured, rows.figure("bler")
            outcomes[places], unseen[places][x] = reason, floors.item(cell)
            backoffs[places] = results[BACKOFF].item(cell) if along in SNR_KEYS else math.nan
    sign = -1 if along in SNR_KEYS else 1
    grid = results.axes[along].astype(float)
    if find:
        grid = grid[no_finer_than(grid, find.within_db)]
    answers = {}
    for places, curve in curves.items():
        answer = _answer(curve, grid, (name, level), outcomes[places])
        bler = NOTHING if name == "bler" else _between(blers[places], answer.figure.value)
        at = answer.figure.value if answer.measured else max(curve)
        high = float(np.interp(at, *np.array(sorted(unseen[places].items())).T))
        answers[places] = replace(answer, backoff_db=backoffs[places], bler=bler, floor_high=high)
    axes = {other: results.axes[other] for other in results.dims(name) if other != along}
    return Sheet(along, f"{along} at {name} {level:g}", sign, axes, answers, floor=floor)


def targets_of(results: Averages) -> tuple[str, list[float]]:
    if not (find := results._manifest.find):
        raise InputError(f"{results.name} has no `find`; name a target, such as bler=0.1")
    return find.metric, find.levels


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
    around = [np.searchsorted(x, crossing.value, "right") - 1, np.searchsorted(x, crossing.value)]
    skipped = ((x[around[0]] < grid) & (grid < x[around[1]])).any()
    too_rare = is_error(name) and ((figures.mean == 0) & ~excluding)[around].any()
    if skipped or (too_rare and not outcome):  # there is nothing to interpolate between
        return Answer(None, outcome or NOT_BRACKETED)
    if metric_of(name) in TARGETS:  # a share, whose interval also covers the interpolation error
        crossing = with_bending(crossing, x, figures, level)
    outcome = outcome or (NOT_BRACKETED if np.isinf(crossing).any() else FOUND)
    return Answer(_with_influence(crossing, x, points, is_error(name)), outcome)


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
