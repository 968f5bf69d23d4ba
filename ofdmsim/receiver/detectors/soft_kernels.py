"""Expectation propagation on a banded channel, in lanes (docs/methods/soft_detection.md).

Each symbol's discrete prior is replaced by a Gaussian, its site. A sweep solves the linear system
with the sites, divides a subcarrier's own sites out to get its cavity, demaps that, and moves the
sites towards the posterior's moments. An unknown is a (subcarrier, stream). Arrays of numbers that
differ by OFDM symbol end in the lanes, which the comments leave out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner
from ofdmsim.numerics.lane_kernels import (
    LANES,
    Lanes,
    conj,
    exp,
    imag,
    larger,
    load,
    log,
    pair,
    real,
    smaller,
    sqrt,
    store,
)

# ---- The demapper


class Demapper(NamedTuple):
    """The posterior of one subcarrier's streams, from a Gaussian likelihood and priors on the bits.

        log p(x) = 2 Re(matched^H x) - x^H gram x + log prior(x)

    A square constellation is two independent axes, in-phase and quadrature, each with its levels.
    """

    levels: RealArray  # (axis, level)
    counts: IntArray  # (axis,): of levels
    first_bits: IntArray  # (axis + 1,): where each axis's bits start in a label
    ones: IntArray  # (level, bit): the label's bits on the axis that the bit belongs to
    gram: ComplexArray  # (stream, stream)
    matched: ComplexArray  # (stream,)
    log_priors: RealArray  # (stream, axis, level)
    weights: RealArray  # (stream, axis, level): the posterior, not normalised
    metrics: RealArray  # (axis, level)
    chosen: IntArray  # (stream, axis): the levels of the vector in hand
    mean: ComplexArray  # (stream,)
    covariance: ComplexArray  # (stream, stream), in the lower triangle


@cache
def new_demapper(streams: int, constellation: Constellation) -> Demapper:
    """It holds nothing between calls of a kernel, and a call keeps the interpreter lock."""
    counts = np.array([len(axis) for axis in constellation.levels])
    first_bits = np.array([0, (constellation.bits + 1) // 2, constellation.bits])
    levels = np.array([np.resize(axis, counts[0]) for axis in constellation.levels], np.float32)
    ones = constellation.unpack(constellation.labels(levels[0] + 1j * levels[1]))
    square, by_level = (streams, streams, LANES), (streams, *levels.shape, LANES)
    return Demapper(
        levels,
        counts,
        first_bits,
        ones.astype(int),
        gram=np.zeros(square, np.complex64),
        matched=np.zeros(square[1:], np.complex64),
        log_priors=np.zeros(by_level, np.float32),
        weights=np.zeros(by_level, np.float32),
        metrics=np.zeros(by_level[1:], np.float32),
        chosen=np.zeros((streams, 2), int),
        mean=np.zeros(square[1:], np.complex64),
        covariance=np.zeros(square, np.complex64),
    )


@compiled
def read_priors(demapper: Demapper, llrs: RealArray, n: int) -> None:
    """Fill `log_priors` from subcarrier n of LLRs (stream, subcarrier, bit)."""
    for t in range(len(demapper.mean)):
        for axis in range(2):
            for level in range(demapper.counts[axis]):
                total = real(0.0)
                for bit in range(demapper.first_bits[axis], demapper.first_bits[axis + 1]):
                    total -= load(llrs, t, n, bit) * demapper.ones[level, bit]
                store(demapper.log_priors, total, t, axis, level)


@compiled
def demap_separately(demapper: Demapper) -> None:
    """Each stream alone, from its own entries of `gram` and `matched`."""
    for t in range(len(demapper.mean)):
        target, energy = load(demapper.matched, t), real(load(demapper.gram, t, t))
        for axis in range(2):
            best = _score_levels(demapper, t, axis, target, energy)
            for level in range(demapper.counts[axis]):
                weight = exp(load(demapper.metrics, axis, level) - best)
                store(demapper.weights, weight, t, axis, level)
    _take_moments(demapper)


@compiled
def demap_jointly(demapper: Demapper) -> None:
    """The exact posterior: given the other streams, the last one's axes are independent."""
    last, points = len(demapper.mean) - 1, demapper.counts[0] * demapper.counts[1]
    for t in range(last + 1):
        for u in range(t):
            store(demapper.covariance, 0.0, t, u)
        for axis in range(2):
            demapper.chosen[t, axis] = 0
            for level in range(demapper.counts[axis]):
                store(demapper.weights, 0.0, t, axis, level)
    peak, total, energy = real(-1e30), real(0.0), real(load(demapper.gram, last, last))
    for summing in range(2):  # the first pass only finds the peak, which keeps weights in range
        for _ in range(points**last):
            metric, target = real(0.0), load(demapper.matched, last)
            for t in range(last):
                i, q = demapper.chosen[t, 0], demapper.chosen[t, 1]
                x = pair(demapper.levels[0, i], demapper.levels[1, q])
                linear_term = 2 * load(demapper.matched, t) - real(load(demapper.gram, t, t)) * x
                for u in range(t):
                    i_u, q_u = demapper.chosen[u, 0], demapper.chosen[u, 1]
                    other = pair(demapper.levels[0, i_u], demapper.levels[1, q_u])
                    linear_term -= 2 * load(demapper.gram, t, u) * other
                metric += real(conj(x) * linear_term)
                metric += load(demapper.log_priors, t, 0, i) + load(demapper.log_priors, t, 1, q)
                target -= load(demapper.gram, last, t) * x
            weight, expected = real(1.0), pair(0.0, 0.0)
            for axis in range(2):
                best = _score_levels(demapper, last, axis, target, energy)
                metric += best
                if summing:
                    mass, moment = real(0.0), real(0.0)
                    for level in range(demapper.counts[axis]):
                        share = exp(load(demapper.metrics, axis, level) - best)
                        store(demapper.metrics, share, axis, level)
                        mass, moment = mass + share, moment + share * demapper.levels[axis, level]
                    weight, scale = weight * mass, 1 / mass
                    expected += pair(0.0, moment * scale) if axis else pair(moment * scale, 0.0)
                    for level in range(demapper.counts[axis]):
                        share = load(demapper.metrics, axis, level) * scale
                        store(demapper.metrics, share, axis, level)
            if summing:
                weight *= exp(metric - peak)
                total += weight
                for axis in range(2):
                    for level in range(demapper.counts[axis]):
                        share = weight * load(demapper.metrics, axis, level)
                        share = load(demapper.weights, last, axis, level) + share
                        store(demapper.weights, share, last, axis, level)
                for t in range(last):
                    i, q = demapper.chosen[t, 0], demapper.chosen[t, 1]
                    store(demapper.weights, load(demapper.weights, t, 0, i) + weight, t, 0, i)
                    store(demapper.weights, load(demapper.weights, t, 1, q) + weight, t, 1, q)
                    store(demapper.mean, pair(demapper.levels[0, i], demapper.levels[1, q]), t)
                store(demapper.mean, expected, last)
                for t in range(1, last + 1):
                    for u in range(t):
                        product = weight * load(demapper.mean, t) * conj(load(demapper.mean, u))
                        store(demapper.covariance, load(demapper.covariance, t, u) + product, t, u)
            else:
                peak = larger(peak, metric)
            for digit in range(2 * last):  # the next vector, as on an odometer
                demapper.chosen[digit >> 1, digit & 1] += 1
                if demapper.chosen[digit >> 1, digit & 1] < demapper.counts[digit & 1]:
                    break
                demapper.chosen[digit >> 1, digit & 1] = 0
    _take_moments(demapper)
    for t in range(1, last + 1):
        for u in range(t):
            outer = load(demapper.mean, t) * conj(load(demapper.mean, u))
            store(demapper.covariance, load(demapper.covariance, t, u) / total - outer, t, u)


