"""Ask the processor for memory ahead of its use, which speeds up a kernel that jumps about in a large array."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba.extending import intrinsic

from allocator.kernels.compilation import inlined, wide

_CACHE_LINE_BYTES = 64


@inlined
def prefetch(array: np.ndarray, index: int) -> None:
    """Hint that an item of a flat array will soon be read. This changes no result, and any index is safe."""
    start = wide(array.ctypes.data) + index * array.itemsize
    for offset in range(0, array.itemsize, _CACHE_LINE_BYTES):
        _prefetch_address(start + offset)
    if array.itemsize > 8:  # A record may reach into one more cache line.
        _prefetch_address(start + array.itemsize - 1)


@intrinsic
def _prefetch_address(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
        # The flags say that the memory will be read, should stay in the nearest cache, and holds data.
        builder.call(function, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return numba.void(numba.int64), emit
