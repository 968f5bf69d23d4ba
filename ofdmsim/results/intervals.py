"""Statistics over trials: means with 95% intervals, their comparison, and crossings of a level.

Errors within a frame are correlated, so the spread is always measured across whole trials. Trials
that share a part of a channel file are correlated too, and then count as one unit.

Errors are also rare and bursty: a trial that has not been seen, such as one in a deep fade, may
hold most of the mean. So each limit allows for one more trial, beyond all that were seen.

Screened trials carry weights, and their spread is measured within and between their strata.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ofdmsim.numerics.arrays import Array, IntArray, RealArray
from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import (
    BAND_MHZ,
    BLOCK_METRICS,
    BY_POSITION,
    BY_USER,
    CHANNEL_POWER,
    EFFECTIVE_SINR,
    EFFICIENCY,
    LATENCY,
    LATENCY_CCDF,
    MBPS,
    NMSE,
    PACKET_LOSS,
    PACKETS,
    RECEIVER_MS,
    SCREENED,
    SLOTS,
    STRATUM,
    TRANSMIT_METRICS,
    UNIT,
    WEIGHT,
    better_sign,
    is_fraction,
    metric_of,
)
from ofdmsim.results.metrics import ratio

_TAIL = 0.025
_OUTERMOST = 6  # the trials whose spread tells how far an unseen one may lie beyond them
_POWER_LAW_TRIALS = 1.5  # times the root of their number: the worst trials, fitted by a power law
_FURTHEST = 1000  # an unseen trial this many times the worst seen is no bound: the limit is open
_FOLDS = 4
_CONTESTED = 2**0.5  # in a close contest the folds' scores are correlated: up to twice the variance
_TINY = 1e-12
_REACH = 1  # strata: how far above the errors seen an unseen one may lie
_TRUSTED_TRIALS, _TRUSTED_ERRORS = 400, 10
_UNBOUNDED = 1e4  # times the greatest value: on so wide a range, a beta law is a gamma law


class Limited(NamedTuple):
    """A value with its 95% limits."""

    value: float
    low: float
    high: float


class Interval(NamedTuple):
    """Means with their 95% limits, along a trace's own axes or along a curve."""

    mean: RealArray
    low: RealArray
    high: RealArray


def interval_of(name: str, scores: Mapping[str, Trace]) -> Interval:
    """The mean and interval of one score of a receiver at a point."""
    if SLOTS in scores:
        return _of_drive(name, scores)
    if name == MBPS:
        band = np.fmax.reduce(scores[BAND_MHZ].values)
        return Interval(*(band * part for part in interval_of(EFFICIENCY, scores)))
    (values, weights), units = _weighted(name, scores), _units(scores)
    strata = _Strata.of(scores)
    if (metric := metric_of(name)) not in BLOCK_METRICS:
        weights = np.ones_like(values) if weights is None else weights
        if strata:
            found = strata.summarise(name, values, weights)
        else:
            found = summarise(
                name, *(values, weights) if units is None else _pooled(values, weights, units)
            )
        with np.errstate(divide="ignore"):
            return Interval(*(10 * np.log10(found))) if metric == NMSE else found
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
    if strata:
        found = strata.summarise(name, values / peak, weights, heaviest)
    else:
        found = share(values / peak, weights, heaviest)
    return Interval(*(peak * part for part in found))


def _of_drive(name: str, scores: Mapping[str, Trace]) -> Interval:
    """The slots of a trial are correlated, so here too only whole trials count as independent."""
    values, weights = _weighted(name, scores)
    weights = np.ones_like(values) if weights is None else np.nan_to_num(weights)
    if (metric := metric_of(name)) in ("bler", "residual_bler", "throughput"):
        return share(values, weights, 1.0)
    found = summarise(name, values, weights)
    if metric in (MBPS, EFFICIENCY, LATENCY):
        return found._replace(low=np.maximum(found.low, 0))
    return Interval(*(10 * np.log10(found))) if metric == NMSE else found


def _drive_weights(name: str, scores: Mapping[str, Trace]) -> RealArray | None:
    """How many blocks, slots or packets each trial's value is a mean of, where that varies."""
    if name.endswith(BY_POSITION):
        return scores[
            (SLOTS if name.startswith((MBPS, "snr_db")) else "blocks") + BY_POSITION
        ].values
    if name == LATENCY_CCDF:
        return scores[PACKETS].values[:, None] * np.ones_like(scores[name].values)
    if name == LATENCY:
        return scores[PACKETS].values * (1 - scores[PACKET_LOSS].values)
    counts = {"bler": "blocks", "residual_bler": "blocks", "throughput": "transmissions"}
    counts[PACKET_LOSS] = PACKETS
    return scores[counts[name]].values if name in counts else None


