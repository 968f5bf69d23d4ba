"""Comparing figures that come from the same trials: their difference, and the best of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import IntArray, RealArray

_FOLDS = 4
_CONTESTED = 2**0.5  # in a close contest the folds' scores are correlated: up to twice the variance


class Limited(NamedTuple):
    """A value with its 95% limits."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Measured:
    """A figure, and what each trial adds to its error, to first order. The parts sum to 0."""

    figure: Limited
    trials: IntArray  # (row,), ascending
    influence: RealArray  # (row,)


def difference(first: Measured, second: Measured) -> Limited:
    """first - second. What the two have in common on the same trials cancels.

    Each side's distances to its limits are combined under the correlation across trials, as
    standard errors would be (Zou and Donner's MOVER, 2008). Skewed intervals so stay skewed.
    """
    a, b, correlation = first.figure, second.figure, _correlation(first, second)

    def reach(u: float, v: float) -> float:
        if not np.isfinite(u + v):
            return u + v
        return float(np.sqrt(max(0.0, u * u + v * v - 2 * correlation * u * v)))

    value = a.value - b.value
    return Limited(
        value,
        value - reach(a.value - a.low, b.high - b.value),
        value + reach(a.high - a.value, b.value - b.low),
    )


def _correlation(first: Measured, second: Measured) -> float:
    """It allows for one more trial that favours each side, as a few may agree by chance."""
    _, ours, theirs = np.intersect1d(first.trials, second.trials, True, return_indices=True)
    spreads = [(m.influence**2).sum() + (m.influence**2).max(initial=0) for m in (first, second)]
    scale = np.sqrt(spreads[0] * spreads[1])
    return float(first.influence[ours] @ second.influence[theirs] / scale) if scale else 0.0


def best(candidates: Sequence[Measured], sign: int) -> tuple[int, Measured]:
    """The candidate with the greatest `sign` * value, and what choosing in that way attains.

    The greatest of several noisy figures is too high. So the trials are dealt into folds, and
    each fold is scored on the candidate that the other folds prefer (cross-validation).
    """
    values, lows, highs = np.array([candidate.figure for candidate in candidates]).T
    favourite = int(np.argmax(sign * values))
    leader = candidates[favourite]
    if not (rivals := [other for other in candidates if not _is_copy(other, leader)]):
        return favourite, leader
    if (folds := min(_FOLDS, *(len(candidate.trials) for candidate in candidates))) < 2:
        return favourite, Measured(Limited(*[np.nan] * 3), np.zeros(0, int), np.zeros(0))
    parts = np.array([np.bincount(c.trials % folds, c.influence, folds) for c in candidates])
    sizes = np.array([np.bincount(c.trials % folds, None, folds) for c in candidates])
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        inside = values[:, None] + np.nan_to_num(parts / shares)
        outside = values[:, None] - np.nan_to_num(parts / (1 - shares))
    chosen, weights = np.argmax(np.round(sign * outside, 12), axis=0), shares[favourite]
    value = float(weights @ inside[chosen, np.arange(folds)])
    contested = any(gap.low <= 0 <= gap.high for gap in (difference(leader, r) for r in rivals))
    reach = (_CONTESTED if contested else 1) * (np.array([lows, highs]) - values)[:, chosen]
    low, high = np.clip(value + (reach * weights).sum(axis=1), lows.min(), highs.max())
    figure = Limited(value, min(float(low), value), max(float(high), value))
    return favourite, Measured(figure, *_spliced([candidates[index] for index in chosen]))


def _is_copy(a: Measured, b: Measured) -> bool:
    return a is b or (a.figure == b.figure and np.array_equal(a.influence, b.influence))


def _spliced(by_fold: Sequence[Measured]) -> tuple[IntArray, RealArray]:
    """The trials of each fold, and their influence, from the candidate that was scored on it."""
    rows = [(one, one.trials % len(by_fold) == fold) for fold, one in enumerate(by_fold)]
    trials = np.concatenate([one.trials[own] for one, own in rows])
    influence = np.concatenate([one.influence[own] for one, own in rows])[np.argsort(trials)]
    return np.sort(trials), influence - influence.mean()
