"""Means over trials with 95% intervals.

Errors within a frame are correlated, so the spread is always measured across whole trials.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.metrics.names import FRACTIONS, metric_of

_TAIL = 0.025


@dataclass(frozen=True)
class Interval:
    mean: RealArray
    low: RealArray
    high: RealArray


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
