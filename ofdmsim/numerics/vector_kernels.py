"""Loading and storing a vector that compiled code keeps in registers."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def vector_access(kind: Any, align: int) -> tuple[Any, Any]:
    """`load(array, start)` and `store(array, start, value)` for a numba type that is a vector.

    They take a vector's worth of a contiguous array from the flat index `start` on, unchecked.
    """

    def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        pointer = context.get_value_type(kind).as_pointer()
        return builder.bitcast(builder.gep(data, [values[1]]), pointer)

    @intrinsic  # type: ignore[untyped-decorator]
    def load(typing: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(address(context, builder, signature, values), align=align)

        return kind(array, types.intp), emit

    @intrinsic  # type: ignore[untyped-decorator]
    def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            builder.store(values[2], address(context, builder, signature, values), align=align)

        return types.void(array, types.intp, kind), emit

    return load, store