@inner
def _score_levels(demapper: Demapper, t: int, axis: int, target: Lanes, energy: Lanes) -> Lanes:
    """Fill `metrics` with log p of the levels on one axis of stream t, and give the largest."""
    linear_term, best = 2 * (imag(target) if axis else real(target)), real(-1e30)
    for level in range(demapper.counts[axis]):
        a = demapper.levels[axis, level]
        metric = (linear_term - energy * a) * a + load(demapper.log_priors, t, axis, level)
        store(demapper.metrics, metric, axis, level)
        best = larger(best, metric)
    return best


@compiled
def write_llrs(demapper: Demapper, priors: RealArray, llrs: RealArray, n: int) -> None:
    """The extrinsic LLRs: those of the posterior, less the priors."""
    for t in range(len(demapper.mean)):
        for axis in range(2):
            for bit in range(demapper.first_bits[axis], demapper.first_bits[axis + 1]):
                zero, one = real(0.0), real(0.0)
                for level in range(demapper.counts[axis]):
                    if demapper.ones[level, bit]:
                        one += load(demapper.weights, t, axis, level)
                    else:
                        zero += load(demapper.weights, t, axis, level)
                store(llrs, log(zero / one) - load(priors, t, n, bit), t, n, bit)


@compiled
def prior_moments(demapper: Demapper, llrs: RealArray, n: int) -> None:
    """The moments that independent bits with these LLRs give."""
    read_priors(demapper, llrs, n)
    for t in range(len(demapper.mean)):
        store(demapper.matched, 0.0, t)
        store(demapper.gram, 0.0, t, t)
    demap_separately(demapper)


