"""Compiled loops over the resource elements and the weights, in the order of a round.

Arrays of elements have the subcarrier last, and cover the active symbols unless they say otherwise.
Results and working `room` are passed in, since a kernel allocates nothing.
"""

import math

import numpy as np

from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner

_ZERO, _ONE = np.float32(0), np.float32(1)


@inner
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


def mean_power(values: ComplexArray) -> RealArray:
    """Over the middle axis of (symbol, rx, subcarrier)."""
    total = np.zeros(values.shape[::2], np.float32)
    _add_power(np.ascontiguousarray(values, np.complex64), total)
    return total


@compiled
def _add_power(values: ComplexArray, total: RealArray) -> None:
    symbols, rx, size = values.shape
    for k in range(symbols):
        for r in range(rx):
            for n in range(size):
                total[k, n] += _square(values[k, r, n]) * np.float32(1 / rx)


# ---- The likelihood gradient


@compiled
def add_leakage(
    spectra: ComplexArray,
    shares: RealArray,
    errors: RealArray,
    variance: RealArray,
    active: IntArray,
    leaked: RealArray,
) -> None:
    """Each stream's variance, times its `errors` (symbol,) and `shares` (term, rx) of its power.

    The `spectra`, `errors` and `variance` cover all symbols.
    """
    terms, _, rx, streams, size = spectra.shape
    for row in range(len(active)):
        k = active[row]
        for t in range(streams):
            own, total = variance[k, t], leaked[row]
            for n in range(size):
                total[n] += np.float32(errors[k]) * own[n]
            for j in range(terms):
                for r in range(rx):
                    share, gain = np.float32(shares[j, r]), spectra[j, k, r, t]
                    for n in range(size if share else 0):
                        total[n] += share * _square(gain[n]) * own[n]


