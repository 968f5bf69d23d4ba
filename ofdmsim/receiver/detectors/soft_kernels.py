"""Demapping, and the steps of expectation propagation (docs/methods/soft_detection.md).

Each symbol's discrete prior is replaced by a Gaussian, its site: [precision | mean]. Gaussians are
augmented matrices, as in `banded_kernels`. With a likelihood [gram | matched], the posterior is

    log p(x) = 2 Re(matched^H x) - x^H gram x + log prior(x)

A square constellation is two independent axes with the same Gray-mapped levels; BPSK has one axis.
The levels come as a tuple, so that the loops over them have a fixed length. LLRs are planes
(batch, stream, bit, subcarrier). An array with empty rows reads as 0, and is not written.
"""

from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import inner
from ofdmsim.numerics.lane_kernels import (
    LANES,
    Lanes,
    conj,
    exp,
    imag,
    in_lanes,
    larger,
    load,
    log,
    new_tile,
    pair,
    read,
    real,
    smaller,
    sqrt,
    store,
    write,
)

Levels = tuple[float, ...]
STRONGEST_PRIOR = 15.0  # leaves single precision room to tell a bit's extrinsic LLR from it
MOST_PRECISION = 300.0  # a site's precision over the channel's: more would drown it in rounding
_DAMPING = 0.8  # of the way to the moments just found: a whole step can oscillate

# ---- Demapping


