"""Stacks of Hermitian matrices, at half the cost of general ones.

numpy has no stacked form of these routines, so they loop; from about 16 rows on that is faster.
"""

from functools import cache

import numpy as np
import scipy
from numpy.typing import DTypeLike

from ofdmsim.arrays import BoolArray, ComplexArray, hermitian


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
    for matrix, given in zip(
        *(m.reshape(-1, size, size) for m in (inverses, matrices)), strict=True
    ):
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
