"""The Cholesky factor of a complex matrix, at sizes where LAPACK is far from its peak.

A matrix is stored in strips of STRIP columns, as (strip, row, column of the strip), so that going
down a strip is one run of memory. One row of a strip is a value in compiled code, a `Strip`: the
compiler does not keep a tile in vector registers unless the code says so. It is split to fit any
processor.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ofdmsim.numerics.arrays import ComplexArray
from ofdmsim.numerics.compiled import compiled, inner
from ofdmsim.numerics.vector_kernels import vector_access

STRIP = 8
Strip = Any
_PARTS = 2 * STRIP  # real and imaginary ones alternate
_VECTOR = ir.VectorType(ir.DoubleType(), _PARTS)


class _StripType(types.Type):  # type: ignore[misc]
    pass


_STRIP = _StripType("Strip")
register_model(_StripType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


load, store = vector_access(_STRIP, align=8)  # of complex128


@intrinsic  # type: ignore[untyped-decorator]
def zeros(typing: Any) -> Any:
    return _STRIP(), lambda *_: _VECTOR(None)


@intrinsic  # type: ignore[untyped-decorator]
def add_product(typing: Any, total: Any, factor: Any, strip: Any) -> Any:
    """total + factor * strip, for a factor that is a strip or one complex number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def shuffled(vector: Any, order: Any, second: Any = None) -> Any:
            indices = ir.VectorType(ir.IntType(32), _PARTS)([int(index) for index in order])
            return builder.shuffle_vector(vector, vector if second is None else second, indices)

        def everywhere(number: Any) -> Any:
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            return shuffled(first, [0] * _PARTS)

        result, left, right = values
        places = np.arange(_PARTS)
        if factor == _STRIP:
            parts = [shuffled(left, places & ~1), shuffled(left, places | 1)]
        else:
            parts = [everywhere(builder.extract_value(left, part)) for part in (0, 1)]
        crossed = [index ^ 1 if index % 2 else _PARTS + index + 1 for index in range(_PARTS)]
        turned = shuffled(right, crossed, builder.fneg(right))  # times j
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{_PARTS}f64")
        for part, vector in zip(parts, (right, turned), strict=True):
            result = builder.call(fused, [part, vector, result])
        return result

    return _STRIP(total, factor if factor == _STRIP else types.complex128, strip), emit


@lru_cache(maxsize=1)
def workspace(size: int) -> ComplexArray:
    """For a square matrix up to this size. No row of a strip straddles a cache line."""
    shape = (-(-size // STRIP), size + -size % STRIP, STRIP)
    spare = np.zeros(math.prod(shape) + STRIP, complex)
    return spare[-spare.ctypes.data // spare.itemsize % STRIP :][: math.prod(shape)].reshape(shape)


_TILE = 4  # rows of a strip that are updated together, in registers
_PANEL = 32  # rows that are finished in one pass over the rows above them


@compiled
def cholesky(matrix: ComplexArray, size: int, loading: float) -> None:
    """Overwrite the upper triangle of A with that of R, where R^H R = A + loading I.

    R[i, j] = (A[i, j] - sum_{k < i} conj(R[k, i]) R[k, j]) / R[i, i]
    """
    for top in range(0, size, _PANEL):
        for index in range(top // STRIP, -(-size // STRIP)):
            strip = matrix[index]
            for first in range(top, min(top + _PANEL, STRIP * (index + 1), size), _TILE):
                own = matrix[first // STRIP]
                _subtract_rows_above(strip, first, own, first % STRIP)
                for i in range(first, min(first + _TILE, size)):
                    row, column = load(strip, i * STRIP), i % STRIP
                    for k in range(first, i):
                        row = add_product(row, -own[k, column].conjugate(), load(strip, k * STRIP))
                    store(strip, i * STRIP, row)
                    root = own[i, column].real
                    if index == i // STRIP:
                        root = math.sqrt(max(root, 0.0) + loading)
                    store(strip, i * STRIP, add_product(zeros(), 1 / root, row))
                    own[i, column] = root


@inner
def _subtract_rows_above(strip: ComplexArray, first: int, own: ComplexArray, column: int) -> None:
    """From the tile of rows `first` on, whose factors are the columns of `own` from `column` on."""
    at = first * STRIP
    a, b = load(strip, at), load(strip, at + STRIP)
    c, d = load(strip, at + 2 * STRIP), load(strip, at + 3 * STRIP)
    for k in range(first):
        above, factors = load(strip, k * STRIP), own[k][column:]
        a = add_product(a, -factors[0].conjugate(), above)
        b = add_product(b, -factors[1].conjugate(), above)
        c = add_product(c, -factors[2].conjugate(), above)
        d = add_product(d, -factors[3].conjugate(), above)
    store(strip, at, a)
    store(strip, at + STRIP, b)
    store(strip, at + 2 * STRIP, c)
    store(strip, at + 3 * STRIP, d)