@compiled
def soft_symbols(
    demapper: Demapper, llrs: RealArray, mean: ComplexArray, variance: RealArray
) -> None:
    for n in range(llrs.shape[1]):
        prior_moments(demapper, llrs, n)
        for t in range(len(demapper.mean)):
            store(mean, load(demapper.mean, t), t, n)
            store(variance, real(load(demapper.covariance, t, t)), t, n)


@compiled
def _take_moments(demapper: Demapper) -> None:
    for t in range(len(demapper.mean)):
        mean, variance = pair(0.0, 0.0), real(0.0)
        for axis in range(2):
            mass, moment, spread = real(0.0), real(0.0), real(0.0)
            for level in range(demapper.counts[axis]):
                weight = load(demapper.weights, t, axis, level)
                mass, moment = mass + weight, moment + weight * demapper.levels[axis, level]
            centre = moment / mass
            for level in range(demapper.counts[axis]):
                distance = centre - demapper.levels[axis, level]
                spread += load(demapper.weights, t, axis, level) * distance * distance
            mean += pair(0.0, centre) if axis else pair(centre, 0.0)
            variance += spread / mass
        store(demapper.mean, mean, t)
        store(demapper.covariance, variance, t, t)


# ---- The sweeps


_MOST_PRECISION = 300.0  # a site's precision over the channel's: more would drown it in rounding


class LaneSystem(NamedTuple):
    """The fields of `BandedSystem` and `SymbolPosterior`, with the batch last, in the lanes."""

    channel: ComplexArray  # (rx, stream, shift, subcarrier)
    received: ComplexArray  # (rx, received subcarrier): at first, the residual that `mean` leaves
    weights: RealArray  # (received subcarrier,): 1 / noise
    priors: RealArray  # (stream, subcarrier, bit)
    mean: ComplexArray  # (stream, subcarrier)
    covariance: ComplexArray  # (stream, stream, subcarrier)
    llrs: RealArray  # like the priors
    has_priors: bool  # if all are 0, one subcarrier's prior serves for every other


class EpScratch(NamedTuple):
    gram: ComplexArray  # (unknown, band), like the next two
    factor: ComplexArray
    inverse: ComplexArray
    matched: ComplexArray  # (unknown,), like the rest
    solution: ComplexArray
    centre: ComplexArray  # the site's mean
    precision: RealArray  # and its precision
    least: RealArray  # the precision of the prior alone


def new_scratch(channel_shape: tuple[int, ...]) -> EpScratch:
    streams, shifts, size = channel_shape[-3:]
    return EpScratch(
        *np.empty((3, size * streams, shifts * streams, LANES), np.complex64),
        *np.empty((3, size * streams, LANES), np.complex64),
        *np.empty((2, size * streams, LANES), np.float32),
    )


