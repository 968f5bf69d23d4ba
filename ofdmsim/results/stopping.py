"""How many trials each cell gets: a fixed number, or as many as a stopping rule asks for.

A rule is a pure function over a group of points of one receiver. It is rerun from its start
whenever new trials arrive, and is interrupted when it first asks for a trial that is missing.
So its verdict depends on the trials alone, and not on batches, workers or interruptions.

For a screened cell a count is a budget, which `screening.py` spends. The rules are the same.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ofdmsim.numerics.arrays import RealArray
from ofdmsim.receiver.scoring import better_sign, is_error
from ofdmsim.results.intervals import Interval, Limited, find_crossing, with_bending
from ofdmsim.results.provenance import Cell, Manifest
from ofdmsim.scenario.schema import SNR_KEYS, FindSection, TrialsSection, boundaries, most_trials

Reasons = dict[int, str]  # why it stopped, for each point on which its answer rests
UNFINISHED, NOT_NEEDED, NO_METRIC = "unfinished", "not needed", "no metric"
BEATEN = "beaten"
FOUND, STEP, FLOOR = "found", "step", "floor"
STAYS_ABOVE, STAYS_BELOW = "stays above", "stays below"
_AT = " at "  # between a reason and its target, if there are several

_POINTS_AT_FULL_COUNT = 4  # about what a curve costs, in points at its last count
_FIRST_TRIALS = 8
_FLOOR_TRIALS = 32  # so that a curve's end can be told from its start
_FLOOR_DECADES_PER_DB = 0.033  # a third of the slowest fall in Rayleigh fading
_STEEP = 5  # an error-free point whose upper limit is this factor below the target ends a search


class Look(Protocol):
    def __call__(
        self, points: Sequence[int], stop: int, start: int = 0, metric: str = ...
    ) -> list[Limited]:
        """A metric, by default the rule's, at these points over the trials from start to stop."""


_Pooled = Callable[[Sequence[int], int], list[Limited]]  # over at least so many trials


def _run_all(look: Look, trials: int) -> Reasons:
    look([0], trials)
    return {0: "trials"}


def run_to_precision(look: Look, rule: TrialsSection) -> Reasons:
    """Run one point until its interval is narrow enough."""
    return {0: _trials_needed(look, rule, 0, 0)[1]}


def _trials_needed(look: Look, rule: TrialsSection, point: int, start: int) -> tuple[int, str]:
    """Where the point stops, and why. The trials before `start` do not count."""
    for count in rule.boundaries():
        if count >= min(start + rule.min, rule.max):
            ((value, low, high),) = look([point], count, start)
            if (high - low) / 2 <= rule.precision * value:
                return count, "precision"
    return rule.max, "max"


def race(look: Look, rule: TrialsSection, entrants: int) -> Reasons:
    """Find a receiver's best settings by successive halving.

    Selection biases the winner's figure, so it is measured on the trials after the heats.
    Under `max_bler` the heats set aside only what is surely above it, as they have few trials.
    A winner that then proves to be above it gives way to the next.
    """
    ranked, used, sign = list(range(entrants)), 0, better_sign(rule.metric)
    barred: set[int] = set()
    for places, used in heats(entrants, rule):
        field = ranked[:places]
        ranks = {e: _rank(figure, sign) for e, figure in zip(field, look(field, used), strict=True)}
        if rule.max_bler:
            blers = zip(field, look(field, used, metric="bler"), strict=True)
            barred |= {entrant for entrant, bler in blers if bler.low > rule.max_bler}
        ranked[:places] = sorted(field, key=lambda entrant: (entrant in barred, ranks[entrant]))
    reasons = dict.fromkeys(range(entrants), BEATEN)
    for entrant in (entrant for entrant in ranked if entrant not in barred):
        count, reason = _trials_needed(look, rule, entrant, used)
        if not rule.max_bler or look([entrant], count, used, "bler")[0].value <= rule.max_bler:
            return reasons | {entrant: reason}
    return reasons


