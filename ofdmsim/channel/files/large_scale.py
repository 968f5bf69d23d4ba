"""What changes slowly along a file, and what a modem therefore follows: timing and level."""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power

_DETECTED = 1e-3  # a path is detected down to this share of the strongest one's power
_CYCLES = 20  # of the RMS Doppler frequency, over which a local mean is taken (Lee's method)
_EVIDENCE = 12  # twice the log-likelihood ratio by which a trend must beat a constant level


def first_arrivals(delays: RealArray, powers: RealArray, prefix: float) -> RealArray:
    """Where the receiver's window begins, from paths on the last axis; infinite if none is live.

    That is at the earliest path. But a measured impulse response begins with noise, so paths too
    weak to be detected are passed over where they would push a detected one out of the prefix.
    """
    detected = powers > _DETECTED * powers.max(axis=-1, keepdims=True)
    earliest = delays.min(axis=-1, where=powers > 0, initial=np.inf)
    first = delays.min(axis=-1, where=detected, initial=np.inf)
    last = delays.max(axis=-1, where=detected, initial=-np.inf)
    return np.asarray(np.where(last - earliest > prefix, first, earliest))


def large_scale_levels(
    powers: RealArray,
    window: int,
    lines: tuple[RealArray, RealArray],
    covariances: list[ComplexArray],
) -> RealArray | None:
    """Path loss and shadowing, over the mean power; None if fast fading explains all variation.

    `powers` (realisation, window) are summed over the paths, in windows of so many steps. `lines`
    are the Doppler spectrum, and `covariances` those across the antennas and across the paths.
    """
    frequencies, shares = lines
    windows = powers.shape[1]
    cycles = windows * window * np.sqrt(shares @ frequencies**2)
    spans = int(np.clip(cycles / _CYCLES, 1, windows))
    edges = np.arange(spans + 1) * windows // spans
    means = (np.add.reduceat(powers, edges[:-1], axis=1) / np.diff(edges)).ravel()
    if len(means) == 1:
        return None
    # The diversity order of each dimension alone is a lower bound on that of all together.
    orders = [np.trace(matrix).real ** 2 / power(matrix).sum() for matrix in covariances]
    orders.append(_time_diversity(lines, windows * window / spans))
    measured = np.log(np.maximum(means, means[means > 0].min()))
    levels = _without_fading(measured, float(scipy.special.polygamma(1, max(orders))))
    if np.ptp(levels) < 1e-3:
        return None
    levels = np.exp(levels)
    levels *= np.mean(means / levels) / means.mean()
    return np.repeat(levels.reshape(-1, spans), np.diff(edges), axis=1)


def _time_diversity(lines: tuple[RealArray, RealArray], steps: float) -> float:
    """Of a mean over so many steps. Halved, as making the spectrum symmetric may double it."""
    frequencies, shares = lines
    lags = (np.arange(512) + 0.5) / 512
    correlation = np.cos(2 * np.pi * steps * np.outer(lags, frequencies)) @ shares
    return float(0.5 / np.average(correlation**2, weights=1 - lags))


def _without_fading(measured: RealArray, fading_variance: float) -> RealArray:
    """From log powers in the file's order, and the most variance that Rayleigh fading gives them.

    Each is predicted by its neighbours alone, so its own fading stays out; cross-validation
    chooses how many. Only if that misses by more than fading can explain, as for independent
    drops with their own path loss, is each its own level.
    """
    count, index = len(measured), np.arange(len(measured))
    measured = measured - (mean := measured.mean())
    best, error = np.zeros(count), float(measured.var(ddof=1))
    to_beat, sums = error * np.exp(-_EVIDENCE / count), np.r_[0, np.cumsum(measured)]
    for reach in 2 ** np.arange(int(np.log2(count))):
        low, high = np.maximum(index - reach, 0), np.minimum(index + reach + 1, count)
        predicted = (sums[high] - sums[low] - measured) / (high - low - 1)
        if (missed := float(np.mean((measured - predicted) ** 2))) < to_beat:
            best, error, to_beat = predicted, missed, missed
    # The nearest two neighbours miss by 1.5 times the variance. Its estimate from log-exponential
    # values has a relative standard error of 2.1 / sqrt(count), and three of those are allowed.
    by_fading = fading_variance * (1.5 + 6.3 / np.sqrt(count))
    return np.asarray(mean + (measured if error > by_fading else best))
