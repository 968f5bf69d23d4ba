"""Sixteen single-precision numbers that compiled code treats as one.

An array's last axis holds the lanes. A recursion along the subcarriers cannot be vectorised along
them, but it can run for sixteen OFDM symbols at once. The Python bodies say what each function
means; numba gets the vector instructions that follow them.

`link/ldpc_kernels.py` has the decoder's vectors, which are 64 integers with other operations.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

from ofdmsim.numerics.arrays import Array

LANES = 16
LEAST_EXPONENT = -40.0  # a product of two such exponentials is still a normal number
Lanes = Any


def to_lanes(values: Array) -> Array:
    """The batch axis goes last. Unused lanes are 0, which is a symbol with no signal."""
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    packed = np.zeros((*values.shape[1:], LANES), kind)
    packed[..., : len(values)] = values.transpose(*range(1, values.ndim), 0)
    return packed


def from_lanes(packed: Array, values: Array) -> None:
    values[...] = packed[..., : len(values)].transpose(-1, *range(values.ndim - 1))


def load(array: Array, *index: int) -> Lanes:
    return array[index].copy()


def store(array: Array, value: Lanes, *index: int) -> None:
    array[index] = value


def real(value: Lanes) -> Lanes:
    return np.real(value) + np.zeros(LANES, np.float32)


def imag(value: Lanes) -> Lanes:
    return np.imag(value) + np.zeros(LANES, np.float32)


def pair(real_part: Lanes, imaginary_part: Lanes) -> Lanes:
    return real(real_part) + 1j * real(imaginary_part)


def conj(value: Lanes) -> Lanes:
    return np.conj(value)


def larger(a: Lanes, b: Lanes) -> Lanes:
    return np.maximum(a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return np.minimum(a, b)


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def exp(value: Lanes) -> Lanes:
    """For values up to about 80, to five digits."""
    return np.exp(np.maximum(value, LEAST_EXPONENT))


def log(value: Lanes) -> Lanes:
    """For positive values, to five decimals."""
    return np.log(value)


# ---- The same functions and the arithmetic operators, as numba compiles them


class _LaneType(types.Type):  # type: ignore[misc]
    def __init__(self, parts: int) -> None:
        super().__init__(f"lanes{parts}")
        self.parts = parts


_REAL, _COMPLEX = _LaneType(1), _LaneType(2)
_FLOATS, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))
_FAST = ("contract", "nsz")


@register_model(_LaneType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    """Complex lanes are all the real parts, then all the imaginary ones."""

    def __init__(self, manager: Any, kind: _LaneType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.parts * LANES))


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    places = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), [int(i) for i in order])
    return builder.shuffle_vector(a, b, places)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The real part, and the imaginary one if there is one. A plain real number fills all lanes."""
    if kind == _COMPLEX:
        return [_shuffle(builder, value, value, range(s, s + LANES)) for s in (0, LANES)]
    if kind == _REAL:
        return [value]
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
    return [_shuffle(builder, first, first, [0] * LANES)]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else _shuffle(builder, *parts, range(2 * LANES))  # type: ignore[call-arg]


def _define(function: Any, count: int, emit: Callable[..., list[Any]], result: Any = None) -> None:
    """`emit` gets the builder and each argument's parts. The result is complex if any is."""

    def kind_of(*kinds: Any) -> Any:
        ours = any(isinstance(kind, _LaneType) for kind in kinds) or function.__module__ == __name__
        return (result or (_COMPLEX if _COMPLEX in kinds else _REAL)) if ours else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_parts(context, builder, *p) for p in zip(signature.args, values, strict=True)]
        return _joined(builder, emit(builder, *parts))

    typer = (lambda a: kind_of(a)) if count == 1 else (lambda a, b: kind_of(a, b))
    type_callable(function)(lambda _: typer)
    mixes = [(_LaneType,) * count, (_LaneType, types.Number), (types.Number, _LaneType)]
    plain = [(types.Number,) * count] if function.__module__ == __name__ else []
    for kinds in mixes[: 2 * count - 1] + plain:
        lower_builtin(function, *kinds)(lower)


