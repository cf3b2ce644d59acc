"""A kernel that jumps about in a large array mostly waits for memory, unless it asks for each item a while before."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils, types
from numba.core.extending import intrinsic

_LINE = 64  # bytes that the processor fetches at once


def _prefetch(typing_context: Any, array: Any, place: Any) -> Any:
    """Hint that `array[place]` will be read, for a flat array. It changes no result, and any place is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        item = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        for offset in (*range(0, size, _LINE), size - 1) if size > 8 else (0,):
            address = cgutils.pointer_add(builder, item, offset, cgutils.voidptr_t)
            builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, to keep near, as data

    return types.void(array, types.intp), emit


prefetch = cast(Callable[[Any, int], None], intrinsic(_prefetch))
