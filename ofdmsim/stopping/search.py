"""Find the SNR at which a curve reaches its target, with trials only near there.

With few trials, bisection finds the two neighbouring SNRs on either side of the target. The
trials then grow, and those two move if they must, until the crossing's interval is tight enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.metrics.crossing import Crossing, find_crossing, with_bending
from ofdmsim.metrics.intervals import Interval
from ofdmsim.metrics.names import better_sign, is_error
from ofdmsim.metrics.paired import Limited
from ofdmsim.scenario.find_section import FindSection
from ofdmsim.scenario.trials_section import boundaries
from ofdmsim.stopping.interface import Look, Reasons

FOUND, STEP, FLOOR = "found", "step", "floor"
STAYS_ABOVE, STAYS_BELOW = "stays above", "stays below"
POINTS_AT_FULL_COUNT = 4  # about what a curve costs, in points at its last count

_FIRST_TRIALS = 8
_FLOOR_TRIALS = 32  # so that a curve's end can be told from its start
_FLOOR_DECADES_PER_DB = 0.033  # a third of the slowest fall in Rayleigh fading
_STEEP = 5  # a point with no errors that is surely this far below the target ends a search


def search(look: Look, snrs_db: RealArray, find: FindSection, most: int) -> Reasons:
    """`snrs_db` are those of the group's points, in any order."""
    points = _no_finer_than(snrs_db, find.within_db)
    last, left = len(points) - 1, None
    for count in boundaries(min(_FIRST_TRIALS, most), most):
        curve = _Curve(look, points, snrs_db[points], find, count)
        left = curve.bisect(-1, last + 1) if left is None else curve.follow(left)
        if left in (-1, last):
            end = max(left, 0)
            enough = left < 0 or count >= _FLOOR_TRIALS
            if (enough and curve.is_sure(end)) or count == most:
                return {points[end]: curve.without_crossing(end)}
            continue
        window = curve.window(left, final=count == most)
        by_chance, whole = curve.reaches(window)
        if whole <= find.within_db:
            return {points[place]: FOUND for place in window}
        if by_chance <= min(find.within_db, whole / 2) or curve.falls_in_one_step(left):
            return {points[place]: STEP for place in window}
    return {points[place]: "max" for place in window}


def _no_finer_than(snrs_db: RealArray, step_db: float) -> list[int]:
    """Points in ascending order, with both ends. Closer ones would only split the trials."""
    first, *inner, last = np.argsort(snrs_db).tolist()
    kept = [first]
    for point in inner:
        if (
            min(snrs_db[point] - snrs_db[kept[-1]], snrs_db[last] - snrs_db[point])
            > 0.999 * step_db
        ):
            kept.append(point)
    return [*kept, last]


@dataclass(frozen=True)
class _Curve:
    """As one count of trials shows it. A place counts along the ascending SNRs."""

    look: Look
    points: list[int]
    snrs_db: RealArray
    find: FindSection
    count: int

    def at(self, places: Sequence[int]) -> list[Limited]:
        """Asking for several at once lets them be computed side by side."""
        inside = [self.points[place] for place in places if 0 <= place < len(self.points)]
        return self.look(inside, self.count)

    def meets(self, place: int) -> bool:
        """Beyond the grid, no SNR below meets the target and every SNR above does."""
        if not 0 <= place < len(self.points):
            return place > 0
        return better_sign(self.find.metric) * (self.at([place])[0].value - self.find.level) >= 0

    def is_sure(self, place: int) -> bool:
        ((_, low, high),) = self.at([place])
        return low > self.find.level or high < self.find.level

    def bisect(self, missing: int, meeting: int) -> int:
        """The last place that misses the target."""
        while meeting - missing > 1:
            middle = (missing + meeting) // 2
            missing, meeting = (missing, middle) if self.meets(middle) else (middle, meeting)
        return missing

    def follow(self, left: int) -> int:
        """The same, by doubling steps from where fewer trials put it."""
        self.at([left, left + 1])
        missing, meeting, step = left, left + 1, 1
        while self.meets(missing):
            missing, meeting, step = max(missing - step, -1), missing, 2 * step
        while not self.meets(meeting):
            missing, meeting, step = meeting, min(meeting + step, len(self.points)), 2 * step
        return self.bisect(missing, meeting)

    def window(self, left: int, final: bool) -> list[int]:
        """The two places around the crossing, and those further out that its limits need."""
        window, at = [left, left + 1], self.crossing([left, left + 1]).at
        undecided = [place for place in window if not self.is_sure(place)]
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
        figures = Interval(*np.array(self.at(window)).T)
        logarithmic = is_error(self.find.metric)
        found = find_crossing(self.snrs_db[window], figures, self.find.level, logarithmic)
        assert found
        return found

    def reaches(self, window: list[int]) -> tuple[float, float]:
        """How far the crossing's interval reaches by chance alone, and with the curve's bending."""
        plain, figures = self.crossing(window), Interval(*np.array(self.at(window)).T)
        bent = with_bending(plain, self.snrs_db[window], figures, self.find.level)
        by_chance, whole = (max(c.at - c.low, c.high - c.at) for c in (plain, bent))
        return by_chance, whole

    def falls_in_one_step(self, left: int) -> bool:
        """To no errors at all: then only a finer grid can narrow the interval."""
        ((value, _, high),) = self.at([left + 1])
        return value == 0 and _STEEP * high < self.find.level and self.is_sure(left)

    def without_crossing(self, end: int) -> str:
        """A floor is a curve that has improved since the lowest SNR, but hardly does so lately."""
        stays = STAYS_ABOVE if self.at([end])[0].value > self.find.level else STAYS_BELOW
        if not end:
            return stays
        late = 3 * end // 4
        figures = np.array(self.at([0, late, end]))
        first, before, last = figures if is_error(self.find.metric) else 1 - figures[:, [0, 2, 1]]
        allowed = 10 ** (_FLOOR_DECADES_PER_DB * (self.snrs_db[end] - self.snrs_db[late]))
        return FLOOR if before[2] < first[1] and before[0] <= allowed * last[0] else stays

    def _is_open(self, place: int) -> bool:
        """Once every block passes, or none does, a point further out would look the same."""
        return not self.is_sure(place) and 0 < self.at([place])[0].value < 1