@compiled
def propagate(
    s: LaneSystem, scratch: EpScratch, demapper: Demapper, jointly: bool, sweeps: int, step: float
) -> None:
    """Fill in `mean`, `covariance` and `llrs`.

    With `jointly`, the last sweep demaps a subcarrier's streams as one.
    """
    rx, streams, shifts, size, _ = s.channel.shape
    for n in range(size):  # put the symbols' own signal back
        for shift in range(shifts):
            for r in range(rx):
                value = load(s.received, r, n + shift)
                for t in range(streams):
                    value += load(s.channel, r, t, shift, n) * load(s.mean, t, n)
                store(s.received, value, r, n + shift)
    form_normal_equations(s.channel, s.received, s.weights, scratch)
    exact = shifts == 1 and (jointly or streams == 1)  # no site is needed
    for n in range(0 if exact else size):
        if s.has_priors or n == 0:
            prior_moments(demapper, s.priors, n)
        for t in range(streams):
            i = n * streams + t
            most = _MOST_PRECISION * (real(load(scratch.gram, i, 0)) + 1)
            precision = 1 / larger(real(load(demapper.covariance, t, t)), 1 / most)
            store(scratch.centre, load(demapper.mean, t), i)
            store(scratch.precision, precision, i)
            store(scratch.least, precision, i)
    for to_go in range(0 if exact else sweeps - 1, -1, -1):
        if not exact:
            for i in range(size * streams):
                linear_term = load(scratch.precision, i) * load(scratch.centre, i)
                store(scratch.solution, load(scratch.matched, i) + linear_term, i)
            solve(scratch.gram, scratch.precision, scratch.factor, scratch.solution)
            invert(scratch.factor, scratch.inverse)
        for n in range(size):
            if exact:
                for t in range(streams):
                    store(demapper.matched, load(scratch.matched, n * streams + t), t)
                    for u in range(t + 1):
                        store(demapper.gram, load(scratch.gram, n * streams + t, t - u), t, u)
            else:
                _form_cavity(scratch, demapper, n * streams, jointly and not to_go)
            if s.has_priors or n == 0:
                read_priors(demapper, s.priors, n)
            if jointly and streams > 1 and not to_go:
                demap_jointly(demapper)
            else:
                demap_separately(demapper)
            if to_go:
                _update_sites(scratch, demapper, n * streams, step)
            else:
                _write_out(s, scratch, demapper, n, jointly)


@compiled
def form_normal_equations(
    channel: ComplexArray, received: ComplexArray, weights: RealArray, scratch: EpScratch
) -> None:
    """H^H W H and H^H W y."""
    rx, streams, shifts, size, _ = channel.shape
    for n in range(size):
        for t in range(streams):
            i, matched = n * streams + t, pair(0.0, 0.0)
            for c in range(shifts * streams):
                store(scratch.gram, 0.0, i, c)
            for shift in range(shifts):
                for r in range(rx):
                    adjoint = conj(load(channel, r, t, shift, n)) * load(weights, n + shift)
                    matched += adjoint * load(received, r, n + shift)
                    for back in range(min(shifts - shift, n + 1)):
                        for u in range(streams if back else t + 1):
                            c = back * streams + t - u
                            product = adjoint * load(channel, r, u, shift + back, n - back)
                            store(scratch.gram, load(scratch.gram, i, c) + product, i, c)
            store(scratch.matched, matched, i)


@compiled
def _form_cavity(scratch: EpScratch, demapper: Demapper, first: int, jointly: bool) -> None:
    """The cavity of one subcarrier, or of each of its streams."""
    streams, gram = len(demapper.mean), demapper.gram
    for t in range(streams):
        for u in range(t + 1):
            entry = load(scratch.inverse, first + t, t - u) * int(jointly or t == u)
            store(gram, conj(entry), u, t)
            store(gram, entry, t, u)
    for p in range(streams):  # Gauss-Jordan inversion in place
        scale = 1 / real(load(gram, p, p))
        store(gram, 1.0, p, p)
        for u in range(streams):
            store(gram, load(gram, p, u) * scale, p, u)
        for t in range(streams if jointly else 0):
            if t != p:
                share = load(gram, t, p)
                store(gram, 0.0, t, p)
                for u in range(streams):
                    store(gram, load(gram, t, u) - share * load(gram, p, u), t, u)
    for t in range(streams):
        own = load(scratch.precision, first + t)
        matched = 0 - own * load(scratch.centre, first + t)
        for u in range(streams):
            matched += load(gram, t, u) * load(scratch.solution, first + u)
        store(demapper.matched, matched, t)
        store(gram, larger(real(load(gram, t, t)) - own, 0.0), t, t)


@compiled
def _update_sites(scratch: EpScratch, demapper: Demapper, first: int, step: float) -> None:
    for t in range(len(demapper.mean)):
        i = first + t
        old, centre = load(scratch.precision, i), load(scratch.centre, i)
        linear = 1 / real(load(scratch.inverse, i, 0))
        rest = larger(linear - old, 0.0)
        most = _MOST_PRECISION * (real(load(scratch.gram, i, 0)) + 1)
        variance = larger(real(load(demapper.covariance, t, t)), 1 / most)
        # A posterior wider than the likelihood would need a negative precision.
        precision = larger(1 / variance - rest, smaller(load(scratch.least, i), 1 / variance))
        solution = load(scratch.solution, i)
        linear_term = load(demapper.mean, t) * (precision + rest) - linear * solution
        target = (linear_term + old * centre) / precision
        store(scratch.centre, centre + step * (target - centre), i)
        store(scratch.precision, 1 / (step / precision + (1 - step) / old), i)


