"""Means over trials with 95% intervals.

Errors within a frame are correlated, so the spread is always measured across whole trials. Trials
that share a part of a channel file are correlated too, and then count as one unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import IntArray, RealArray
from ofdmsim.metrics.names import BLOCK_METRICS, BY_USER, EFFICIENCY, FRACTIONS, UNIT, metric_of
from ofdmsim.records import Trace

_TAIL = 0.025


@dataclass(frozen=True)
class Interval:
    mean: RealArray
    low: RealArray
    high: RealArray


def interval_of(name: str, scores: Mapping[str, Trace]) -> Interval:
    """The mean and interval of one score of a receiver at a point."""
    (values, weights), units = _weighted(name, scores), _units(scores)
    if (metric := metric_of(name)) not in BLOCK_METRICS:
        values = values if units is None else _pseudo_values(values, units)
        counted = name == "ber" and "bits" in scores
        return summarise(name, values, float(np.nansum(scores["bits"].values)) if counted else 0.0)
    heaviest = 1.0
    if weights is not None:  # a block not yet seen may take every transmission, and be lost
        blocks = scores["blocks"].values if name == metric else 1
        heaviest = float(np.nanmax(scores["transmission_limit"].values * blocks))
    peak = 1.0
    if metric == EFFICIENCY:
        peak = np.fmax.reduce(scores[name.replace(metric, "peak_efficiency")].values)
    weights = np.ones_like(values) if weights is None else weights
    if units is not None:
        values, weights = _pooled(values, weights, units)
        heaviest *= np.bincount(units).max()
    found = share(values / peak, weights, heaviest)
    return Interval(peak * found.mean, peak * found.low, peak * found.high)


def influence_of(name: str, scores: Mapping[str, Trace]) -> RealArray:
    """What each trial adds to the error of that score's mean, to first order: (trial, ...).

    The first trial of a unit stands for all of it, so that the rows are independent.
    """
    values, weights = _weighted(name, scores)
    influence = _influence(values, np.ones_like(values) if weights is None else weights)[1]
    if (units := _units(scores)) is None:
        return influence
    gathered = np.zeros_like(influence)
    gathered[np.unique(units, return_index=True)[1]] = _sums(influence, units)
    return gathered


def _units(scores: Mapping[str, Trace]) -> IntArray | None:
    """Each trial's unit, numbered from 0; None if no two trials share one."""
    if UNIT not in scores:
        return None
    distinct, units = np.unique(scores[UNIT].values, return_inverse=True)
    return units if len(distinct) < len(units) else None


def _sums(values: RealArray, units: IntArray) -> RealArray:
    sums = np.zeros((units.max() + 1, *values.shape[1:]))
    np.add.at(sums, units, values)
    return sums


def _pooled(values: RealArray, weights: RealArray, units: IntArray) -> tuple[RealArray, RealArray]:
    """Each unit's weighted mean, and its weight. Skips NaN."""
    seen = np.isfinite(values)
    totals = _sums(np.where(seen, weights, 0), units)
    sums = _sums(np.where(seen, values * weights, 0), units)
    return sums / np.where(totals > 0, totals, np.nan), totals


def _pseudo_values(values: RealArray, units: IntArray) -> RealArray:
    """One for each unit. Though units differ in size, their plain mean errs as the trials' does."""
    means, sizes = _pooled(values, np.ones_like(values), units)
    mean, influence = _influence(means, sizes)
    return np.where(sizes > 0, mean + (sizes > 0).sum(axis=0) * influence, np.nan)


def _weighted(name: str, scores: Mapping[str, Trace]) -> tuple[RealArray, RealArray | None]:
    """A score's values in each trial, and their weights if its mean is a ratio of sums."""
    metric = metric_of(name)
    if name == EFFICIENCY and (shares := scores.get("band_share" + BY_USER)):
        # Each user keeps the band for its own retransmissions, so this is a sum of their ratios.
        means, errors = _influence(*map(np.asarray, _weighted(name + BY_USER, scores)))
        return np.nansum((means + len(errors) * errors) * shares.values, axis=1), None
    if metric in ("throughput", EFFICIENCY):
        return scores[name].values, scores[name.replace(metric, "transmissions")].values
    return scores[name].values, None


