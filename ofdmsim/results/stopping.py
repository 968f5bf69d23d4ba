"""TODO"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ofdmsim.numerics.arrays import RealArray
from ofdmsim.receiver.errors import better_sign, is_error
from ofdmsim.results.intervals import Crossing, Interval, Limited, find_crossing, with_bending
from ofdmsim.scenario.schema import FindSection, TrialsSection, boundaries

# ---- The interface of a stopping rule.
#
# A rule is a pure function over a group of points of one receiver. It is rerun from its start
# whenever new trials arrive, and is interrupted when it first asks for a trial that is missing.


Reasons = dict[int, str]  # why it stopped, for each point on which its answer rests

UNFINISHED, NOT_NEEDED, NO_METRIC = "unfinished", "not needed", "no metric"


class Look(Protocol):
    def __call__(
        self, points: Sequence[int], stop: int, start: int = 0, metric: str = ...
    ) -> list[Limited]:
        """A metric, by default the rule's, at these points over the trials from start to stop."""


# ---- Run a point until its confidence interval is narrow enough.


def run_to_precision(look: Look, rule: TrialsSection) -> Reasons:
    return {0: trials_needed(look, rule, 0, 0)[1]}


def trials_needed(look: Look, rule: TrialsSection, point: int, start: int) -> tuple[int, str]:
    """Where the point stops, and why. The trials before `start` do not count."""
    for count in rule.boundaries():
        if count >= min(start + rule.min, rule.max):
            ((value, low, high),) = look([point], count, start)
            if (high - low) / 2 <= rule.precision * value:
                return count, "precision"
    return rule.max, "max"


# ---- Find a receiver's best settings by successive halving, and measure them on fresh trials.


BEATEN = "beaten"


def heats(entrants: int, rule: TrialsSection) -> Iterator[tuple[int, int]]:
    """Each halving round's number of alternatives, and the trial count that they run up to.

    Once another doubling would take the count beyond max / 4, only the leader goes on.
    """
    count = min(rule.min, rule.max // 2)
    while entrants > 1:
        yield entrants, count
        count *= 2
        entrants = math.ceil(entrants / 2) if 4 * count <= rule.max else 1


def race(look: Look, rule: TrialsSection, entrants: int) -> Reasons:
    """Selection biases the winner's figure, so it is measured on the trials after the heats.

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
        count, reason = trials_needed(look, rule, entrant, used)
        if not rule.max_bler or look([entrant], count, used, "bler")[0].value <= rule.max_bler:
            return reasons | {entrant: reason}
    return reasons


def _rank(figure: Limited, sign: int) -> tuple[float, float]:
    """Lowest for the best. The hopeful limit breaks a tie, as when all blocks are lost."""
    return (-figure.value, -figure.high) if sign > 0 else (figure.value, figure.low)


# ---- Find the SNR at which a curve reaches its target, with trials only near there.
#
# With few trials, bisection brackets the target between two neighbouring SNRs. The trial count then
# grows, and the bracket moves if it must, until the crossing's confidence interval is narrow enough.


FOUND, STEP, FLOOR = "found", "step", "floor"
STAYS_ABOVE, STAYS_BELOW = "stays above", "stays below"
POINTS_AT_FULL_COUNT = 4  # about what a curve costs, in points at its last count

_FIRST_TRIALS = 8
_FLOOR_TRIALS = 32  # so that a curve's end can be told from its start
_FLOOR_DECADES_PER_DB = 0.033  # a third of the slowest fall in Rayleigh fading
_STEEP = 5  # an error-free point whose upper limit is this factor below the target ends a search


def search(look: Look, snrs_db: RealArray, find: FindSection, most: int) -> Reasons:
    """`snrs_db` are those of the group's points, in any order."""
    points = no_finer_than(snrs_db, find.within_db)
    last, left = len(points) - 1, None
    for count in boundaries(min(_FIRST_TRIALS, most), most):
        curve = _Curve(look, points, snrs_db[points], find, count)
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

    look: Look
    points: list[int]
    snrs_db: RealArray
    find: FindSection
    count: int

    def at(self, places: Sequence[int]) -> list[Limited]:
        """The metric at these places. Those asked for in one call are simulated in parallel."""
        inside = [self.points[place] for place in places if 0 <= place < len(self.points)]
        return self.look(inside, self.count)

    def meets(self, place: int) -> bool:
        """Whether the target is met. Below the grid it never is, and above the grid always."""
        if not 0 <= place < len(self.points):
            return place > 0
        return better_sign(self.find.metric) * (self.at([place])[0].value - self.find.level) >= 0

    def excludes_target(self, place: int) -> bool:
        ((_, low, high),) = self.at([place])
        return low > self.find.level or high < self.find.level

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
        window, at = [left, left + 1], self.crossing([left, left + 1]).at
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

    def crossing(self, window: list[int]) -> Crossing:
        figures, logarithmic = self._intervals(window), is_error(self.find.metric)
        found = find_crossing(self.snrs_db[window], figures, self.find.level, logarithmic)
        assert found
        return found

    def uncertainty_db(self, window: list[int]) -> tuple[float, float]:
        """The longer side of the crossing's interval, without and with the interpolation error."""
        plain, figures = self.crossing(window), self._intervals(window)
        bent = with_bending(plain, self.snrs_db[window], figures, self.find.level)
        statistical, total = (max(c.at - c.low, c.high - c.at) for c in (plain, bent))
        return statistical, total

    def falls_in_one_step(self, left: int) -> bool:
        """Whether the errors vanish within one SNR step, which only a finer grid can resolve."""
        ((value, _, high),) = self.at([left + 1])
        return value == 0 and _STEEP * high < self.find.level and self.excludes_target(left)

    def without_crossing(self, end: int) -> str:
        """Why there is none. An error floor has fallen, but is flat in the last quarter."""
        stays = STAYS_ABOVE if self.at([end])[0].value > self.find.level else STAYS_BELOW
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