@compiled
def _write_out(
    s: LaneSystem, scratch: EpScratch, demapper: Demapper, n: int, jointly: bool
) -> None:
    streams = len(demapper.mean)
    write_llrs(demapper, s.priors, s.llrs, n)
    for t in range(streams):
        store(s.mean, load(demapper.mean, t), t, n)
        for u in range(t + 1):
            entry = load(demapper.covariance, t, u)
            if u < t and not jointly:  # the linear system's correlation, at the variances found
                i, j = n * streams + t, n * streams + u
                found = real(load(demapper.covariance, t, t))
                found = found * real(load(demapper.covariance, u, u))
                linear = real(load(scratch.inverse, i, 0)) * real(load(scratch.inverse, j, 0))
                entry = load(scratch.inverse, i, t - u) * sqrt(found / linear)
            store(s.covariance, conj(entry), u, t, n)
            store(s.covariance, entry, t, u, n)


# ---- Hermitian banded systems. Entry (i, j) with j <= i is stored at [i, i - j]


@compiled
def solve(
    gram: ComplexArray, loading: RealArray, factor: ComplexArray, values: ComplexArray
) -> None:
    """Solve (gram + diag(loading)) x = values in place, by L D L^H.

    `factor` gets L, with 1 / D in the place of its unit diagonal.
    """
    count, width, _ = gram.shape
    for i in range(count):
        reach = min(i, width - 1)
        for c in range(reach, 0, -1):  # first the row of L D
            entry = load(gram, i, c)
            for k in range(c + 1, reach + 1):
                entry -= load(factor, i, k) * conj(load(factor, i - c, k - c))
            store(factor, entry, i, c)
        pivot, value = real(load(gram, i, 0)), load(values, i)
        for c in range(1, reach + 1):
            entry = load(factor, i, c)
            scaled = entry * real(load(factor, i - c, 0))
            pivot -= real(scaled * conj(entry))
            value -= scaled * load(values, i - c)
            store(factor, scaled, i, c)
        store(factor, 1 / (larger(pivot, 0.0) + load(loading, i)), i, 0)
        store(values, value, i)
    for i in range(count - 1, -1, -1):
        value = load(values, i) * real(load(factor, i, 0))
        for c in range(1, min(width, count - i)):
            value -= conj(load(factor, i + c, c)) * load(values, i + c)
        store(values, value, i)


@compiled
def invert(factor: ComplexArray, inverse: ComplexArray) -> None:
    """The inverse's entries within the band, by Takahashi's recursion."""
    count, width, _ = factor.shape
    for i in range(count - 1, -1, -1):
        reach, diagonal = min(width, count - i), real(load(factor, i, 0))
        for c in range(1, reach):
            entry = load(inverse, i + c, 0) * load(factor, i + c, c)
            for k in range(1, c):
                entry += load(inverse, i + c, c - k) * load(factor, i + k, k)
            for k in range(c + 1, reach):
                entry += conj(load(inverse, i + k, k - c)) * load(factor, i + k, k)
            store(inverse, 0 - entry, i + c, c)
            diagonal += real(conj(load(factor, i + c, c)) * entry)
        store(inverse, diagonal, i, 0)


@compiled
def multiply(
    matrices: ComplexArray,
    adjoint: bool,
    start: int,
    stop: int,
    values: ComplexArray,
    products: ComplexArray,
) -> None:
    """Each element's matrix times `values` (symbol, rx, column, subcarrier), onto `products`."""
    symbols, rx, columns, _ = values.shape
    step = int(matrices.shape[1] > 1)
    for k in range(symbols):
        own = matrices[min(k, len(matrices) - 1)]
        for c in range(columns):
            for n in range(start, stop):
                at = (n - start) * step
                for r in range(rx):
                    total = products[k, r, c, n]
                    if adjoint:
                        for s in range(rx):
                            total += own[at, s, r].conjugate() * values[k, s, c, n]
                    else:
                        for s in range(rx):
                            total += own[at, r, s] * values[k, s, c, n]
                    products[k, r, c, n] = total
