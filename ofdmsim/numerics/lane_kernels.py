"""Sixteen single-precision numbers that compiled code treats as one.

`read` and `write` take sixteen neighbours in a row of an ordinary array. `load` and `store` are for
working arrays, whose last axis is the lanes. Either last axis must be contiguous; the others may
have any strides. The Python bodies say what each function means; numba gets the vector
instructions that follow them.

`link/ldpc_kernels.py` has the decoder's vectors, which are 64 integers with other operations.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from ofdmsim.numerics.arrays import Array
from ofdmsim.numerics.compiled import compiled

LANES = 16
LEAST_EXPONENT = -40.0  # a product of two such exponentials is still a normal number
Lanes = Any
P = ParamSpec("P")


def in_lanes(function: Callable[P, None]) -> Callable[P, None]:
    """Like `compiled`, but one machine code serves all slices and broadcasts of the arrays."""
    kernel: Any = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        if kernel.overloads:
            try:
                return kernel(*arguments)  # type: ignore[no-any-return]
            except TypeError:  # none is for these types
                pass
        kinds = [typeof(argument) for argument in arguments]
        general = {"layout": "A", "readonly": True}
        kernel.disable_compile(False)
        kernel.compile(tuple(k.copy(**general) if isinstance(k, types.Array) else k for k in kinds))
        kernel.disable_compile()
        kernel(*arguments)

    return function if kernel is function else call  # type: ignore[return-value]


def new_lanes(*shape: int, kind: type = np.complex64) -> Array:
    """An empty working array (*shape, lane), whose vectors do not straddle cache lines."""
    size = math.prod(shape) * LANES * np.dtype(kind).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(kind).reshape(*shape, LANES)


def read(array: Array, *index: int) -> Lanes:
    """From the index on. Beyond either end of the row the values are 0."""
    places, values = (
        index[-1] + np.arange(LANES),
        np.zeros(LANES, np.result_type(array, np.float32)),
    )
    if (inside := (places >= 0) & (places < array.shape[-1])).any():
        values[inside] = array[index[:-1]][places[inside]]
    return values


def write(array: Array, value: Lanes, *index: int) -> None:
    """From the index on. What falls beyond either end of the row is dropped."""
    places = index[-1] + np.arange(LANES)
    if (inside := (places >= 0) & (places < array.shape[-1])).any():
        array[index[:-1]][places[inside]] = np.broadcast_to(value, LANES)[inside]


def load(array: Array, *index: int) -> Lanes:
    """In memory, complex lanes are all the real parts and then all the imaginary ones."""
    parts = array[index].view(np.float32).reshape(-1, LANES)
    return pair(*parts) if len(parts) == 2 else parts[0].copy()


def store(array: Array, value: Lanes, *index: int) -> None:
    parts = array[index].view(np.float32).reshape(-1, LANES)
    parts[:] = [real(value), imag(value)][: len(parts)]


def new_tile() -> Array:
    """Sixteen real vectors on the stack. Loops of fixed length keep them in registers."""
    return np.zeros((LANES, LANES), np.float32)


def transpose(tile: Array) -> None:
    tile[:] = tile.T.copy()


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
    """2^whole goes into the exponent's bits, and 2^rest is a polynomial."""
    (bounded,) = _choose(">")(builder, value, [_FLOATS(LEAST_EXPONENT)])
    octaves = builder.fmul(bounded, _FLOATS(1 / math.log(2)))
    whole = _intrinsic(builder, "rint", octaves)
    nodes = np.polynomial.chebyshev.chebpts1(5) / 2
    series = np.polynomial.polynomial.polyfit(nodes, 2**nodes, 4).tolist()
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
    return {types.boolean: _REAL, types.float32: _REAL, types.complex64: _COMPLEX}[array.dtype]


