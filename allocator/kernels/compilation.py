"""Decorators that compile functions with Numba, and the array types that such functions take.

Nothing uses fast math, because decisions must not depend on how a compiler orders a sum.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from allocator.kernels.borrowing import with_borrowed_arguments
from allocator.kernels.cache import cache_folder, record_source

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Longs = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

wide = cast(Callable[[Any], int], np.int64)  # In a kernel, `int` would leave a 32-bit number at 32 bits.
unsigned = cast(Callable[[Any], int], np.uint32)  # An unsigned index spares Numba's check for a negative one.

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_configuring = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where that is possible.

    It must return no view of an argument, and sees a `bytes` argument as an array of uint8.
    """
    # The entry has no closure, which matters because Numba never finds one that holds compiled functions in its cache.
    entry = with_borrowed_arguments(function, pasted(function))
    if (folder := cache_folder(function)) is not None:
        # Numba reads CACHE_DIR as it decorates, so the user's setting can be put back at once.
        with _configuring, suppress(RuntimeError):  # Numba raises this if it cannot use the folder.
            configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                return cast(Function, numba.njit(entry, nogil=True, cache=True, **_OPTIONS))
            finally:
                numba.config.CACHE_DIR = configured
    return cast(Function, numba.njit(entry, nogil=True, **_OPTIONS))


def inlined(function: Function) -> Function:
    """Let kernels call a helper. LLVM inlines it into each caller, so that a call costs nothing."""
    record_source(function)
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def pasted(function: Function) -> Function:
    """Let a kernel call a large helper from one place. Numba compiles it only as part of that caller, to save time."""
    record_source(function)
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))