def _influence(values: RealArray, weights: RealArray) -> tuple[RealArray, RealArray]:
    seen = np.isfinite(values)
    values, weights = np.where(seen, values, 0), np.where(seen, weights, 0)
    weights = weights / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
    mean = (weights * values).sum(axis=0)
    return mean, weights * (values - mean)


def share(values: RealArray, weights: RealArray, heaviest: float) -> Interval:
    """A ratio of sums, sum(w v) / sum(w), of shares v (trial, ...) between 0 and 1. Skips NaN.

    With one block a trial and equal weights this is Clopper and Pearson's exact interval. Blocks
    of one trial may fail together, so in general it is that interval for as many independent
    blocks as would give the spread seen across trials (Korn and Graubard, 1998). The spread
    includes two trials that may not have been seen yet: one all 1, and a heaviest one all 0.
    """
    seen = np.isfinite(values)
    values, weights = np.where(seen, values, 0), np.where(seen, weights, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        count, total, hits = seen.sum(axis=0), weights.sum(axis=0), (weights * values).sum(axis=0)
        mean = np.clip(hits / total, 0, 1)
        light, heavy = total / count, np.maximum(weights.max(axis=0), heaviest)
        padded = total + light + heavy
        centre = (hits + light) / padded
        squares = ((weights * (values - centre)) ** 2).sum(axis=0)
        squares += (light * (1 - centre)) ** 2 + (heavy * centre) ** 2
        blocks = centre * (1 - centre) * padded**2 / squares * count / (count + 2)
        ones, zeros = blocks * mean, blocks * (1 - mean)
        low = np.where(mean == 0, 0.0, scipy.special.betaincinv(ones, zeros + 1, _TAIL))
        high = np.where(mean == 1, 1.0, scipy.special.betaincinv(ones + 1, zeros, 1 - _TAIL))
    return Interval(mean, low, high)


def summarise(name: str, values: RealArray, bits: float = 0.0) -> Interval:
    """Summarise a figure or trace (trial, ...), skipping NaN. One trial gives no interval.

    A signed quantity gets Student's interval. A metric is never negative and is often dominated
    by a few bad trials, so it gets the quantiles of a gamma law with the measured mean and
    variance. The upper limit allows for one more trial as bad as the worst one seen. For a BER,
    `bits` is the total behind it: no interval is tighter than independent errors would make it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        count = np.isfinite(values).sum(axis=0)
        mean = np.nansum(values, axis=0) / count
        variance = np.nansum((values - mean) ** 2, axis=0) / (count * (count - 1))
        variance *= (scipy.special.stdtrit(count - 1, _TAIL) / scipy.special.ndtri(_TAIL)) ** 2
        metric = metric_of(name)
        if metric is None:
            half_width = -scipy.special.ndtri(_TAIL) * np.sqrt(variance)
            return Interval(mean, mean - half_width, mean + half_width)
        one_error = 1 / bits if bits else 0.0
        variance = np.where((mean == 0) & (bits > 0), 0.0, variance)  # even from one trial
        variance = np.maximum(variance, mean * one_error)
        worst = np.maximum((np.fmax.reduce(values, axis=0) - mean) / count, one_error)
        low = np.minimum(_gamma_quantile(mean, variance, _TAIL), mean)
        high = np.maximum(_gamma_quantile(mean + worst, variance + worst**2, 1 - _TAIL), mean)
    return Interval(mean, low, np.minimum(high, 1.0) if metric in FRACTIONS else high)


def _gamma_quantile(mean: RealArray, variance: RealArray, probability: float) -> RealArray:
    quantile = scipy.special.gammaincinv(mean**2 / variance, probability) * variance / mean
    return np.where(variance <= (1e-12 * mean) ** 2, mean, quantile)
