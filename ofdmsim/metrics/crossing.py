"""Where a measured curve reaches a value: the SNR for a BLER of 0.1, say."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.metrics.intervals import Interval

_TINY = 1e-12


@dataclass(frozen=True)
class Crossing:
    at: float  # the first, if there are several
    low: float  # -inf if it may lie before the first point; NaN if the curve has no intervals
    high: float  # inf if it may lie beyond the last


def find_crossing(
    x: RealArray, curve: Interval, level: float, logarithmic: bool = True
) -> Crossing | None:
    """Interpolate between neighbours, in log y if `logarithmic`. None if it does not cross.

    The limits reach outwards to where the curve's own intervals, interpolated alike, first
    exclude the level. Points further out do not count: one without errors excludes little, but
    is no sign that the curve turns back. The limits do not cover bending between two points.
    """
    order = [i for i in np.argsort(x) if not math.isnan(curve.mean[i])]
    x, mean, low, high = (np.asarray(v, float)[order] for v in (x, *vars(curve).values()))
    if not (found := _passages(x, mean, level, logarithmic)):
        return None
    at = found[0][1]
    if np.isnan(low).any() or np.isnan(high).any():
        return Crossing(at, math.nan, math.nan)
    excluding = x[(low > level) | (high < level)]
    start = excluding[excluding <= at].max(initial=-math.inf)
    stop = excluding[excluding >= found[-1][1]].min(initial=math.inf)
    near = (start <= x) & (x <= stop)
    for limit in (low, high):
        found += _passages(x[near], limit[near], level, logarithmic)
    return Crossing(
        at,
        min(first for first, _, _ in found) if start > -math.inf else -math.inf,
        max(last for _, _, last in found) if stop < math.inf else math.inf,
    )


def with_bending(crossing: Crossing, x: RealArray, curve: Interval, level: float) -> Crossing:
    """The crossing of a share between 0 and 1, with limits that allow for the curve's bending.

    A waterfall is nearly straight on the Gaussian probability scale. So the limits also enclose
    what interpolation gives there. Two points far apart then give a wide interval.
    """
    probits = Interval(*map(_probit, vars(curve).values()))
    bent = find_crossing(x, probits, float(_probit(level)), logarithmic=False) or crossing
    return Crossing(crossing.at, min(crossing.low, bent.low), max(crossing.high, bent.high))


def _probit(share: RealArray | float) -> RealArray:
    return np.asarray(scipy.special.ndtri(np.clip(share, _TINY, 1 - _TINY)))


def _passages(
    x: RealArray, y: RealArray, level: float, logarithmic: bool
) -> list[tuple[float, float, float]]:
    """Each passage through the level: the earliest, likeliest and latest place."""
    found = [(place, place, place) for place in x[y == level].tolist()]
    for i in np.flatnonzero(np.sign(y[:-1] - level) * np.sign(y[1:] - level) < 0):
        ends, (left, right) = y[i : i + 2], x[i : i + 2].tolist()
        if np.isinf(ends).any():  # an open limit excludes nothing until the other point
            found.append((right,) * 3 if np.isinf(ends[0]) else (left,) * 3)
            continue
        to_zero = logarithmic and ends.min() <= 0
        start, stop, goal = (np.log if logarithmic and not to_zero else np.array)([*ends, level])
        at = float(left + (right - left) * (goal - start) / (stop - start))
        if to_zero:  # on a log scale, the fall may be as steep as it likes
            found.append((left, at, at) if ends[0] > 0 else (at, at, right))
        else:
            found.append((at, at, at))
    return sorted(found, key=lambda passage: passage[1])
