"""The compiled loops of the `qr` detector."""

import math

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.compiled import compiled

# Keeps H^H H positive definite when the channel is rank deficient or zero.
_RELATIVE_LOADING = 1e-12
_ABSOLUTE_LOADING = 1e-100


@compiled
def fill_gram(
    gram: ComplexArray,
    spectra: RealArray,
    leakage: RealArray,
    tx: IntArray,
    subcarrier: IntArray,
    mixed: RealArray,
    row: RealArray,
) -> None:
    """Write the upper triangle of H^H H for the columns (tx[i], subcarrier[i]), in that order.

        entry[(t,m), (u,n)] = sum_{r,d,e} conj(S[r,t,d,m]) leakage[r,t,u,d,e,n-m] S[r,u,e,n]

    `spectra` is (rx, tx, term, real or imaginary, subcarrier), so that the loops vectorise. The
    first three axes of `leakage` have length 1 when each antenna's links share their offset.
    `mixed` (rx, term, 2, subcarrier) and `row` (tx, 2, subcarrier) are scratch arrays.
    """
    rx, antennas, terms, _, size = spectra.shape
    common = leakage.shape[1] == 1
    largest = 0.0
    for i in range(len(tx)):
        t, m = tx[i], subcarrier[i]
        for u in range(t, antennas):
            for n in range(size):
                row[u, 0, n] = row[u, 1, n] = 0.0
            for r in range(rx):
                for e in range(terms):
                    real, imag = mixed[r, e, 0], mixed[r, e, 1]
                    if u == t or not common:
                        for n in range(size):
                            real[n] = imag[n] = 0.0
                        for d in range(terms):
                            table = leakage[0, 0, 0, d, e] if common else leakage[r, t, u, d, e]
                            a, b = spectra[r, t, d, 0, m], spectra[r, t, d, 1, m]
                            x, y = table[0, size - m :], table[1, size - m :]
                            for n in range(size):
                                real[n] += a * x[n] + b * y[n]
                                imag[n] += a * y[n] - b * x[n]
                    x, y = spectra[r, u, e, 0], spectra[r, u, e, 1]
                    row_real, row_imag = row[u, 0], row[u, 1]
                    for n in range(size):
                        row_real[n] += real[n] * x[n] - imag[n] * y[n]
                        row_imag[n] += real[n] * y[n] + imag[n] * x[n]
        for j in range(i, len(tx)):
            gram[i, j] = complex(row[tx[j], 0, subcarrier[j]], row[tx[j], 1, subcarrier[j]])
        largest = max(largest, gram[i, i].real)
    for i in range(len(tx)):
        gram[i, i] = gram[i, i].real + _RELATIVE_LOADING * largest + _ABSOLUTE_LOADING


@compiled
def cancel(triangle: ComplexArray, values: ComplexArray, points: ComplexArray) -> None:
    """Turn H^H y into decisions: solve R^H z = H^H y, then R x = z, slicing each x in turn."""
    count = len(values)
    for i in range(count):
        values[i] /= triangle[i, i].real
        done, row, rest = values[i], triangle[i, i + 1 :], values[i + 1 :]
        for j in range(len(rest)):
            rest[j] -= row[j].conjugate() * done
    for i in range(count - 1, -1, -1):
        value, row, rest = values[i], triangle[i, i + 1 :], values[i + 1 :]
        for j in range(len(rest)):
            value -= row[j] * rest[j]
        value /= triangle[i, i].real
        values[i], nearest = points[0], math.inf
        for point in points:
            distance = (value.real - point.real) ** 2 + (value.imag - point.imag) ** 2
            if distance < nearest:
                values[i], nearest = point, distance
