"""The margin by which a throughput curve meets a requirement, from few points and few trials.

Points lie on a lattice that starts at the required SNR: point k is k steps below it. The search
depends only on what it measures, so a second search asks for the same trials again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ofdmsim.metrics.crossing import find_crossing
from ofdmsim.metrics.intervals import Interval

Verdict = Literal["pass", "fail", "unclear"]
_FIRST_GUESS_DB = 3.0  # about what the requirements allow for real hardware
REACH_DB = 12.0


class Figure(NamedTuple):
    """With its 95% limits."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Plan:
    step_db: float
    trials: tuple[int, ...]  # a point gets the first so many, and more while it is in doubt


@dataclass(frozen=True)
class Finding:
    throughput: Figure  # at the required SNR
    verdict: Verdict
    margin_db: Figure  # infinite if the curve does not cross within reach


def find_margin(measure: Callable[[float, int], Figure], level: float, plan: Plan) -> Finding:
    """`measure(margin_db, trials)` is the throughput that far below the required SNR."""
    curve = _Curve(measure, level, plan)
    required = curve.settle(0)
    verdict: Verdict = "unclear"
    if not curve.in_doubt(required):
        verdict = "pass" if required.value >= level else "fail"
    if (start := curve.locate()) is None:
        beyond = math.inf if required.value >= level else -math.inf
        limits = sorted((math.copysign(REACH_DB, beyond), beyond))
        return Finding(required, verdict, Figure(beyond, *limits))

    # Widen until the throughput is surely above the level at one end, and below it at the other.
    first, last = start, start + 1
    while curve.settle(first).low < level and first > -curve.reach:
        first -= 1
    while curve.settle(last).high > level and last < curve.reach:
        last += 1
    points = np.arange(first, last + 1)
    figures = Interval(*np.array([curve.settle(k) for k in points.tolist()]).T)
    if crossing := find_crossing(plan.step_db * points, figures, level, logarithmic=False):
        return Finding(required, verdict, Figure(crossing.at, crossing.low, crossing.high))
    beyond = math.inf if figures.mean[0] >= level else -math.inf
    return Finding(required, verdict, Figure(beyond, -math.inf, math.inf))


class _Curve:
    def __init__(self, measure: Callable[[float, int], Figure], level: float, plan: Plan) -> None:
        self._measure, self._level, self._plan = measure, level, plan
        self._known: dict[int, tuple[int, Figure]] = {}
        self.reach = round(REACH_DB / plan.step_db)

    def in_doubt(self, figure: Figure) -> bool:
        return figure.low < self._level < figure.high

    def settle(self, point: int) -> Figure:
        """Measure until the interval leaves the level, or the trials run out."""
        for trials in self._plan.trials:
            if not self.in_doubt(figure := self._at(point, trials)):
                break
        return figure

    def locate(self) -> int | None:
        """The last point that seems to meet the level: by doubling, then by bisection."""
        meets = self._meets(0)
        near, far = 0, round(_FIRST_GUESS_DB / self._plan.step_db) * (1 if meets else -1)
        while self._meets(far) == meets:
            if abs(far) >= self.reach:
                return None
            near, far = far, int(np.clip(2 * far, -self.reach, self.reach))
        while abs(far - near) > 1:
            middle = (near + far) // 2
            near, far = (middle, far) if self._meets(middle) == meets else (near, middle)
        return min(near, far)

    def _meets(self, point: int) -> bool:
        return self._at(point, self._plan.trials[0]).value >= self._level

    def _at(self, point: int, trials: int) -> Figure:
        """From at least so many trials."""
        if point not in self._known or self._known[point][0] < trials:
            self._known[point] = trials, self._measure(point * self._plan.step_db, trials)
        return self._known[point][1]
