"""Compiled loops over small matrices, one for each resource element or candidate offset.

Such a matrix is Hermitian or lower triangular, and is held as (symbol, entry, subcarrier), with the
entries of its lower triangle row by row. So each step of the algebra is a loop over subcarriers.
"""

import math

import numpy as np

from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner
from ofdmsim.receiver.gradient_kernels import add_product

_PLUS, _MINUS = np.float32(1), np.float32(-1)
_ONE, _TWO = np.uintp(1), np.uintp(2)


@inner
def _entry(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@compiled
def _add_conjugate(total: ComplexArray, sign: np.float32, a: ComplexArray, b: ComplexArray) -> None:
    """total += sign a conj(b)"""
    for n in range(len(total)):
        product = a[n] * b[n].conjugate()
        total[n] += complex(sign * product.real, sign * product.imag)


def outer_sums(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """The lower triangles of `left` `right`^H, for factors (symbol, row, column, subcarrier)."""
    symbols, rows, _, size = left.shape
    sums = np.zeros((symbols, rows * (rows + 1) // 2, size), np.complex64)
    _add_outer(left, right, sums)
    return sums


@compiled
def _add_outer(left: ComplexArray, right: ComplexArray, sums: ComplexArray) -> None:
    symbols, rows, columns, _ = left.shape
    for k in range(symbols):
        for r in range(rows):
            for s in range(r + 1):
                for c in range(columns):
                    _add_conjugate(sums[k, _entry(r, s)], _PLUS, left[k, r, c], right[k, s, c])


@compiled
def compare_neighbours(
    moments: ComplexArray, rx: int, weights: RealArray, explained: RealArray, sums: RealArray
) -> None:
    """For each symbol, the seven `sums` of the test for colour.

    Over its used elements: 1 and tr Z. Over each with the one before, weighted by w:
    1, w, tr(Z1 Z2), tr Z1 + tr Z2 and `explained`^2.
    """
    for k in range(len(moments)):
        own, before, earlier_trace = moments[k], -1, 0.0
        for n in range(moments.shape[2]):
            if weights[k, n] > 0:
                trace, product, m, weight = 0.0, 0.0, max(before, 0), weights[k, n] * (before >= 0)
                for i in range(len(own)):
                    product += 2 * (own[i, n] * own[i, m].conjugate()).real
                for r in range(rx):
                    diagonal = own[_entry(r, r)]
                    trace += diagonal[n].real
                    product -= diagonal[n].real * diagonal[m].real
                sums[k, 0] += 1
                sums[k, 1] += trace
                sums[k, 2] += weight
                sums[k, 3] += weight * weight
                sums[k, 4] += weight * product
                sums[k, 5] += weight * (trace + earlier_trace)
                sums[k, 6] += weight * explained[k, n] ** 2
                before, earlier_trace = n, trace


@compiled
def add_neighbours(
    values: RealArray, rows: IntArray, decays: RealArray, room: RealArray, sums: RealArray
) -> None:
    """Complete the `sums` over the other symbols with those over the other subcarriers.

    Real and imaginary parts alternate. Each symbol has one of the `rows` of `values`, or -1. Each
    entry's window falls by its factor in `decays` with each subcarrier.
    """
    symbols, entries, size = sums.shape
    for k in range(symbols):
        for i in range(entries):
            own, total, decay = values[max(rows[k], 0), i], sums[k, i], decays[i]
            share = decay if rows[k] >= 0 else np.float32(0)
            for j in range(size):
                room[j] = share * own[j] + decay * total[j]
            a = b = c = d = np.float32(0)  # from below, and from above
            for step in range(1, size // 2):
                n, m = np.uintp(2 * step), np.uintp(size - 2 * step - 2)  # unsigned is quicker
                a, b = decay * a + room[n - _TWO], decay * b + room[n - _ONE]
                c, d = decay * c + room[m + _TWO], decay * d + room[m + _TWO + _ONE]
                total[n] += a
                total[n + _ONE] += b
                total[m] += c
                total[m + _ONE] += d


@compiled
def invert_roots(
    sums: ComplexArray,
    factors: RealArray,
    loadings: RealArray,
    room: ComplexArray,
    roots: ComplexArray,
) -> None:
    """L^-1, where L L^H = factor sum + loading I. `room` (rx, subcarrier) holds a row of -L."""
    symbols, (rx, size) = len(roots), room.shape
    for k in range(symbols):
        root, factor = roots[k], factors[k]
        for r in range(rx):
            pivot = root[_entry(r, r)]
            for n in range(size):
                pivot[n] = sums[k, _entry(r, r), n].real * factor[n]
            for s in range(r):
                _clear(room[s])
                for t in range(s + 1):
                    _add_conjugate(room[s], _MINUS, sums[k, _entry(r, t)], root[_entry(s, t)])
                _scale(room[s], factor)
                _add_conjugate(pivot, _MINUS, room[s], room[s])
            for n in range(size):
                pivot[n] = _PLUS / math.sqrt(max(pivot[n].real, np.float32(0)) + loadings[k, n])
            for s in range(r):
                _clear(room[rx - 1])
                for t in range(s, r):
                    add_product(room[rx - 1], room[t], root[_entry(t, s)])
                add_product(root[_entry(r, s)], room[rx - 1], pivot)


@inner
def _clear(row: ComplexArray) -> None:
    for n in range(len(row)):
        row[n] = 0


@inner
def _scale(row: ComplexArray, factors: RealArray) -> None:
    for n in range(len(row)):
        row[n] *= factors[n]


@compiled
def multiply_triangles(
    triangles: ComplexArray, adjoint: bool, values: ComplexArray, products: ComplexArray
) -> None:
    """Add each triangle, or its adjoint, times `values` (symbol, rx, column, subcarrier)."""
    symbols, rx, columns, _ = values.shape
    for k in range(symbols):
        for r in range(rx):
            for s in range(r + 1):
                entry = triangles[k, _entry(r, s)]
                for c in range(columns):
                    if adjoint:
                        _add_conjugate(products[k, s, c], _PLUS, values[k, r, c], entry)
                    else:
                        add_product(products[k, r, c], entry, values[k, s, c])


@compiled
def add_precisions(
    roots: ComplexArray, weighted: ComplexArray, rx: int, sums: ComplexArray
) -> None:
    """Add L^H `weighted` over the symbols, where that is L times a weight: (entry, subcarrier)."""
    for k in range(len(roots)):
        for r in range(rx):
            for s in range(r + 1):
                for t in range(s + 1):
                    row, column = roots[k, _entry(r, s)], weighted[k, _entry(r, t)]
                    _add_conjugate(sums[_entry(s, t)], _PLUS, column, row)
