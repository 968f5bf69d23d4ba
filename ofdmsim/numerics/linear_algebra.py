"""Linear algebra that numpy and scipy lack, on stacks of matrices along the leading axes.

`gram` and `invert` work on Hermitian matrices at half the cost of general ones. numpy has no
stacked form of their routines, so they loop; from about 16 rows on that is faster.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, RealArray, hermitian

Operator = Callable[[ComplexArray], ComplexArray]


def gram(rows: ComplexArray) -> ComplexArray:
    """conj(rows) rows^T for rows (..., n, m), in the upper triangle; the lower one is 0."""
    flat, blas = np.ascontiguousarray(rows).reshape(-1, *rows.shape[-2:]), scipy.linalg.blas
    kind, herk = (np.complex64, blas.cherk) if rows.dtype == np.complex64 else (complex, blas.zherk)
    products = np.empty((len(flat), rows.shape[-2], rows.shape[-2]), kind)
    for product, matrix in zip(products, flat, strict=True):
        product[...] = herk(1.0, matrix.T, trans=2)
    return products.reshape(*rows.shape[:-1], -1)


def invert(matrices: ComplexArray, kind: DTypeLike = complex) -> ComplexArray:
    """The inverses of positive definite matrices. Only upper triangles are read and valid."""
    size, inverses = matrices.shape[-1], np.array(matrices, kind, order="C")
    factorise, invert_factor = scipy.linalg.get_lapack_funcs(("potrf", "potri"), (inverses,))
    stacks = inverses.reshape(-1, size, size), matrices.reshape(-1, size, size)
    for matrix, given in zip(*stacks, strict=True):
        # LAPACK sees the transpose, and works in place.
        if factorise(matrix.T, lower=True, clean=False, overwrite_a=True)[1]:
            matrix[...] = np.linalg.inv(mirror(given))  # indefinite by rounding
        else:
            invert_factor(matrix.T, lower=True, overwrite_c=True)
    return inverses


def mirror(upper: ComplexArray) -> ComplexArray:
    """Whole matrices from their upper triangles."""
    return np.where(_upper(upper.shape[-1]), upper, hermitian(upper))


@cache
def _upper(size: int) -> BoolArray:
    return np.triu(np.ones((size, size), bool))


def real_vector(vector: ComplexArray) -> RealArray:
    """The real form: real and imaginary parts alternate, as they lie in memory."""
    return np.ascontiguousarray(vector, complex).view(float)


def complex_vector(vector: RealArray) -> ComplexArray:
    return np.ascontiguousarray(vector, float).view(complex)


def real_matrix(matrix: ComplexArray) -> RealArray:
    """The matrix that does to real forms what `matrix` does to complex vectors."""
    *outer, rows, columns = matrix.shape
    pairs = np.empty((*outer, rows, 2, columns), complex)
    np.conjugate(matrix, out=pairs[..., 0, :])
    np.multiply(pairs[..., 0, :], 1j, out=pairs[..., 1, :])
    return pairs.view(float).reshape(*outer, 2 * rows, 2 * columns)


def diagonal_blocks(matrix: Array, count: int) -> Array:
    """(..., count * size, count * size) gives (..., count, size, size)."""
    size = matrix.shape[-1] // count
    blocks = matrix.reshape(*matrix.shape[:-2], count, size, count, size)
    return np.asarray(np.einsum("...kikj->...kij", blocks))


def block_diagonal(blocks: Array) -> Array:
    """The inverse of `diagonal_blocks`, with zeros elsewhere."""
    *outer, count, size, _ = blocks.shape
    matrix = np.zeros((*outer, count, size, count, size), blocks.dtype)
    np.einsum("...kikj->...kij", matrix)[...] = blocks
    return matrix.reshape(*outer, count * size, count * size)


def sandwich(blocks: RealArray, matrix: RealArray) -> RealArray:
    """B M B^T, for the block diagonal B of `blocks` (..., count, size, size)."""
    for _ in range(2):
        rows = blocks @ matrix.reshape(*blocks.shape[:-1], -1)
        matrix = np.swapaxes(rows.reshape(matrix.shape), -1, -2)
    return matrix


def conjugate_gradients(
    times: Operator, precondition: Operator, residual: ComplexArray, steps: int, tolerance: float
) -> ComplexArray:
    """An x with `times(x)` near `residual`, for Hermitian positive definite operators.

    Each step lowers x^H A x - 2 Re(x^H b). The last is one that lowers it by less than `tolerance`.
    scipy's solvers stop on the residual's norm, which does not bound what is still to be gained.
    """
    solution, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.inf
    for _ in range(steps):
        search = precondition(residual)
        decrement = float(np.vdot(residual, search).real)
        direction, before = search + decrement / before * direction, decrement
        product = times(direction)
        if decrement <= 0 or (curvature := float(np.vdot(direction, product).real)) <= 0:
            break
        solution += decrement / curvature * direction
        residual = residual - decrement / curvature * product
        if decrement**2 / curvature < tolerance:
            break
    return solution


def with_flat_floor(values: RealArray, counts: RealArray | float) -> RealArray:
    """Replace the smallest eigenvalues by their mean, as far as sampling explains their spread.

    `values` (..., dimension) are ascending, and come from `counts` (...) samples. With K samples of
    white noise in k dimensions, they reach (1 + sqrt(k / K))^2 times their mean (Marchenko-Pastur).
    """
    dimensions = np.arange(1, values.shape[-1] + 1)
    means = np.cumsum(values, axis=-1) / dimensions
    white = values <= means * (1 + np.sqrt(dimensions / np.asarray(counts)[..., None])) ** 2
    floor = np.maximum((white * dimensions).max(axis=-1, keepdims=True), 1)
    return np.where(dimensions <= floor, np.take_along_axis(means, floor - 1, axis=-1), values)


def tone_frequencies(
    records: ComplexArray, window: int, most: int, count: int | None = None
) -> RealArray:
    """Frequencies, in cycles per sample, of the tones common to records (record, sample).

    Every run of `window` samples is a snapshot, forwards and backwards, so that tones separate
    even in one record. Without a `count`, MDL chooses one from 1 to `most` < `window`.
    """
    snapshots = sliding_window_view(records, window, axis=-1).reshape(-1, window)
    covariance = snapshots.T @ snapshots.conj()
    values, vectors = np.linalg.eigh(covariance + covariance[::-1, ::-1].conj())
    subspace = vectors[:, -(count or _mdl_count(values[::-1], len(snapshots), most)) :]
    shift = np.linalg.lstsq(subspace[:-1], subspace[1:])[0]  # ESPRIT: a sample turns each tone
    return np.asarray(np.angle(np.linalg.eigvals(shift)) / (2 * np.pi))


def _mdl_count(eigenvalues: RealArray, snapshots: int, most: int) -> int:
    """How many descending eigenvalues stand above a flat floor, by minimum description length."""
    size, counts = len(eigenvalues), np.arange(1, most + 1)
    values = np.maximum(eigenvalues, 1e-13 * eigenvalues[0] + 1e-300)
    unevenness = [np.log(values[n:].mean()) - np.log(values[n:]).mean() for n in counts]
    misfit = snapshots * (size - counts) * np.array(unevenness)
    parameters = counts * (2 * size - counts + 1) / 2  # forward-backward averaging halves them
    return int(counts[np.argmin(misfit + parameters * np.log(snapshots) / 2)])
