"""Complex algebra on real states, and matrices made of equal square blocks.

A complex vector's real form alternates real and imaginary parts, as it lies in memory.
"""

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray


def real_vector(vector: ComplexArray) -> RealArray:
    return np.ascontiguousarray(vector).view(float)


def complex_vector(vector: RealArray) -> ComplexArray:
    return np.ascontiguousarray(vector).view(complex)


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
