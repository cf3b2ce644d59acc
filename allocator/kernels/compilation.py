"""How kernels are compiled and cached, and the array types that they take.

Nothing uses fast math: decisions must not depend on how a compiler orders a sum.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from allocator.kernels.cache import KernelCache, note_source

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Longs = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

wide = cast(Callable[[Any], int], np.int64)  # in a kernel, `int` leaves a number as narrow as it was
unsigned = cast(Callable[[Any], int], np.uint32)  # a kernel checks any other index for counting from the end

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that allocates no array. Without reference counts, passing arrays around is free."""
    compiled = _compiled(function, nogil=True)
    compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A part of a kernel, which Python cannot call. It compiles sooner than a kernel, and a call costs nothing."""
    return cast(Function, _compiled(function, forceinline=True, no_cpython_wrapper=True))


def pasted(function: Function) -> Function:
    """A large part that is called from one place. It is compiled there only, and not first on its own."""
    return cast(Function, _compiled(function, inline="always"))


def bound_to_types(compiled: Function, *examples: object) -> Function:
    """A kernel without the check of its arguments' types, which takes longer than one decision.

    Arguments of other types than the examples' would be misread.
    """
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, examples))))


def _compiled(function: Callable[..., Any], **options: object) -> Any:
    note_source(function)
    return numba.njit(function, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)