def influence_of(name: str, scores: Mapping[str, Trace]) -> RealArray:
    """What each trial adds to the error of that score's mean, to first order: (trial, ...).

    The first trial of a unit stands for all of it, so that the rows are independent.
    """
    if name == MBPS and SLOTS not in scores:
        return np.asarray(
            np.fmax.reduce(scores[BAND_MHZ].values) * influence_of(EFFICIENCY, scores)
        )
    values, weights = _weighted(name, scores)
    weights = np.ones_like(values) if weights is None else weights
    if metric_of(name) == NMSE:  # in dB, to first order
        values = values / _influence(values, weights)[0] * (10 / np.log(10))
    if strata := _Strata.of(scores):
        return strata.influence(values, weights)
    influence = _influence(values, weights)[1]
    if (units := _units(scores)) is None:
        return influence
    gathered = np.zeros_like(influence)
    gathered[np.unique(units, return_index=True)[1]] = _sums(influence, units)
    return gathered


def _weighted(name: str, scores: Mapping[str, Trace]) -> tuple[RealArray, RealArray | None]:
    """A score's values in each trial, and their weights if its mean is a ratio of sums."""
    metric = metric_of(name)
    if SLOTS in scores and metric != NMSE:
        return scores[name].values, _drive_weights(name, scores)
    if name == EFFICIENCY and (shares := scores.get("band_share" + BY_USER)):
        # Each user keeps the band for its own retransmissions, so this is a sum of their ratios.
        values, spent = map(np.asarray, _weighted(name + BY_USER, scores))
        each = scores[WEIGHT].values[:, None] if WEIGHT in scores else np.ones((len(values), 1))
        means, errors = _influence(values, spent * each)
        return np.nansum((means + each.sum() / each * errors) * shares.values, axis=1), None
    if metric in ("throughput", EFFICIENCY):
        return scores[name].values, scores[name.replace(metric, "transmissions")].values
    if metric == NMSE:
        return 10 ** (scores[name].values / 10), scores[name.replace(NMSE, CHANNEL_POWER)].values
    return scores[name].values, None


def _influence(values: RealArray, weights: RealArray) -> tuple[RealArray, RealArray]:
    seen = np.isfinite(values)
    values, weights = np.where(seen, values, 0), np.where(seen, weights, 0)
    weights = weights / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
    mean = (weights * values).sum(axis=0)
    return mean, weights * (values - mean)


def _units(scores: Mapping[str, Trace]) -> IntArray | None:
    """Each trial's unit, numbered from 0; None if no two trials share one."""
    if UNIT not in scores:
        return None
    distinct, units = np.unique(scores[UNIT].values, return_inverse=True)
    return units if len(distinct) < len(units) else None


def _pooled(values: RealArray, weights: RealArray, units: IntArray) -> tuple[RealArray, RealArray]:
    """Each unit's weighted mean, and its weight. Skips NaN."""
    seen = np.isfinite(values)
    totals = _sums(np.where(seen, weights, 0), units)
    sums = _sums(np.where(seen, values * weights, 0), units)
    return ratio(sums, totals), totals


def _sums(values: RealArray, units: IntArray) -> RealArray:
    sums = np.zeros((units.max() + 1, *values.shape[1:]))
    np.add.at(sums, units, values)
    return sums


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


def summarise(name: str, values: RealArray, weights: RealArray | None = None) -> Interval:
    """The mean and limits of a figure or trace (trial, ...), skipping NaN.

    A signed quantity gets Student's interval. An error is never negative, and often dominated by
    a few bad trials. Its limits are those of a mean with one more trial, which lies as far out as
    the outermost trials suggest. Only a fraction has limits after a single trial.
    """
    seen = np.isfinite(values)
    weights = np.where(seen, 1.0 if weights is None else weights, 0.0)
    values, count = np.where(seen, values, np.nan), seen.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        mean = np.nansum(weights * values, axis=0) / weights.sum(axis=0)
        if is_fraction(name):
            least = 1 - np.minimum(_unseen_greatest(1 - values), 1)
            greatest = np.minimum(_unseen_greatest(values), 1)
            # Counts that are all equal, such as no errors, tell nothing about their spread.
            equal = np.fmin.reduce(values) == np.fmax.reduce(values)
            least, greatest = np.where(equal, 0.0, least), np.where(equal, 1.0, greatest)
        elif _is_signed(name):
            variance = (_influence(values, weights)[1] ** 2).sum(axis=0) * count / (count - 1)
            half_width = -scipy.special.stdtrit(count - 1, _TAIL) * np.sqrt(variance)
            return Interval(mean, mean - half_width, mean + half_width)
        else:
            least, greatest = (np.where(count > 1, end, np.nan) for end in _unseen_errors(values))
        low = np.minimum(_quantile_with(least, values, weights, _TAIL), mean)
        high = np.maximum(_quantile_with(greatest, values, weights, 1 - _TAIL), mean)
    return Interval(mean, low, high)


