"""The Gram matrix and the successive cancellation of the `qr` detector, on matrices in strips."""

import math

import numpy as np

from ofdmsim.numerics.arrays import ComplexArray, IntArray
from ofdmsim.numerics.compiled import compiled
from ofdmsim.numerics.strip_kernels import STRIP, add_product, load, store, zeros

PAIR = 2 * STRIP  # the columns in hand: two chains of dependent products overlap
_WIDTH = np.uintp(STRIP)

# Keeps H^H H positive definite when the channel is rank deficient or zero.
_RELATIVE_LOADING = 1e-12
_ABSOLUTE_LOADING = 1e-100


@compiled
def fill_gram(
    gram: ComplexArray,
    spectra: ComplexArray,
    leakage: ComplexArray,
    tx: IntArray,
    subcarrier: IntArray,
    row: ComplexArray,
) -> float:
    """Write the upper triangle of H^H H for the columns (tx[i], subcarrier[i]), in that order.

        entry[(t,m), (u,n)] = sum_{r,d,e} conj(S[r,t,d,m]) leakage[r,t,u,d,e,n-m] S[r,u,e,n]

    `spectra` is (rx, tx, term, subcarrier), padded to a multiple of PAIR. The first three axes of
    `leakage` have length 1 when each antenna's links share their offset. `row` (tx, subcarrier) is
    a scratch array. Gives the loading that the diagonal needs.
    """
    rx, antennas, terms, size = spectra.shape
    common, shifts = leakage.shape[1] == 1, leakage.shape[-1]
    largest = 0.0
    for i in range(len(tx)):
        t, m = tx[i], subcarrier[i]
        for u in range(t, antennas):
            for n in range(m // PAIR * PAIR if u == t else 0, size, PAIR):
                left = right = zeros()
                for r in range(rx):
                    table = leakage[0, 0, 0] if common else leakage[r, t, u]
                    own, other = spectra[r, t, :, m], spectra[r, u]
                    for e in range(terms):
                        mixed_left = mixed_right = zeros()
                        at = e * shifts + (shifts - PAIR) // 2 + n - m
                        for d in range(terms):
                            factor = own[d].conjugate()
                            mixed_left = add_product(mixed_left, factor, load(table, at))
                            mixed_right = add_product(mixed_right, factor, load(table, at + STRIP))
                            at += terms * shifts
                        left = add_product(left, load(other, e * size + n), mixed_left)
                        right = add_product(right, load(other, e * size + n + STRIP), mixed_right)
                store(row, u * size + n, left)
                store(row, u * size + n + STRIP, right)
        store(gram[i // STRIP], i * STRIP, zeros())
        store(gram[(len(tx) - 1) // STRIP], i * STRIP, zeros())
        for j in range(np.uintp(i), np.uintp(len(tx))):  # unsigned indices need no wrapping
            gram[j // _WIDTH, i, j % _WIDTH] = row[np.uintp(tx[j]), np.uintp(subcarrier[j])]
        largest = max(largest, row[t, m].real)
    return _RELATIVE_LOADING * largest + _ABSOLUTE_LOADING


@compiled
def cancel(triangle: ComplexArray, count: int, vectors: ComplexArray, points: ComplexArray) -> None:
    """Solve R^H z = H^H y, then R x = z, slicing each x in turn.

    `vectors` (3, whole strips) starts as conj(H^H y) and zeros. Its last row ends as the decisions.
    """
    rest, z, x, strips = vectors[0], vectors[1], vectors[2], -(-count // STRIP)
    for i in range(count):
        z[i] = rest[i].conjugate() * (1 / triangle[i // STRIP, i, i % STRIP].real)
        factor = -z[i].conjugate()
        for index in range(i // STRIP, strips):
            row = load(triangle[index], i * STRIP)
            store(rest, index * STRIP, add_product(load(rest, index * STRIP), factor, row))
    for i in range(count - 1, -1, -1):
        decided = zeros()
        for index in range(strips - 1, i // STRIP - 1, -1):
            decided = add_product(decided, load(x, index * STRIP), load(triangle[index], i * STRIP))
        store(rest, 0, decided)
        value, nearest = z[i], math.inf
        for column in range(STRIP):
            value -= rest[column]
        value *= 1 / triangle[i // STRIP, i, i % STRIP].real
        x[i] = points[0]
        for point in points:
            distance = (value.real - point.real) ** 2 + (value.imag - point.imag) ** 2
            if distance < nearest:
                x[i], nearest = point, distance
