"""Compiled loops over the resource elements, for `noise.py` and `gradient.py`.

The noise's kernels take a small Hermitian matrix for each element: (symbol, subcarrier, rx, rx).
Results and working `room` are passed in, since a kernel allocates nothing.
"""

import math

import numpy as np

from ofdmsim.numerics.arrays import BoolArray, ComplexArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner

# ---- The noise's covariance


@compiled
def second_moments(
    residuals: ComplexArray, gains: ComplexArray, covariance: ComplexArray, moments: ComplexArray
) -> None:
    """e e^H + H V H^H, for gains (symbol, subcarrier, stream, rx)."""
    symbols, subcarriers, streams, rx = gains.shape
    for k in range(symbols):
        for n in range(subcarriers):
            for r in range(rx):
                for s in range(rx):
                    moments[k, n, r, s] = residuals[k, n, r] * residuals[k, n, s].conjugate()
                for u in range(streams):
                    spread = np.complex64(0)
                    for t in range(streams):
                        spread += gains[k, n, t, r] * covariance[k, n, t, u]
                    for s in range(rx):
                        moments[k, n, r, s] += spread * gains[k, n, u, s].conjugate()


@compiled
def sum_neighbours(
    values: RealArray,
    weights: RealArray,
    along: float,
    across: float,
    room: RealArray,
    sums: RealArray,
) -> None:
    """Of weighted values (symbol, subcarrier, entry), under a window that leaves out its centre.

    The window falls by the factor `along` with each subcarrier, and by `across` with each symbol.
    """
    symbols, subcarriers, entries = values.shape
    for k in range(symbols):
        # `room` gets the sums over the lower subcarriers, and `sums` those over the higher ones.
        for i in range(entries):
            room[k, 0, i] = sums[k, subcarriers - 1, i] = 0
        for n in range(1, subcarriers):
            m = subcarriers - n
            lower, higher = weights[k, n - 1], weights[k, m]
            for i in range(entries):
                room[k, n, i] = along * (room[k, n - 1, i] + lower * values[k, n - 1, i])
            for i in range(entries):
                sums[k, m - 1, i] = along * (sums[k, m, i] + higher * values[k, m, i])
        for n in range(subcarriers):
            for i in range(entries):
                sums[k, n, i] += room[k, n, i]
                room[k, n, i] = sums[k, n, i] + weights[k, n] * values[k, n, i]
    whole, result = room.reshape((symbols, -1)), sums.reshape((symbols, -1))
    for k in range(symbols):
        for other in range(symbols):
            share = np.float32(across ** abs(k - other))
            if other != k and share > 1e-12:
                for i in range(subcarriers * entries):
                    result[k, i] += share * whole[other, i]


@compiled
def invert_roots(
    sums: ComplexArray,
    factors: RealArray,
    loadings: RealArray,
    chosen: BoolArray,
    roots: ComplexArray,
) -> None:
    """L^-1 on the chosen elements, where L L^H = factor sum + loading I."""
    for k in range(len(sums)):
        for n in range(sums.shape[1]):
            if chosen[k, n]:
                _inverse_root(sums[k, n], factors[k, n], loadings[k, n], roots[k, n])


@compiled
def held_out_costs(
    sums: ComplexArray,
    factors: RealArray,
    loadings: RealArray,
    moments: ComplexArray,
    weights: RealArray,
    root: ComplexArray,
    costs: RealArray,
) -> None:
    """Each element's weighted log det R + tr(R^-1 Z)."""
    symbols, subcarriers, rx, _ = sums.shape
    for k in range(symbols):
        for n in range(subcarriers):
            if weights[k, n] > 0:
                _inverse_root(sums[k, n], factors[k, n], loadings[k, n], root)
                cost, determinant = 0.0, 1.0
                for r in range(rx):
                    determinant *= root[r, r].real
                    for s in range(r + 1):
                        mixed = np.complex64(0)
                        for t in range(r + 1):
                            mixed += moments[k, n, s, t] * root[r, t].conjugate()
                        cost += (root[r, s] * mixed).real
                costs[k, n] = weights[k, n] * (cost - 2 * math.log(determinant))


@inner
def _inverse_root(matrix: ComplexArray, factor: float, loading: float, root: ComplexArray) -> None:
    """Row by row, into the lower triangle. Each row first holds that of L."""
    scale = np.float32(factor)
    for r in range(len(matrix)):
        pivot = scale * matrix[r, r].real
        for s in range(r):
            entry = np.complex64(0)
            for t in range(s + 1):
                entry += matrix[r, t] * root[s, t].conjugate()
            root[r, s] = entry = entry * scale
            pivot -= entry.real**2 + entry.imag**2
        inverse = np.float32(1 / math.sqrt(max(pivot, 0.0) + loading))
        for s in range(r):
            entry = np.complex64(0)
            for t in range(s, r):
                entry += root[r, t] * root[t, s]
            root[r, s] = -inverse * entry
        root[r, r] = inverse


# ---- The residual ICI


@compiled
def add_leakage(
    spectra: ComplexArray,
    shares: RealArray,
    errors: RealArray,
    variance: RealArray,
    leaked: RealArray,
) -> None:
    """Each stream's variance, times its `errors` (symbol,) and `shares` (rx, term) of its power."""
    symbols, rx, streams, terms, size = spectra.shape
    for k in range(symbols):
        for t in range(streams):
            own, total = variance[k, t], leaked[k]
            for n in range(size):
                total[n] += errors[k] * own[n]
            for r in range(rx):
                for j in range(terms):
                    share, gain = shares[r, j], spectra[k, r, t, j]
                    for n in range(size if share else 0):
                        energy = gain[n].real * gain[n].real + gain[n].imag * gain[n].imag
                        total[n] += share * energy * own[n]


@compiled
def spread_leakage(leaked: RealArray, shares: RealArray, total: RealArray) -> None:
    """Add its circular convolution with the shares, which are centred."""
    symbols, size = leaked.shape
    for k in range(symbols):
        for index in range(len(shares)):
            shift, share = (index - len(shares) // 2) % size, shares[index]
            own, later, wrapped = leaked[k], total[k, shift:], leaked[k, size - shift :]
            for n in range(size - shift):
                later[n] += share * own[n]
            for n in range(shift):
                total[k, n] += share * wrapped[n]