def heats(entrants: int, rule: TrialsSection) -> Iterator[tuple[int, int]]:
    """Each halving round's number of alternatives, and the trial count that they run up to.

    Once another doubling would take the count beyond max / 4, only the leader goes on.
    """
    count = min(rule.min, rule.max // 2)
    while entrants > 1:
        yield entrants, count
        count *= 2
        entrants = math.ceil(entrants / 2) if 4 * count <= rule.max else 1


def _rank(figure: Limited, sign: int) -> tuple[float, float]:
    """Lowest for the best. The hopeful limit breaks a tie, as when all blocks are lost."""
    return (-figure.value, -figure.high) if sign > 0 else (figure.value, figure.low)


def search(look: Look, snrs_db: RealArray, find: FindSection, most: int) -> Reasons:
    """Find the SNRs at which a curve reaches its targets, with trials only near there.

    The targets share the trials. If one adds to a point on which another's answer rests, that
    other is sought again, so that every answer holds for all the trials that the result has.
    """
    counts: dict[int, int] = {}

    def pooled(points: Sequence[int], stop: int) -> list[Limited]:
        counts.update({point: max(stop, counts.get(point, 0)) for point in points})
        look([point for point in points if counts[point] == stop], stop)  # all at once
        return [look([point], counts[point])[0] for point in points]

    found: dict[float, Reasons] = {}
    while open_levels := [level for level in find.levels if level not in found]:
        before = dict(counts)
        reasons = _seek(pooled, snrs_db, find, open_levels[0], most)
        found = {at: own for at, own in found.items() if all(counts[p] == before[p] for p in own)}
        found[open_levels[0]] = reasons
    if len(found) == 1:
        return reasons
    named = [{p: f"{reason}{_AT}{at:g}" for p, reason in found[at].items()} for at in find.levels]
    return {p: ", ".join(own[p] for own in named if p in own) for p in set().union(*named)}


def reason_at(reason: str, level: float) -> str:
    """What a point's reason, such as `found at 0.1, max at 0.01`, says of one of the targets."""
    if _AT not in reason:
        return reason
    parts = (part.split(_AT) for part in reason.split(", "))
    return next((said for said, at in parts if at == f"{level:g}"), NOT_NEEDED)


def _seek(look: _Pooled, snrs_db: RealArray, find: FindSection, level: float, most: int) -> Reasons:
    """One target of a search.

    With few trials, bisection brackets the target between two neighbouring SNRs. The trial count
    then grows, and the bracket moves if it must, until the crossing's interval is narrow enough.
    `snrs_db` are those of the group's points, in any order.
    """
    points = no_finer_than(snrs_db, find.within_db)
    last, left = len(points) - 1, None
    for count in boundaries(min(_FIRST_TRIALS, most), most):
        curve = _Curve(look, points, snrs_db[points], find, level, count)
        left = curve.bisect(-1, last + 1) if left is None else curve.follow(left)
        if left in (-1, last):  # every SNR meets the target, or none does
            end = max(left, 0)
            enough = left < 0 or count >= _FLOOR_TRIALS
            if (enough and curve.excludes_target(end)) or count == most:
                return {points[end]: curve.without_crossing(end)}
            continue
        window = curve.window(left, final=count == most)
        statistical_db, total_db = curve.uncertainty_db(window)
        if total_db <= find.within_db:
            return {points[place]: FOUND for place in window}
        # More trials cannot help if the SNR step causes most of the uncertainty.
        if statistical_db <= min(find.within_db, total_db / 2) or curve.falls_in_one_step(left):
            return {points[place]: STEP for place in window}
    return {points[place]: "max" for place in window}


def no_finer_than(snrs_db: RealArray, step_db: float) -> list[int]:
    """Points in ascending order, with both ends. Closer ones would only split the trials."""
    first, *inner, last = np.argsort(snrs_db).tolist()
    kept = [first]
    for point in inner:
        gap_db = min(snrs_db[point] - snrs_db[kept[-1]], snrs_db[last] - snrs_db[point])
        if gap_db > 0.999 * step_db:
            kept.append(point)
    return [*kept, last]


@dataclass(frozen=True)
class _Curve:
    """The curve as measured with `count` trials. A place is an index into the ascending SNRs."""

    look: _Pooled
    points: list[int]
    snrs_db: RealArray
    find: FindSection
    level: float
    count: int

    def at(self, places: Sequence[int]) -> list[Limited]:
        """The metric at these places. Those asked for in one call are simulated in parallel."""
        inside = [self.points[place] for place in places if 0 <= place < len(self.points)]
        return self.look(inside, self.count)

    def meets(self, place: int) -> bool:
        """Whether the target is met. Below the grid it never is, and above the grid always."""
        if not 0 <= place < len(self.points):
            return place > 0
        return better_sign(self.find.metric) * (self.at([place])[0].value - self.level) >= 0

    def excludes_target(self, place: int) -> bool:
        ((_, low, high),) = self.at([place])
        return low > self.level or high < self.level

    def bisect(self, missing: int, meeting: int) -> int:
        """The last place that misses the target."""
        while meeting - missing > 1:
            middle = (missing + meeting) // 2
            missing, meeting = (missing, middle) if self.meets(middle) else (middle, meeting)
        return missing

    def follow(self, left: int) -> int:
        """Like `bisect`, but in doubling steps from `left`, the result with fewer trials."""
        self.at([left, left + 1])  # so that both are simulated at once
        missing, meeting, step = left, left + 1, 1
        while self.meets(missing):
            missing, meeting, step = max(missing - step, -1), missing, 2 * step
        while not self.meets(meeting):
            missing, meeting, step = meeting, min(meeting + step, len(self.points)), 2 * step
        return self.bisect(missing, meeting)

    def window(self, left: int, final: bool) -> list[int]:
        """The two places around the crossing, and those further out that its limits need."""
        window, at = [left, left + 1], self.crossing([left, left + 1]).value
        undecided = [place for place in window if not self.excludes_target(place)]
        if not final and any(abs(self.snrs_db[p] - at) > self.find.within_db for p in undecided):
            return window  # the interval is too wide whatever lies further out
        for place in undecided:
            step = -1 if place == left else 1
            while 0 <= place + step < len(self.points) and self._is_open(place):
                window.append(place := place + step)
                if not final:
                    break
        return sorted(window)

    def crossing(self, window: list[int]) -> Limited:
        figures, logarithmic = self._intervals(window), is_error(self.find.metric)
        found = find_crossing(self.snrs_db[window], figures, self.level, logarithmic)
        assert found
        return found

    def uncertainty_db(self, window: list[int]) -> tuple[float, float]:
        """The longer side of the crossing's interval, without and with the interpolation error."""
        plain, figures = self.crossing(window), self._intervals(window)
        bent = with_bending(plain, self.snrs_db[window], figures, self.level)
        statistical, total = (max(c.value - c.low, c.high - c.value) for c in (plain, bent))
        return statistical, total

    def falls_in_one_step(self, left: int) -> bool:
        """Whether the errors vanish within one SNR step, which only a finer grid can resolve."""
        ((value, _, high),) = self.at([left + 1])
        return value == 0 and _STEEP * high < self.level and self.excludes_target(left)

    def without_crossing(self, end: int) -> str:
        """Why there is none. An error floor has fallen, but is flat in the last quarter."""
        stays = STAYS_ABOVE if self.at([end])[0].value > self.level else STAYS_BELOW
        if not end:
            return stays
        late = 3 * end // 4
        figures = np.array(self.at([0, late, end]))
        errors = figures if is_error(self.find.metric) else 1 - figures[:, [0, 2, 1]]
        first, before, last = map(Limited._make, errors)
        allowed = 10 ** (_FLOOR_DECADES_PER_DB * (self.snrs_db[end] - self.snrs_db[late]))
        return FLOOR if before.high < first.low and before.value <= allowed * last.value else stays

    def _intervals(self, window: list[int]) -> Interval:
        return Interval(*np.array(self.at(window)).T)

    def _is_open(self, place: int) -> bool:
        """Once every block passes, or none does, a point further out would look the same."""
        return not self.excludes_target(place) and 0 < self.at([place])[0].value < 1


# ---- The cells that a rule judges together


# From a cell, a metric, and a span of trials: the figure, or None if a trial is missing.
Measure = Callable[[Cell, str, int, int], Limited | None]


class Verdict(NamedTuple):
    trials: int  # where it stopped; if unfinished, the count that the next decision needs
    reason: str


@dataclass(frozen=True)
class Group:
    """One cell; or one receiver's curve under `find`; or its alternatives under `best_of`."""

    cells: list[Cell]
    metric: str
    rule: Callable[[Look], Reasons]
    most_trials: int  # over all its cells, roughly
    number: int | None = None  # picks the shard that runs it whole; None if shards split its trials

    def judge(self, measure: Measure) -> list[Verdict]:
        counts = [0] * len(self.cells)

        def look(
            points: Sequence[int], stop: int, start: int = 0, metric: str = self.metric
        ) -> list[Limited]:
            figures = [measure(self.cells[p], metric, start, stop) for p in points]
            for point in points:
                counts[point] = max(counts[point], stop)
            if None in figures:
                raise _Stopped(UNFINISHED)
            if self.metric and any(math.isnan(figure.value) for figure in figures if figure):
                raise _Stopped(NO_METRIC)
            return [figure for figure in figures if figure]

        try:
            reasons, otherwise = self.rule(look), NOT_NEEDED
        except _Stopped as stopped:
            reasons, otherwise = {}, str(stopped)
        return [Verdict(count, reasons.get(i, otherwise)) for i, count in enumerate(counts)]


class _Stopped(Exception):
    """Cuts a rule short, with the reason."""


def groups_of(manifest: Manifest) -> list[Group]:
    cells, find = manifest.cells(), manifest.find
    if find:
        (key,) = (key for key in SNR_KEYS if key in manifest.sweep)
        snrs_db = np.sort(manifest.sweep[key].astype(float))
        return [_searched(own, number, find, snrs_db) for number, own in _along(manifest, [key])]
    if manifest.raced:
        return [_raced(own, number) for number, own in _along(manifest, manifest.raced)]
    # A point's receivers stay together, since they share the work of simulating its frames.
    numbers: dict[str, int] = {}
    for number, point in enumerate(_by_label(manifest, ["receiver"])):
        for cell in point:
            numbers.setdefault(cell.key, number)
    return [_alone(cell, numbers[cell.key]) for cell in cells]


def _searched(curve: list[Cell], number: int, find: FindSection, snrs_db: RealArray) -> Group:
    most = most_trials(curve[0].trials)
    rule = partial(search, snrs_db=snrs_db, find=find, most=most)
    full = min(len(curve), _POINTS_AT_FULL_COUNT * len(find.levels))
    return Group(curve, find.metric, rule, most * full, number)


def _raced(rivals: list[Cell], number: int) -> Group:
    rule = rivals[0].trials
    assert isinstance(rule, TrialsSection)
    total = before = 0
    for entrants, count in [*heats(len(rivals), rule), (1, rule.max)]:
        total, before = total + entrants * (count - before), count
    return Group(rivals, rule.metric, partial(race, rule=rule, entrants=len(rivals)), total, number)


def _alone(cell: Cell, number: int) -> Group:
    if isinstance(rule := cell.trials, TrialsSection):
        return Group([cell], rule.metric, partial(run_to_precision, rule=rule), rule.max, number)
    return Group([cell], "", partial(_run_all, trials=rule), rule)


def _along(manifest: Manifest, axes: Sequence[str]) -> Iterator[tuple[int, list[Cell]]]:
    """The cells that differ only on these axes. Groups of equal cells share a number."""
    numbers: dict[tuple[str, ...], int] = {}
    for own in _by_label(manifest, axes):
        yield numbers.setdefault(tuple(cell.key for cell in own), len(numbers)), own


def _by_label(manifest: Manifest, inner: Sequence[str]) -> list[list[Cell]]:
    """Rows of cells along the `inner` axes, with the axes and their labels sorted.

    So the order in which a scenario is written neither breaks a race's ties nor deals the shards.
    """
    cells, labels = manifest.cells(), {**manifest.sweep, "receiver": np.array(manifest.receivers)}
    places = np.arange(len(cells)).reshape([len(own) for own in labels.values()])
    places = places[np.ix_(*(np.argsort(own) for own in labels.values()))]
    order = sorted(labels, key=lambda axis: (axis in inner, axis == "receiver", axis))
    places = places.transpose([list(labels).index(axis) for axis in order])
    rows = places.reshape(-1, math.prod(len(labels[axis]) for axis in inner))
    return [[cells[place] for place in row] for row in rows.tolist()]
