"""Hermitian banded systems. Entry (i, j) with j <= i is stored at [i, i - j], then the lanes."""

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.lane_kernels import conj, larger, load, real, store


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
