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


class Cell(NamedTuple):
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
def new_cell(streams: int, constellation: Constellation) -> Cell:
    """It holds nothing between calls of a kernel, and a call keeps the interpreter lock."""
    counts = np.array([len(axis) for axis in constellation.levels])
    first_bits = np.array([0, (constellation.bits + 1) // 2, constellation.bits])
    levels = np.array([np.resize(axis, counts[0]) for axis in constellation.levels], np.float32)
    ones = constellation.unpack(constellation.labels(levels[0] + 1j * levels[1]))
    square, by_level = (streams, streams, LANES), (streams, *levels.shape, LANES)
    return Cell(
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
def read_priors(cell: Cell, ratios: RealArray, n: int) -> None:
    """Fill `log_priors` from subcarrier n of ratios (subcarrier, stream, bit)."""
    for t in range(len(cell.mean)):
        for axis in range(2):
            for level in range(cell.counts[axis]):
                total = real(0.0)
                for bit in range(cell.first_bits[axis], cell.first_bits[axis + 1]):
                    total -= load(ratios, n, t, bit) * cell.ones[level, bit]
                store(cell.log_priors, total, t, axis, level)


@compiled
def weigh_apart(cell: Cell) -> None:
    """Each stream alone, from its own entries of `gram` and `matched`."""
    for t in range(len(cell.mean)):
        target, energy = load(cell.matched, t), real(load(cell.gram, t, t))
        for axis in range(2):
            pull, best = 2 * (imag(target) if axis else real(target)), real(-1e30)
            for level in range(cell.counts[axis]):
                a = cell.levels[axis, level]
                metric = (pull - energy * a) * a + load(cell.log_priors, t, axis, level)
                store(cell.metrics, metric, axis, level)
                best = larger(best, metric)
            for level in range(cell.counts[axis]):
                store(cell.weights, exp(load(cell.metrics, axis, level) - best), t, axis, level)
    _take_moments(cell)


@compiled
def weigh_jointly(cell: Cell) -> None:
    """The exact posterior: given the other streams, the last one's axes are independent."""
    last, points = len(cell.mean) - 1, cell.counts[0] * cell.counts[1]
    for t in range(last + 1):
        for u in range(t):
            store(cell.covariance, 0.0, t, u)
        for axis in range(2):
            cell.chosen[t, axis] = 0
            for level in range(cell.counts[axis]):
                store(cell.weights, 0.0, t, axis, level)
    peak, total, energy = real(-1e30), real(0.0), real(load(cell.gram, last, last))
    for summing in range(2):  # the first pass only finds the peak, which keeps weights in range
        for _ in range(points**last):
            metric, target = real(0.0), load(cell.matched, last)
            for t in range(last):
                i, q = cell.chosen[t, 0], cell.chosen[t, 1]
                x = pair(cell.levels[0, i], cell.levels[1, q])
                pull = 2 * load(cell.matched, t) - real(load(cell.gram, t, t)) * x
                for u in range(t):
                    other = pair(
                        cell.levels[0, cell.chosen[u, 0]], cell.levels[1, cell.chosen[u, 1]]
                    )
                    pull -= 2 * load(cell.gram, t, u) * other
                metric += real(conj(x) * pull)
                metric += load(cell.log_priors, t, 0, i) + load(cell.log_priors, t, 1, q)
                target -= load(cell.gram, last, t) * x
            weight, expected = real(1.0), pair(0.0, 0.0)
            for axis in range(2):
                drive, best = 2 * (imag(target) if axis else real(target)), real(-1e30)
                for level in range(cell.counts[axis]):
                    a = cell.levels[axis, level]
                    own = (drive - energy * a) * a + load(cell.log_priors, last, axis, level)
                    store(cell.metrics, own, axis, level)
                    best = larger(best, own)
                metric += best
                if summing:
                    mass, moment = real(0.0), real(0.0)
                    for level in range(cell.counts[axis]):
                        share = exp(load(cell.metrics, axis, level) - best)
                        store(cell.metrics, share, axis, level)
                        mass, moment = mass + share, moment + share * cell.levels[axis, level]
                    weight, scale = weight * mass, 1 / mass
                    expected += pair(0.0, moment * scale) if axis else pair(moment * scale, 0.0)
                    for level in range(cell.counts[axis]):
                        store(cell.metrics, load(cell.metrics, axis, level) * scale, axis, level)
            if summing:
                weight *= exp(metric - peak)
                total += weight
                for axis in range(2):
                    for level in range(cell.counts[axis]):
                        share = weight * load(cell.metrics, axis, level)
                        store(
                            cell.weights,
                            load(cell.weights, last, axis, level) + share,
                            last,
                            axis,
                            level,
                        )
                for t in range(last):
                    i, q = cell.chosen[t, 0], cell.chosen[t, 1]
                    store(cell.weights, load(cell.weights, t, 0, i) + weight, t, 0, i)
                    store(cell.weights, load(cell.weights, t, 1, q) + weight, t, 1, q)
                    store(cell.mean, pair(cell.levels[0, i], cell.levels[1, q]), t)
                store(cell.mean, expected, last)
                for t in range(1, last + 1):
                    for u in range(t):
                        product = weight * load(cell.mean, t) * conj(load(cell.mean, u))
                        store(cell.covariance, load(cell.covariance, t, u) + product, t, u)
            else:
                peak = larger(peak, metric)
            for digit in range(2 * last):  # the next vector, as on an odometer
                cell.chosen[digit >> 1, digit & 1] += 1
                if cell.chosen[digit >> 1, digit & 1] < cell.counts[digit & 1]:
                    break
                cell.chosen[digit >> 1, digit & 1] = 0
    _take_moments(cell)
    for t in range(1, last + 1):
        for u in range(t):
            outer = load(cell.mean, t) * conj(load(cell.mean, u))
            store(cell.covariance, load(cell.covariance, t, u) / total - outer, t, u)


@compiled
def write_ratios(cell: Cell, priors: RealArray, ratios: RealArray, n: int) -> None:
    """The extrinsic ratios: those of the posterior, less the priors."""
    for t in range(len(cell.mean)):
        for axis in range(2):
            for bit in range(cell.first_bits[axis], cell.first_bits[axis + 1]):
                zero, one = real(0.0), real(0.0)
                for level in range(cell.counts[axis]):
                    if cell.ones[level, bit]:
                        one += load(cell.weights, t, axis, level)
                    else:
                        zero += load(cell.weights, t, axis, level)
                store(ratios, log(zero / one) - load(priors, n, t, bit), n, t, bit)


@compiled
def weigh_priors(cell: Cell, ratios: RealArray, n: int) -> None:
    """The moments that independent bits with these ratios give."""
    read_priors(cell, ratios, n)
    for t in range(len(cell.mean)):
        store(cell.matched, 0.0, t)
        store(cell.gram, 0.0, t, t)
    weigh_apart(cell)


@compiled
def _take_moments(cell: Cell) -> None:
    for t in range(len(cell.mean)):
        mean, variance = pair(0.0, 0.0), real(0.0)
        for axis in range(2):
            mass, moment, spread = real(0.0), real(0.0), real(0.0)
            for level in range(cell.counts[axis]):
                weight = load(cell.weights, t, axis, level)
                mass, moment = mass + weight, moment + weight * cell.levels[axis, level]
            centre = moment / mass
            for level in range(cell.counts[axis]):
                distance = centre - cell.levels[axis, level]
                spread += load(cell.weights, t, axis, level) * distance * distance
            mean += pair(0.0, centre) if axis else pair(centre, 0.0)
            variance += spread / mass
        store(cell.mean, mean, t)
        store(cell.covariance, variance, t, t)