def _is_signed(name: str) -> bool:
    return not is_fraction(name) and metric_of(name) in (
        None,
        *TRANSMIT_METRICS,
        EFFECTIVE_SINR,
        RECEIVER_MS,
        MBPS,
        EFFICIENCY,
        LATENCY,
    )


def _quantile_with(
    unseen: RealArray, values: RealArray, weights: RealArray, probability: float
) -> RealArray:
    """A quantile of the mean of the trials and an unseen one, under uniformly random weights.

    With the greatest possible value as `unseen`, this is Gaffke's bound for any distribution. The
    quantile is that of a beta law with the same range, mean and variance. For trials that are
    all 0 or 1, it is then Clopper and Pearson's limit.
    """
    values = np.concatenate([values, unseen[None]])
    weights = np.concatenate([weights, weights.max(axis=0)[None]])
    least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)
    mean, influence = _influence((values - least) / (greatest - least), weights)
    count = (weights > 0).sum(axis=0)
    variance = (influence**2).sum(axis=0) * count / (count + 1)
    place = _beta_quantile(mean, variance, probability)
    spread = np.isfinite(unseen) & (greatest > least)
    return np.where(spread, least + (greatest - least) * place, unseen)


def _beta_quantile(mean: RealArray, variance: RealArray, probability: float) -> RealArray:
    size = np.maximum(mean * (1 - mean) / variance - 1, _TINY)
    return np.asarray(scipy.special.betaincinv(size * mean, size * (1 - mean), probability))


def _unseen_greatest(values: RealArray) -> RealArray:
    """How large a value, never negative, may be in an unseen trial. Infinite if all are 0.

    The depth of a fade sets the logarithm of an error rate, and deep fades of all depths are
    equally likely. So the logarithms of the greatest values are taken to be uniform.
    """
    top, threshold, count = _greatest(values, _OUTERMOST)
    return np.where(count > 0, top[0] * (top[0] / threshold) ** _overshoot(count), np.inf)


def _unseen_errors(values: RealArray) -> tuple[RealArray, RealArray]:
    """The least and the greatest unseen value of an error that has no bound, such as an MSE.

    Its tail may be a power law: in a fade of power g, an error can grow as 1 / g. If the mean of
    log(value / threshold) over the tail is h (Hill's estimator), the values beyond any level are
    on average 1 / (1 - h) times that level. From h = 1 they have no mean, and the limit is open.
    """
    seen, ascending = np.isfinite(values).sum(axis=0), np.sort(values, axis=0)
    inner = np.clip(seen - 1, 0, _OUTERMOST)
    least = ascending[0] - (_row(ascending, inner) - ascending[0]) * _overshoot(inner)
    top, threshold, count = _greatest(values, (_POWER_LAW_TRIALS * np.sqrt(seen)).astype(int))
    hill = _row(np.log(top / threshold).cumsum(axis=0), count - 1) / count
    greatest = _unseen_greatest(values) / (1 - hill)
    bounded = (hill < 1) & (greatest <= _FURTHEST * top[0])
    return np.maximum(least, 0), np.where(bounded, greatest, np.inf)


def _greatest(values: RealArray, most: IntArray | int) -> tuple[RealArray, RealArray, IntArray]:
    """The values in descending order, a positive threshold, and how many come before it.

    The threshold is the value after the first `most`. If fewer are positive it is a third of the
    last of them, as half an error is of one and a half.
    """
    top = -np.sort(-values, axis=0)
    count = np.minimum((top > 0).sum(axis=0), np.minimum(np.isfinite(top).sum(axis=0) - 1, most))
    following = _row(top, count)
    return top, np.where(following > 0, following, _row(top, count - 1) / 3), count


def _overshoot(count: IntArray) -> RealArray:
    """With 95% confidence, a uniform law ends within this many times the range of its outermost
    `count` + 1 values beyond them."""
    return np.asarray((2 * _TAIL) ** (-1 / count) - 1)