@in_lanes
def soft_symbols(
    innermost: float,
    priors: RealArray,
    llrs: RealArray,
    mean: ComplexArray,
    variance: RealArray,
) -> None:
    """The moments of symbols, from independent bits with the sum of both LLRs.

    With s = 1 for a 0 bit and -1 for a 1, a level is -s0 (4 + s1 (2 + s2)) times the `innermost`.
    """
    batch, streams, bits, _ = priors.shape
    per_axis = (bits + 1) // 2
    for b in range(batch):
        for t in range(streams):
            for n in range(0, mean.shape[2], LANES):
                centre, spread = pair(0.0, 0.0), real(0.0)
                for axis in range(bits // per_axis):
                    level, step = real(0.0), innermost
                    for bit in range((axis + 1) * per_axis - 1, axis * per_axis - 1, -1):
                        llr = _bounded(read(priors, b, t, bit, n)) + read(llrs, b, t, bit, n)
                        odds = exp(smaller(llr, 40.0))
                        level = (level + step) / (1 + odds)
                        spread += 4 * odds * level * level
                        level, step = level * (odds - 1), 2 * step
                    centre -= pair(0.0, level) if axis else pair(level, 0.0)
                write(mean, centre, b, t, n)
                write(variance, spread, b, t, n)


@in_lanes
def demap_separately(
    levels: Levels,
    likelihood: ComplexArray,
    priors: RealArray,
    llrs: RealArray,
    found: ComplexArray,
) -> None:
    """Each stream alone: extrinsic LLRs, and the diagonal and the mean of [covariance | mean]."""
    batch, vectors, streams, columns, _ = likelihood.shape
    weights = new_tile()
    for b in range(batch):
        for v in range(vectors):
            for t in range(streams):
                energy, target = (
                    real(load(likelihood, b, v, t, 0)),
                    load(likelihood, b, v, t, columns - 1),
                )
                for axis in range(min(2, priors.shape[2])):
                    _score_levels(levels, priors, b, t, axis, v, energy, weights)
                    best = _add_slope(
                        levels, weights, imag(target) if axis else real(target), weights
                    )
                    for level in range(len(levels)):
                        store(weights, exp(load(weights, level) - best), level)
                    _summarise(levels, weights, priors, b, t, axis, v, llrs, found)


@in_lanes
def demap_jointly(
    levels: Levels,
    likelihood: ComplexArray,
    priors: RealArray,
    llrs: RealArray,
    found: ComplexArray,
    candidates: IntArray,
    points: RealArray,
    room: RealArray,
) -> None:
    """The exact posterior: given the other streams, the last one's axes are independent.

    Those others are enumerated: `candidates` (case, stream, axis) has their levels' indices, and
    `points` their values. `room` is for scores and weights (stream, axis, level).
    """
    batch, vectors, streams, _, _ = likelihood.shape
    last, axes, count = streams - 1, min(2, priors.shape[2]), len(levels)
    scores, weights, real_axis, imaginary_axis = room[0], room[1], new_tile(), new_tile()
    for b in range(batch):
        for v in range(vectors):
            given, moments = likelihood[b, v], found[b, v]
            for t in range(streams):
                energy, target = real(load(given, t, 0)), load(given, t, streams)
                for c in range(1, t + 1):
                    store(moments, 0.0, t, c)
                for axis in range(2):
                    own = scores[t, axis]
                    for level in range(count):
                        store(own, -1e30 if level else 0.0, level)  # BPSK has one level here
                        store(weights, 0.0, t, axis, level)
                    if axis < axes:
                        _score_levels(levels, priors, b, t, axis, v, energy, own)
                        _add_slope(levels, own, imag(target) if axis else real(target), own)
            peak, total = real(-1e30), real(0.0)
            for summing in range(2):  # the first pass only finds the peak, to keep weights in range
                for case in range(len(candidates)):
                    metric, pull = real(0.0), pair(0.0, 0.0)
                    for t in range(last):
                        x = pair(points[case, t, 0], points[case, t, 1])
                        metric += load(scores, t, 0, candidates[case, t, 0])
                        metric += load(scores, t, 1, candidates[case, t, 1])
                        for u in range(t):
                            other = pair(points[case, u, 0], points[case, u, 1])
                            metric -= 2 * real(conj(x) * load(given, t, t - u) * other)
                        pull -= load(given, last, last - t) * x
                    first = _add_slope(levels, scores[last, 0], real(pull), real_axis)
                    second = _add_slope(
                        levels, scores[last, 1], imag(pull) * (axes - 1), imaginary_axis
                    )
                    if not summing:
                        peak = larger(peak, metric + first + second)
                        continue
                    masses, sums = pair(0.0, 0.0), pair(0.0, 0.0)
                    for level in range(count):
                        i, q = (
                            exp(load(real_axis, level) - first),
                            exp(load(imaginary_axis, level) - second),
                        )
                        store(real_axis, i, level)
                        store(imaginary_axis, q, level)
                        masses, sums = masses + pair(i, q), sums + pair(i, q) * levels[level]
                    scale = exp(metric + first + second - peak)
                    first, second = scale * imag(masses), scale * real(masses)
                    for level in range(count):
                        i = load(weights, last, 0, level) + first * load(real_axis, level)
                        q = load(weights, last, 1, level) + second * load(imaginary_axis, level)
                        store(weights, i, last, 0, level)
                        store(weights, q, last, 1, level)
                    weight = first * real(masses)
                    total += weight
                    sums = pair(first * real(sums), second * imag(sums) * (axes - 1))
                    for t in range(last):
                        for axis in range(2):
                            level = candidates[case, t, axis]
                            store(weights, load(weights, t, axis, level) + weight, t, axis, level)
                        x = pair(points[case, t, 0], points[case, t, 1])
                        store(
                            moments, load(moments, last, last - t) + sums * conj(x), last, last - t
                        )
                        for u in range(t):
                            product = weight * x * pair(points[case, u, 0], -points[case, u, 1])
                            store(moments, load(moments, t, t - u) + product, t, t - u)
            for t in range(streams):
                for axis in range(axes):
                    _summarise(levels, weights[t, axis], priors, b, t, axis, v, llrs, found)
                for u in range(t):
                    outer = load(moments, t, streams) * conj(load(moments, u, streams))
                    store(moments, load(moments, t, t - u) / total - outer, t, t - u)


@inner
def _bounded(prior: Lanes) -> Lanes:
    return larger(smaller(prior, STRONGEST_PRIOR), -STRONGEST_PRIOR)


@inner
def _bits(count: int) -> int:
    return (count > 1) + (count > 2) + (count > 4) + (count > 8)


@inner
def _is_one(level: int, bit: int, bits: int) -> int:
    return (level ^ level >> 1) >> (bits - 1 - bit) & 1


@inner
def _score_levels(
    levels: Levels,
    priors: RealArray,
    b: int,
    t: int,
    axis: int,
    v: int,
    energy: Lanes,
    scores: RealArray,
) -> None:
    """log prior(a) - energy a^2, for the levels a of one axis."""
    bits = _bits(len(levels))
    for level in range(len(levels)):
        store(scores, energy * -(levels[level] * levels[level]), level)
    for bit in range(bits):
        prior = _bounded(read(priors, b, t, axis * bits + bit, v * LANES))
        for level in range(len(levels)):
            if _is_one(level, bit, bits):
                store(scores, load(scores, level) - prior, level)


@inner
def _add_slope(levels: Levels, scores: RealArray, target: Lanes, metrics: RealArray) -> Lanes:
    """metrics = scores + 2 target a. Gives the largest."""
    best = real(-1e30)
    for level in range(len(levels)):
        metric = load(scores, level) + target * (2 * levels[level])
        store(metrics, metric, level)
        best = larger(best, metric)
    return best


@inner
def _summarise(
    levels: Levels,
    weights: RealArray,
    priors: RealArray,
    b: int,
    t: int,
    axis: int,
    v: int,
    llrs: RealArray,
    found: ComplexArray,
) -> None:
    """From the posterior of one axis's levels: the extrinsic LLRs, and its part of the moments."""
    bits = _bits(len(levels))
    for bit in range(bits if llrs.shape[3] else 0):
        zero, one = real(0.0), real(0.0)
        for level in range(len(levels)):
            if _is_one(level, bit, bits):
                one += load(weights, level)
            else:
                zero += load(weights, level)
        prior = _bounded(read(priors, b, t, axis * bits + bit, v * LANES))
        write(llrs, log(zero / one) - prior, b, t, axis * bits + bit, v * LANES)
    if len(found):
        mass, moment, spread = real(0.0), real(0.0), real(0.0)
        for level in range(len(levels)):
            mass, moment = (
                mass + load(weights, level),
                moment + load(weights, level) * levels[level],
            )
        scale, column = 1 / mass, found.shape[3] - 1
        centre = moment * scale
        for level in range(len(levels)):
            spread += load(weights, level) * (centre - levels[level]) * (centre - levels[level])
        mean, variance = pair(centre, 0.0), spread * scale
        if axis:
            mean = pair(real(load(found, b, v, t, column)), centre)
            variance += real(load(found, b, v, t, 0))
        store(found, mean, b, v, t, column)
        store(found, variance, b, v, t, 0)


# ---- Expectation propagation


@in_lanes
def open_sites(
    equations: ComplexArray,
    mean: ComplexArray,
    variance: RealArray,
    cap: float,
    sites: ComplexArray,
) -> None:
    """From the priors' moments, or else of unit variance. `cap` is relative to the channel."""
    batch, vectors, streams, _, _ = sites.shape
    for b in range(batch):
        for v in range(vectors):
            for t in range(streams):
                precision = real(1.0)
                if variance.shape[2]:
                    most = cap * (real(load(equations, b, v, t, 0)) + 1)
                    precision = smaller(1 / read(variance, b, t, v * LANES), most)
                store(sites, precision, b, v, t, 0)
                store(sites, read(mean, b, t, v * LANES), b, v, t, 1)


@in_lanes
def divide_out(
    linear: ComplexArray, inverted: bool, sites: ComplexArray, cavity: ComplexArray
) -> None:
    """The cavity [gram | matched] of each stream alone, from the linear [covariance | mean].

    If that has been `inverted`, it is the cavity of each subcarrier's streams together.
    """
    batch, vectors, streams, _, _ = linear.shape
    for b in range(batch):
        for v in range(vectors):
            for t in range(streams):
                gram, matched = real(load(linear, b, v, t, 0)), load(linear, b, v, t, streams)
                if not inverted:
                    gram = 1 / gram
                    matched *= gram
                own = real(load(sites, b, v, t, 0))
                store(cavity, larger(gram - own, 0.0), b, v, t, 0)
                store(cavity, matched - own * load(sites, b, v, t, 1), b, v, t, streams)


@in_lanes
def update_sites(
    equations: ComplexArray,
    cavity: ComplexArray,
    found: ComplexArray,
    first: ComplexArray,
    sites: ComplexArray,
) -> None:
    """Move them towards the posterior over the cavity. The `first` sites are the priors'."""
    batch, vectors, streams, _, _ = sites.shape
    for b in range(batch):
        for v in range(vectors):
            for t in range(streams):
                most = MOST_PRECISION * (real(load(equations, b, v, t, 0)) + 1)
                whole = smaller(1 / real(load(found, b, v, t, 0)), most)
                rest, least = real(load(cavity, b, v, t, 0)), real(load(first, b, v, t, 0))
                # A posterior wider than the likelihood would need a negative precision.
                variance = 1 / larger(whole - rest, smaller(least, whole))
                mean = load(found, b, v, t, streams)
                target = mean + (mean * rest - load(cavity, b, v, t, streams)) * variance
                old, centre = real(load(sites, b, v, t, 0)), load(sites, b, v, t, 1)
                store(sites, old / (_DAMPING * variance * old + (1 - _DAMPING)), b, v, t, 0)
                store(sites, centre + _DAMPING * (target - centre), b, v, t, 1)


@in_lanes
def write_moments(
    found: ComplexArray, correlated: ComplexArray, mean: ComplexArray, covariance: ComplexArray
) -> None:
    """The means and variances that were `found`, with the correlation coefficients of another."""
    batch, vectors, streams, _, _ = found.shape
    for b in range(batch):
        for v in range(vectors):
            n = v * LANES
            for t in range(streams):
                variance = real(load(found, b, v, t, 0))
                write(mean, load(found, b, v, t, streams), b, t, n)
                write(covariance, variance, b, t, t, n)
                growth = variance / larger(real(load(correlated, b, v, t, 0)), 1e-30)
                for u in range(t):
                    other = real(load(found, b, v, u, 0)) / larger(
                        real(load(correlated, b, v, u, 0)), 1e-30
                    )
                    entry = load(correlated, b, v, t, t - u) * sqrt(growth * other)
                    write(covariance, entry, b, t, u, n)
                    write(covariance, conj(entry), b, u, t, n)