@compiled
def spread_leakage(leaked: RealArray, shares: RealArray, total: RealArray) -> None:
    """Add its circular convolution with the shares, which are centred."""
    symbols, size = leaked.shape
    for k in range(symbols):
        for index in range(len(shares)):
            shift, share = (index - len(shares) // 2) % size, shares[index]
            _add_scaled(total[k, shift:], share, leaked[k])
            _add_scaled(total[k, :shift], share, leaked[k, size - shift :])


@compiled
def _add_scaled(total: RealArray, factor: float, values: RealArray) -> None:
    for n in range(len(total)):
        total[n] += factor * values[n]


@compiled
def weigh_data(
    residual: ComplexArray,
    mean: ComplexArray,
    variance: RealArray,
    weights: RealArray,
    misfit: RealArray,
    overstated: RealArray,
    least: float,
    correction: ComplexArray,
    information: RealArray,
) -> None:
    """Multiply the `correction` H V by the data's `weights` 1 / s, and find each symbol's eta.

    `information` (2, symbol) gets it as measured, and as used for a step. Both are the mean of
    |g|^2 as a share of what pilots would give. The second is at least `least`, and at most what EM
    would assume, whose step is always safe.
    """
    symbols, rx, streams, size = correction.shape
    for k in range(symbols):
        weight = weights[k]
        squares = if_known = uncertain = level = count = _ZERO
        for n in range(size):
            level += misfit[k, n] * weight[n]
            count += _ONE if weight[n] > 0 else _ZERO
        for t in range(streams):
            sent = mean[k, t]
            for n in range(size):
                if_known += _square(sent[n]) * weight[n]
                uncertain += variance[k, t, n] * weight[n]
            for r in range(rx):
                left, column = residual[k, r], correction[k, r, t]
                for n in range(size):
                    squares += _square(left[n] * sent[n].conjugate() - column[n]) * weight[n] ** 2
                    column[n] *= weight[n]
        # An overstated noise shrinks g. Undo that, so that certain symbols count as pilots.
        shrinkage = min(max(level / max(count, _ONE) * overstated[k], 1e-9), 1.0)
        eta = squares / (rx * (if_known + 1e-30) * shrinkage)
        information[0, k] = min(eta, 1.0)
        information[1, k] = min(max(eta, least), 1 + uncertain / (if_known + 1e-30))


# ---- Smoothing


@compiled
def sum_energies(
    sent: ComplexArray,
    weights: RealArray,
    least_count: float,
    exact: BoolArray,
    levels: RealArray,
    profile: RealArray,
) -> None:
    """The weighted energy that is sent: the `levels` (symbol, stream).

    A symbol becomes `exact` if its energy lies on fewer than `least_count` places, in effect. The
    others add theirs to the `profile` (place,).
    """
    symbols, streams, size = sent.shape
    for k in range(symbols):
        total, squares = 0.0, 1e-300
        for n in range(size):
            each = 0.0
            for t in range(streams):
                each += _square(sent[k, t, n]) * weights[k, n]
            total, squares = total + each, squares + each * each
        exact[k] = total > 0 and (exact[k] or total * total < least_count * squares)
        for t in range(streams):
            level, share = _ZERO, _ZERO if exact[k] else _ONE
            for n in range(size):
                energy = _square(sent[k, t, n]) * weights[k, n]
                level += energy
                profile[n] += share * energy
            levels[k, t] = level


@compiled
def add_exact_information(
    grams: ComplexArray,
    doppler: ComplexArray,
    column: IntArray,
    vector: IntArray,
    room: ComplexArray,
    information: ComplexArray,
) -> None:
    """The upper triangle of the sum of F^H G F, where F maps weights to a symbol's coefficients.

    `grams` is (symbol, term, column, term, column), `doppler` (vector, term, symbol) and `room`
    (column, term, symbol). Each weight has a `column`, its stream and mode, and a `vector`.
    """
    symbols, terms, columns, _, _ = grams.shape
    halves, shapes = room.reshape((columns, -1)), doppler.reshape((len(doppler), -1))
    for p in range(len(column)):
        for k in range(symbols):
            for i in range(terms):
                for c in range(column[p], columns):
                    total = room.dtype.type(0)
                    for j in range(terms):
                        total += doppler[vector[p], j, k].conjugate() * grams[k, j, column[p], i, c]
                    room[c, i, k] = total
        for q in range(p, len(column)):
            total, half, shape = room.dtype.type(0), halves[column[q]], shapes[vector[q]]
            for i in range(len(half)):
                total += half[i] * shape[i]
            information[p, q] += total


@compiled
def fill_expected_information(
    across: ComplexArray,
    in_time: ComplexArray,
    mode: IntArray,
    vector: IntArray,
    blocks: ComplexArray,
) -> None:
    """Each stream's upper triangle: `across` the modes, times its matrix of the Doppler vectors."""
    for t in range(len(blocks)):
        for p in range(blocks.shape[1]):
            of_mode, of_vector = across[mode[p]], in_time[t, vector[p]]
            for q in range(p, blocks.shape[1]):
                blocks[t, p, q] = of_mode[mode[q]] * of_vector[vector[q]]


@compiled
def merge(
    matrices: ComplexArray, own: IntArray, other: IntArray, scales: RealArray, sums: ComplexArray
) -> None:
    """Partial traces of matrices (..., block, weight, weight): by `own`, at the same `other`."""
    count, blocks, size, _ = matrices.shape
    for p in range(size):
        for q in range(size):
            if other[p] == other[q]:
                for i in range(count):
                    for block in range(blocks):
                        sums[i, own[p], own[q]] += scales[p] * matrices[i, block, p, q]


# ---- The noise level


@compiled
def variance_score(
    misfit: RealArray,
    expected: RealArray,
    known: RealArray,
    data: RealArray,
    information: RealArray,
    excess: RealArray,
    freedom: float,
    most_fitted: float,
    exponent: float,
) -> tuple[float, float]:
    """The gradient and Fisher information of sigma^2, from pilots and nearly certain data.

    The fit has absorbed some of the pilots' noise. Its degrees of `freedom` say how much.
    """
    (symbols, size), total = misfit.shape, 1e-30
    for k in range(symbols):
        for n in range(size):
            total += (known[k, n] + data[k, n] * information[k]) / expected[k, n]
    gradient, curvature, fitted = 0.0, 0.0, min(freedom / total, 1e30)
    for k in range(symbols):
        certain = information[k] ** exponent
        for n in range(size):
            inverse = 1.0 / expected[k, n]
            unfitted = 1 - known[k, n] * min(fitted * inverse, most_fitted)
            weight = (known[k, n] * unfitted + data[k, n] * certain) * inverse * inverse
            gradient += weight * (misfit[k, n] / unfitted - expected[k, n] + data[k, n] * excess[k])
            curvature += weight
    return gradient, curvature


@compiled
def step_excess(
    misfit: RealArray,
    expected: RealArray,
    data: RealArray,
    assumed: RealArray,
    rx: int,
    limits: RealArray,
    excess: RealArray,
) -> None:
    """Raise xi where a symbol's residual exceeds the `expected` one, and lower it elsewhere."""
    gain, fall, rise, most = limits[0], limits[1], limits[2], limits[3]
    for k in range(len(misfit)):
        count, found, predicted = _ZERO, _ZERO, _ZERO
        for n in range(misfit.shape[1]):
            count += data[k, n]
            found += data[k, n] * misfit[k, n]
            predicted += data[k, n] * expected[k, n]
        if count:
            step = min(
                max(gain * (found - predicted) / count, fall * assumed[k]), rise * assumed[k]
            )
            deviation = gain * assumed[k] / math.sqrt(count * rx)
            excess[k] = min(max(excess[k] + step - deviation, 0.0), most)
        else:
            excess[k] = 0
