"""The posterior of one subcarrier's streams, from a Gaussian likelihood and priors on the bits.

    log p(x) = 2 Re(matched^H x) - x^H gram x + log prior(x)

A square constellation is two independent axes, in-phase and quadrature, each with its own levels.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.lane_kernels import (
    LANES,
    conj,
    exp,
    imag,
    larger,
    load,
    log,
    pair,
    real,
    store,
)
from ofdmsim.waveform.constellation import Constellation


class Demapper(NamedTuple):
    """Arrays of numbers that differ by symbol end in the lanes."""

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
            linear_term, best = 2 * (imag(target) if axis else real(target)), real(-1e30)
            for level in range(demapper.counts[axis]):
                a = demapper.levels[axis, level]
                metric = (linear_term - energy * a) * a + load(demapper.log_priors, t, axis, level)
                store(demapper.metrics, metric, axis, level)
                best = larger(best, metric)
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
                linear, best = 2 * (imag(target) if axis else real(target)), real(-1e30)
                for level in range(demapper.counts[axis]):
                    a = demapper.levels[axis, level]
                    own = (linear - energy * a) * a + load(demapper.log_priors, last, axis, level)
                    store(demapper.metrics, own, axis, level)
                    best = larger(best, own)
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
