"""A vector of 16-bit integers as a value in compiled code.

The compiler does not keep a check's state in vector registers across its edges unless the code
says so. It splits these vectors to fit any processor. Operators work lane by lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 64  # several registers: their chains of dependent operations overlap

Lanes = Any
_VECTOR = ir.VectorType(ir.IntType(16), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, operands: int, emit: Callable[..., Any]) -> None:
    def unary(a: Any) -> Any:
        return _LANES if a == _LANES else None

    def binary(a: Any, b: Any) -> Any:
        return _LANES if a == b == _LANES else None

    type_callable(function)(lambda context: unary if operands == 1 else binary)
    lower_builtin(function, *[_LanesType] * operands)(
        lambda context, builder, signature, values: emit(builder, *values)
    )


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


_define(operator.add, 2, ir.IRBuilder.add)
_define(operator.sub, 2, ir.IRBuilder.sub)
_define(operator.mul, 2, ir.IRBuilder.mul)
_define(operator.xor, 2, ir.IRBuilder.xor)
_define(operator.rshift, 2, ir.IRBuilder.ashr)
_define(max, 2, _larger)
_define(min, 2, lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
_define(abs, 1, lambda builder, a: _larger(builder, a, builder.sub(_VECTOR(None), a)))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES] of a contiguous int16 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=2)

    return _LANES(array, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=2)

    return types.void(array, types.intp, _LANES), emit


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def every(typing: Any, constant: Any) -> Any:
    """A literal or a global constant in every lane."""
    return _LANES(constant), lambda *_: _VECTOR([constant.literal_value] * LANES)


@intrinsic  # type: ignore[untyped-decorator]
def excess(typing: Any, a: Any, b: Any) -> Any:
    """max(a - b, 0) where neither is negative, in one instruction."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.icmp_unsigned(">", *values)
        return builder.select(above, builder.sub(*values), _VECTOR(None))

    return _LANES(a, b), emit


@intrinsic  # type: ignore[untyped-decorator]
def where_equal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed("==", *values[:2]), *values[2:])

    return _LANES(a, b, then, otherwise), emit
