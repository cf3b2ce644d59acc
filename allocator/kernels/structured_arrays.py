"""Declare the fields of a NumPy structured array once, as an annotated class that mypy can check.

Such a class is never instantiated. It gives the array its dtype, and it is the static type of the array's elements.
"""

from functools import cache
from inspect import get_annotations
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, overload

import numpy as np

Element = TypeVar("Element")
Element_co = TypeVar("Element_co", covariant=True)

if TYPE_CHECKING:
    from collections.abc import Iterator

    class StructuredArray(np.ndarray, Generic[Element_co]):
        """An integer index gives one element with typed fields, and a field's name gives that whole column."""

        @overload  # type: ignore[override]
        def __getitem__(self, key: int, /) -> Element_co: ...
        @overload
        def __getitem__(self, key: str | list[str], /) -> np.ndarray: ...
        @overload
        def __getitem__(self, key: slice | list[int] | np.ndarray, /) -> "StructuredArray[Element_co]": ...
        def __getitem__(self, key: Any, /) -> Any: ...
        def __iter__(self) -> Iterator[Element_co]: ...  # type: ignore[override]

else:
    StructuredArray = np.ndarray

_FORMATS = {float: "f8", int: "i8", bool: "?"}


@cache
def field_names(element: type) -> tuple[str, ...]:
    """Return the names of a class's own fields, followed by those that it inherits."""
    return tuple(_fields(element))


@cache
def dtype_of(element: type) -> np.dtype:
    """Return the dtype of a class's fields. In Python, as in a kernel, an element has its fields as attributes."""
    return np.dtype((np.record, np.dtype(list(_fields(element).items()), align=True)))


def zeros_of(element: type[Element], length: int) -> StructuredArray[Element]:
    """Return an array of `length` elements whose fields are all 0."""
    return cast(StructuredArray[Element], np.zeros(length, dtype_of(cast(type, element))))


def float_fields(names: tuple[str, ...], length: int) -> StructuredArray[Any]:
    """Return a zeroed array with a float field for each name, for state that is declared by names alone."""
    return cast(StructuredArray[Any], np.zeros(length, (np.record, [(name, "f8") for name in names])))


def _fields(element: type) -> dict[str, str]:
    # Inherited fields come last, because Numba warns about a dtype that begins with all the fields of another.
    annotations = (get_annotations(each, eval_str=True) for each in element.__mro__)
    return {name: _FORMATS[kind] for each in annotations for name, kind in each.items()}