def _row(values: RealArray, index: IntArray) -> RealArray:
    return np.asarray(np.take_along_axis(values, np.maximum(index, 0)[None], axis=0)[0])


# ---- Screened trials


@dataclass(frozen=True)
class _Strata:
    """Trials that were drawn from strata of more, from the best channels to the worst."""

    stratum: IntArray  # (trial,)
    counts: IntArray  # (stratum,): of these trials
    weights: RealArray  # (stratum,): of each of them; those of all the trials sum to 1
    screened: float

    @classmethod
    def of(cls, scores: Mapping[str, Trace]) -> "_Strata | None":
        """None if the trials are as good as plain: all of one stratum, or all that were ranked."""
        if STRATUM not in scores:
            return None
        strata = cls.even_if_plain(scores)
        return strata if len(strata.counts) > 1 and len(strata.stratum) < strata.screened else None

    @classmethod
    def even_if_plain(cls, scores: Mapping[str, Trace]) -> "_Strata":
        _, first, stratum = np.unique(scores[STRATUM].values, True, True)
        weights = scores[WEIGHT].values[first] / scores[WEIGHT].values.sum()
        return cls(stratum, np.bincount(stratum), weights, scores[SCREENED].values[0])

    def split(self, values: RealArray, spent: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """sum(w v spent) / sum(w spent); and to first order each stratum's deviation from it, and
        each trial's from its stratum."""
        own = _along(self.weights[self.stratum], values)
        mean, influence = _influence(values, spent * own)
        means = _sums(influence, self.stratum) / _along(self.weights * self.counts, values)
        mean = np.where(np.isfinite(values).any(axis=0), mean, np.nan)
        return mean, means, influence / own - means[self.stratum]

    def within(self, residuals: RealArray) -> RealArray:
        """Each stratum's variance."""
        return _sums(residuals**2, self.stratum) / _along(np.maximum(self.counts - 1, 1), residuals)

    def influence(self, values: RealArray, spent: RealArray) -> RealArray:
        """A received trial also stands for the chance that put others into its stratum."""
        _, means, residuals = self.split(values, spent)
        own = _along(self.weights[self.stratum], values)
        influence = own * residuals + np.sqrt(own / self.screened) * means[self.stratum]
        return np.asarray(influence - own * influence.sum(axis=0))

    def summarise(
        self, name: str, values: RealArray, spent: RealArray | float = 1.0, heaviest: float = 1.0
    ) -> Interval:
        """The weighted mean, with the variance of double sampling (Cochran, 1977, section 12.3).

        An error's limits are those of a beta law, as Fay and Feuer's (1997) are of a gamma law.
        The upper one allows for an unseen trial where it would weigh most, as bad as any that was
        seen up to `_REACH` strata further down. The lower allows for a faultless one in each.
        """
        spent = np.broadcast_to(spent, values.shape)
        is_share = is_fraction(name) or metric_of(name) in BLOCK_METRICS
        flipped = is_share and metric_of(name) is not None and better_sign(name) > 0
        values = 1 - values if flipped else values
        mean, means, residuals = self.split(values, spent)
        weights, counts = _along(self.weights, values), _along(self.counts, values)
        parts = weights * counts * (weights * self.within(residuals) + means**2 / self.screened)
        variance = parts.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            if _is_signed(name):  # with Satterthwaite's degrees of freedom
                freedom = variance**2 / (parts**2 / np.maximum(counts - 1, 1)).sum(axis=0)
                half = -scipy.special.stdtrit(np.fmax(freedom, 1), _TAIL) * np.sqrt(variance)
                return Interval(mean, mean - half, mean + half)
            worst = np.zeros_like(means)
            np.fmax.at(worst, self.stratum, values)
            worst = np.ceil(worst - _TINY) if metric_of(name) in BLOCK_METRICS else worst
            worst[-1] = np.where(worst.any(axis=0), worst[-1], float(is_share))
            worst = np.maximum.accumulate(worst)
            near = worst[np.minimum(np.arange(len(worst)) + _REACH, len(worst) - 1)]
            feared = np.where(self.weights[0] * ordinary_trials(mean) <= 1, near, worst[-1])
            heavier = np.fmax(heaviest / np.nanmean(spent, axis=0), 1)
            unseen = (heavier * weights * feared).max(axis=0)
            top = 1.0 if is_share else _UNBOUNDED * worst.max(axis=0)
            more = mean + unseen * (1 - mean / top) / (1 + unseen / top)
            high = top * _beta_quantile(
                more / top, (variance + (more - mean) ** 2) / top**2, 1 - _TAIL
            )
            missed = (weights * (mean + means)) ** 2 * np.maximum(
                1 - 1 / weights / self.screened, 0
            )
            less = mean * (1 - weights[0] * mean / top)
            doubt = variance + missed.sum(axis=0) + (mean - less) ** 2
            low = top * _beta_quantile(less / top, doubt / top**2, _TAIL)
        low, high = np.where(mean > 0, np.fmin(low, mean), mean), np.fmax(high, mean)
        return Interval(1 - mean, 1 - high, 1 - low) if flipped else Interval(mean, low, high)


def ordinary_trials(error: RealArray | float) -> RealArray:
    """Until there are so many, the ranking is not trusted: an unseen error may lie in any stratum.

    Fewer do for a common error, which they would meet often if it ignored the ranking.
    """
    return np.asarray(_TRUSTED_ERRORS / np.fmax(error, _TRUSTED_ERRORS / _TRUSTED_TRIALS))


def _along(column: Array, like: RealArray) -> RealArray:
    """Shaped to broadcast along the first axis."""
    return column.reshape(-1, *[1] * (like.ndim - 1))


def stratum_variances(name: str, scores: Mapping[str, Trace]) -> tuple[RealArray, RealArray, float]:
    """The strata's shares of all channels, a score's variance within each, and between them."""
    strata, (values, spent) = _Strata.even_if_plain(scores), _weighted(name, scores)
    shares = strata.weights * strata.counts
    if np.fmin.reduce(values) == np.fmax.reduce(values):
        return shares, np.zeros(len(shares)), 0.0
    _, means, residuals = strata.split(values, np.ones_like(values) if spent is None else spent)
    within = strata.within(residuals)
    chance = shares * (1 - shares) @ (within / strata.counts)  # by which equal strata would differ
    return shares, within, max(float(shares @ means**2 - chance), 0.0)


def floor_high(name: str, scores: Mapping[str, Trace]) -> float:
    """The upper limit of an error rate that is the same on all channels, in screened trials.

    It rests on the strata above the first error, or else on the top one.
    """
    values, stratum = scores[name].values, scores[STRATUM].values
    clean = values[stratum < max(stratum[values > 0].min(initial=np.inf), 1)]
    return float(interval_of(name, {name: Trace(clean, {})}).high)


# ---- Figures from the same trials: their difference, and the best of several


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


# ---- Where a curve reaches a level: the SNR for a BLER of 0.1, say


def find_crossing(
    x: RealArray, curve: Interval, level: float, logarithmic: bool = True
) -> Limited | None:
    """Where a curve first reaches a level, or None. It is interpolated in log y if `logarithmic`.

    The limits reach outwards to where the curve's own intervals, interpolated alike, first
    exclude the level. Points further out do not count: one without errors excludes little, but
    is no sign that the curve turns back. The limits do not cover bending between two points.
    They are infinite if it may cross outside `x`, and NaN if the curve has no intervals.
    """
    order = [i for i in np.argsort(x) if not math.isnan(curve.mean[i])]
    x, mean, low, high = (np.asarray(v, float)[order] for v in (x, *curve))
    if not (found := _passages(x, mean, level, logarithmic)):
        return None
    at = found[0][1]
    if np.isnan(low).any() or np.isnan(high).any():
        return Limited(at, math.nan, math.nan)
    excluding = x[(low > level) | (high < level)]
    start = excluding[excluding <= at].max(initial=-math.inf)
    stop = excluding[excluding >= found[-1][1]].min(initial=math.inf)
    near = (start <= x) & (x <= stop)
    for limit in (low, high):
        found += _passages(x[near], limit[near], level, logarithmic)
    return Limited(
        at,
        min(first for first, _, _ in found) if start > -math.inf else -math.inf,
        max(last for _, _, last in found) if stop < math.inf else math.inf,
    )


def with_bending(crossing: Limited, x: RealArray, curve: Interval, level: float) -> Limited:
    """The crossing of a share between 0 and 1, with limits that allow for the curve's bending.

    A waterfall is nearly straight on the Gaussian probability scale. So the limits also enclose
    what interpolation gives there. Two points far apart then give a wide interval.
    """
    probits = Interval(*map(_probit, curve))
    bent = find_crossing(x, probits, float(_probit(level)), logarithmic=False) or crossing
    return Limited(crossing.value, min(crossing.low, bent.low), max(crossing.high, bent.high))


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
