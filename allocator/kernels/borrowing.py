"""Spare kernels the counting of references to their arrays.

Numba counts a reference, with an atomic instruction, each time that an array is passed to a helper. That doubles the
time of a replay. A view made by `numba.carray` owns no memory, so the compiler drops its counts. Such a view of an
argument is safe, because the caller keeps the argument alive until the kernel returns.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, overload


def with_borrowed_arguments(function: Callable[..., Any], compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function with the name and parameters of `function`, which calls `compiled` on borrowed views."""
    entry = _define_call(compiled, names := list(inspect.signature(function).parameters), names)
    for attribute in ("__module__", "__name__", "__qualname__", "__doc__", "__defaults__"):
        setattr(entry, attribute, getattr(function, attribute))
    return entry


def _define_call(callee: Callable[..., Any], parameters: list[str], arguments: list[str]) -> Callable[..., Any]:
    """Define `lambda parameters: callee(_borrow(argument), ...)`. Numba cannot inline a call with `*arguments`."""
    borrowed = ", ".join(f"_borrow({argument})" for argument in arguments)
    code = compile(f"lambda {', '.join(parameters)}: _callee({borrowed})", __file__, "eval")
    return eval(code, {"__name__": __name__, "_borrow": _borrow, "_callee": callee})


def _borrow(value: Any) -> Any:
    """Return the value, with views that own no memory in place of its contiguous arrays and its bytes."""
    return value


@overload(_borrow, jit_options={"forceinline": True}, strict=False)
def _compile_borrow(value: Any) -> Callable[..., Any]:
    if isinstance(value, types.Bytes):
        return lambda value: numba.carray(_pointer(np.frombuffer(value, np.uint8).ctypes.data), len(value), np.uint8)
    if isinstance(value, types.Array) and value.layout == "C":
        return lambda value: numba.carray(_pointer(value.ctypes.data), value.shape, value.dtype)
    if isinstance(value, types.BaseNamedTuple):
        return _define_call(value.instance_class, ["value"], [f"value.{field}" for field in value.fields])
    return lambda value: value


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())

    return types.voidptr(types.uintp), emit
