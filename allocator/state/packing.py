"""Serialise values as MessagePack, with each array as its raw little-endian buffer. Nothing is ever pickled."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_args, overload

import msgspec
import numpy as np

# An array's extension code is the index of its dtype here. Stored state depends on the order, so only append.
_DTYPES = tuple(map(np.dtype, ("<f8", "<i4", "<i8", "<u8", "u1", "?", "<f4")))

Value = TypeVar("Value")
Parts = dict[str, bytes]  # Every component hands over its state in this form.
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]  # `unpack` refuses a stored count outside these bounds.
LiveParts = Mapping[str, bytes | np.ndarray]  # Here a column is a view of the array that is in use.

_columns_stay_views = ContextVar("columns_stay_views", default=False)


def _encode_array(value: object) -> object:
    if isinstance(value, np.generic):  # Arithmetic on arrays leaves NumPy's scalars in fields that are typed as plain.
        return value.item()
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError(f"cannot pack a {type(value).__name__}")
    return msgspec.msgpack.Ext(_DTYPES.index(value.dtype), np.ascontiguousarray(value).view(np.uint8).data)


def _decode_array(code: int, data: memoryview) -> np.ndarray:
    if not 0 <= code < len(_DTYPES):
        raise ValueError(f"unknown array type {code}")
    return np.frombuffer(data, _DTYPES[code]).copy()  # Kernels need aligned, writable arrays.


def _checked_array(kind: object, value: object) -> np.ndarray:
    """Check a decoded array against an annotation such as NDArray[np.int32].

    An array of another dtype would make Numba compile a kernel again.
    """
    if not isinstance(value, np.ndarray) or value.dtype not in _allowed_types(kind):
        raise TypeError(f"expected {kind}, got {getattr(value, 'dtype', type(value).__name__)}")
    return value


@cache
def _allowed_types(kind: object) -> tuple[np.dtype, ...]:
    named = [name for argument in get_args(kind) for name in (argument, *get_args(argument))]
    return tuple(dtype for dtype in _DTYPES if any(name is dtype.type for name in named)) or _DTYPES


@cache
def _decoder(kind: object) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(kind, ext_hook=_decode_array, dec_hook=_checked_array)


def pack(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_encode_array)


@overload
def unpack(data: bytes, kind: type[Value]) -> Value: ...
@overload
def unpack(data: bytes, kind: object = Any) -> Any: ...
def unpack(data: bytes, kind: object = Any) -> Any:
    """Decode what `pack` returned, and validate it against the type `kind`."""
    return _decoder(kind).decode(data)


def require(holds: object, what: str) -> None:
    """Raise ValueError if a condition on loaded state does not hold.

    Kernels do not check bounds, so every stored value that they use as an index must be checked with this.
    """
    if not holds:
        raise ValueError(f"wrong {what}")


def nested(prefix: str, parts: Parts) -> Parts:
    """Put a prefix before the name of each part, so that several components' parts fit in one dict."""
    return {f"{prefix}/{name}": part for name, part in parts.items()}


def within(prefix: str, parts: Parts) -> Parts:
    """Return the parts that have this prefix, with the prefix removed. This is the inverse of `nested`."""
    return {name[len(prefix) + 1 :]: part for name, part in parts.items() if name.startswith(f"{prefix}/")}


def column_part(column: np.ndarray) -> bytes:
    """Return the part for a column that has an entry for each resource or limit."""
    return cast(bytes, column) if _columns_stay_views.get() else column.tobytes()


def live_parts(state: Callable[[], Parts]) -> LiveParts:
    """Call a `state` method without copying any column, for a caller that will read only some rows, and at once."""
    token = _columns_stay_views.set(True)
    try:
        return state()
    finally:
        _columns_stay_views.reset(token)


def column_parts(array: np.ndarray, stored_names: Mapping[str, str]) -> Parts:
    """Return a part for each field of a structured array, under its name in `stored_names` if it has one there.

    Storing by field lets a later release add fields, and leaves most parts unchanged between two saves.
    """
    return {stored_names.get(name, name): column_part(array[name]) for name in array.dtype.names or ()}


def load_columns(array: np.ndarray, parts: Parts, stored_names: Mapping[str, str]) -> None:
    """Fill a structured array from what `column_parts` returned.

    A field that was not stored keeps its value, and a stored field that the array no longer has is ignored.
    """
    for name in array.dtype.names or ():
        if (part := parts.get(stored_names.get(name, name))) is not None:
            array[name] = np.frombuffer(part, array.dtype[name]).reshape(len(array))