def _each(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        padded = ([*parts, _FLOATS(0.0)][: max(len(a), len(b))] for parts in (a, b))
        return [getattr(builder, name)(x, y, flags=_FAST) for x, y in zip(*padded, strict=True)]

    return emit


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    p = [builder.fmul(x, y, flags=_FAST) for x in a for y in b]
    if len(p) < 4:
        return p
    return [builder.fsub(p[0], p[3], flags=_FAST), builder.fadd(p[1], p[2], flags=_FAST)]


def _choose(order: str) -> Callable[..., list[Any]]:
    return lambda b, x, y: [b.select(b.fcmp_ordered(order, x[0], y[0]), x[0], y[0])]


def _intrinsic(builder: Any, name: str, value: Any) -> Any:
    kind, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v{LANES}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _FLOATS(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = builder.fadd(builder.fmul(total, x, flags=_FAST), _FLOATS(coefficient), flags=_FAST)
    return total


def _exp(builder: Any, value: list[Any]) -> list[Any]:
    """2^whole goes into the exponent's bits, and 2^rest is a Taylor series."""
    (bounded,) = _choose(">")(builder, value, [_FLOATS(LEAST_EXPONENT)])
    octaves = builder.fmul(bounded, _FLOATS(1 / math.log(2)))
    whole = _intrinsic(builder, "rint", octaves)
    series = [math.log(2) ** k / math.factorial(k) for k in range(6)]
    rest = builder.bitcast(_polynomial(builder, builder.fsub(octaves, whole), series), _INTEGERS)
    exponent = builder.shl(builder.fptosi(whole, _INTEGERS), _INTEGERS(23))
    return [builder.bitcast(builder.add(rest, exponent), _FLOATS)]


def _log(builder: Any, value: list[Any]) -> list[Any]:
    """The exponent's bits, and the series of 2 atanh((m - 1) / (m + 1)) for the mantissa m."""
    bits = builder.bitcast(value[0], _INTEGERS)
    whole = builder.ashr(builder.sub(bits, _INTEGERS(0x3F3504F3)), _INTEGERS(23))  # m near 1
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, _INTEGERS(23))), _FLOATS)
    z = builder.fdiv(builder.fsub(mantissa, _FLOATS(1.0)), builder.fadd(mantissa, _FLOATS(1.0)))
    series = builder.fmul(z, _polynomial(builder, builder.fmul(z, z), [2.0, 2 / 3, 2 / 5]))
    return [
        builder.fadd(series, builder.fmul(builder.sitofp(whole, _FLOATS), _FLOATS(math.log(2))))
    ]


for _functions, _emit in (
    ((operator.add, operator.iadd), _each("fadd")),
    ((operator.sub, operator.isub), _each("fsub")),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), lambda b, x, y: [b.fdiv(part, *y) for part in x]),  # by real lanes
    ((larger,), _choose(">")),
    ((smaller,), _choose("<")),
):
    for _function in _functions:
        _define(_function, 2, _emit)
_define(pair, 2, lambda _, x, y: [x[0], y[0]], _COMPLEX)
_define(real, 1, lambda _, x: x[:1], _REAL)
_define(imag, 1, lambda _, x: x[1:], _REAL)
_define(conj, 1, lambda b, x: [x[0], b.fneg(x[1])])
_define(sqrt, 1, lambda b, x: [_intrinsic(b, "sqrt", x[0])])
_define(exp, 1, _exp)
_define(log, 1, _log)


def _kind_in(array: Any) -> Any:
    contiguous = isinstance(array, types.Array) and array.layout == "C"
    return {types.float32: _REAL, types.complex64: _COMPLEX}[array.dtype] if contiguous else None


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of the lanes at an index, from the types and values of the array and the index."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    pairs = zip(values[1:], kinds[1:], strict=True)
    index = [*(context.cast(builder, *p, types.intp) for p in pairs), cgutils.intp_t(0)]
    assert len(index) == kinds[0].ndim, "an index must name every axis but the lanes"
    shape = [*cgutils.unpack_tuple(builder, array.shape)[:-1], cgutils.intp_t(LANES)]
    item = cgutils.get_item_pointer2(context, builder, array.data, shape, shape, "C", index)
    return builder.bitcast(item, context.get_value_type(_kind_in(kinds[0])).as_pointer())


def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored = builder.load(_address(context, builder, signature.args, values), align=4)
    places = np.arange(stored.type.count).reshape(LANES, -1)
    return _shuffle(builder, stored, stored, places.T.ravel())


def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds, count = signature.args, _kind_in(signature.args[0]).parts
    parts = [*_parts(context, builder, kinds[1], values[1]), _FLOATS(0.0)]
    joined, places = _joined(builder, parts[:count]), np.arange(count * LANES).reshape(count, -1)
    address = _address(context, builder, (kinds[0], *kinds[2:]), (values[0], *values[2:]))
    builder.store(_shuffle(builder, joined, joined, places.T.ravel()), address, align=4)
    return context.get_dummy_value()


@infer_global(load)
class _Load(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        return _kind_in(arguments[0])(*arguments)


@infer_global(store)
class _Store(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.none(*arguments)


lower_builtin(load, types.Array, types.VarArg(types.Integer))(_lower_load)
lower_builtin(store, types.Array, types.Any, types.VarArg(types.Integer))(_lower_store)