def _locate(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
    """The address at an index and, if that ends in a row, which of the numbers lie within it."""
    array, parts = (
        context.make_array(kinds[0])(context, builder, values[0]),
        _kind_in(kinds[0]).parts,
    )
    index = [context.cast(builder, *p, types.intp) for p in zip(values[1:], kinds[1:], strict=True)]
    item = array.data.type.pointee
    strides = cgutils.unpack_tuple(builder, array.strides)
    strides[-1] = cgutils.intp_t(context.get_abi_sizeof(item))
    address = builder.bitcast(array.data, ir.IntType(8).as_pointer())
    for place, stride in zip(index, strides, strict=False):
        address = builder.gep(address, [builder.mul(place, stride)])
    number = item if kinds[0].dtype == types.boolean else ir.FloatType()
    address = builder.bitcast(address, ir.VectorType(number, parts * LANES).as_pointer())
    if len(index) == kinds[0].ndim - 1:
        return address, None
    assert len(index) == kinds[0].ndim, "an index must name every axis, or all but the lanes"
    integers = ir.VectorType(ir.IntType(32), parts * LANES)

    def repeated(value: Any) -> Any:
        short = builder.trunc(value, integers.element)
        first = builder.insert_element(integers(None), short, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * integers.count)

    places = builder.add(repeated(index[-1]), integers([i // parts for i in range(integers.count)]))
    size = cgutils.unpack_tuple(builder, array.shape)[-1]
    return address, builder.icmp_unsigned("<", places, repeated(size))


def _masked(builder: Any, action: str, result: Any, vector: Any, arguments: list[Any]) -> Any:
    name = f"llvm.masked.{action}.v{vector.count}{vector.element.intrinsic_name}.p0"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _keep_loop_whole(builder: Any) -> None:
    """Our loops are short, and unrolling them in part costs more than it saves.

    LLVM does not do that around a `convergent` call, and this one emits no instruction.
    """
    kind = ir.FunctionType(ir.VoidType(), [])
    nothing = cgutils.get_or_insert_function(builder.module, kind, "llvm.sideeffect")
    builder.call(nothing, [], attrs=("convergent",))


def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, inside = _locate(context, builder, signature.args, values)
    _keep_loop_whole(builder)
    if inside is None:
        return builder.load(address, align=4)
    vector = context.get_value_type(signature.return_type)
    stored = (
        ir.VectorType(ir.IntType(8), LANES) if signature.args[0].dtype == types.boolean else vector
    )
    row = _masked(
        builder, "load", stored, stored, [address, ir.IntType(32)(1), inside, stored(None)]
    )
    if stored != vector:
        return builder.uitofp(row, vector)
    return _shuffle(builder, row, row, np.arange(vector.count).reshape(LANES, -1).T.ravel())


def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds, count = signature.args, _kind_in(signature.args[0]).parts
    _keep_loop_whole(builder)
    joined = _joined(
        builder, [*_parts(context, builder, kinds[1], values[1]), _FLOATS(0.0)][:count]
    )
    address, inside = _locate(context, builder, (kinds[0], *kinds[2:]), (values[0], *values[2:]))
    if inside is None:
        builder.store(joined, address, align=4)
    else:
        row = _shuffle(
            builder, joined, joined, np.arange(count * LANES).reshape(count, -1).T.ravel()
        )
        _masked(
            builder, "store", ir.VoidType(), row.type, [row, address, ir.IntType(32)(1), inside]
        )
    return context.get_dummy_value()


def _lower_new_tile(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    memory = cgutils.alloca_once(builder, ir.ArrayType(_FLOATS, LANES))
    tile, whole = context.make_array(signature.return_type)(context, builder), cgutils.intp_t
    data, shape = builder.bitcast(memory, tile.data.type), [whole(LANES)] * 2
    populate_array(tile, data, shape, [whole(4 * LANES), whole(4)], whole(4), None)
    return tile._getvalue()


def _lower_transpose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Four perfect shuffles of the rows."""
    kinds = (signature.args[0], types.intp)
    places = [
        _locate(context, builder, kinds, (values[0], cgutils.intp_t(i)))[0] for i in range(LANES)
    ]
    rows = [builder.load(place, align=4) for place in places]
    halves = np.arange(2 * LANES).reshape(2, -1).T.reshape(2, -1)
    for _ in range(4):
        pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
        rows = [_shuffle(builder, first, second, h) for first, second in pairs for h in halves]
    for row, place in zip(rows, places, strict=True):
        builder.store(row, place, align=4)
    return context.get_dummy_value()


@infer_global(load)
@infer_global(read)
class _Load(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        return _kind_in(arguments[0])(*arguments)


@infer_global(store)
@infer_global(write)
@infer_global(transpose)
class _Store(AbstractTemplate):  # type: ignore[misc]
    def generic(self, arguments: Any, _: Any) -> Any:
        return types.none(*arguments)


type_callable(new_tile)(lambda _: lambda: types.Array(types.float32, 2, "C"))
lower_builtin(new_tile)(_lower_new_tile)
lower_builtin(transpose, types.Array)(_lower_transpose)
for _function in (load, read):
    lower_builtin(_function, types.Array, types.VarArg(types.Integer))(_lower_load)
for _function in (store, write):
    lower_builtin(_function, types.Array, types.Any, types.VarArg(types.Integer))(_lower_store)
