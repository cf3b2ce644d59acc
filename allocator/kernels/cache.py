"""Keep compiled kernels on disk, in the folders that Numba chooses.

Numba's own cache misses an edit to a function that a kernel calls from another file, fails where no folder can be
written, and imports the whole compiler before it loads a kernel.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)  # a full disk or a damaged file only costs a compilation


class KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._files is None:
            return None
        rtsys.initialize(context)
        try:
            return self._files._load_overload(signature, context)
        except _UNUSABLE:
            with suppress(OSError):
                self._files.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._files is not None:
            with suppress(*_UNUSABLE):
                self._files.save_overload(signature, compiled)

    @cached_property
    def _files(self) -> _Files | None:
        """None if no folder can be written, or if a part has no file of its own, as in a notebook."""
        parts = list(_parts(self._function, set()))
        try:
            if all(part.__module__ != "__main__" for part in parts):
                return _Files(self._function, hashlib.sha256(b"".join(map(_fingerprint, parts))).hexdigest())
        except (OSError, RuntimeError):
            pass
        return None


class _Files(FunctionCache):
    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = sources

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return signature, codegen.magic_tuple()


def note_source(function: Callable[..., Any]) -> None:
    """Read a function's file as it is imported. By its first call, an upgrade may have replaced that file."""
    with suppress(OSError):
        _file_digest(inspect.getfile(function))


def _parts(function: Any, seen: set[Any]) -> Iterator[Any]:
    """A function, and every compiled one that it reaches."""
    seen.add(function)
    yield function
    for value in _named(function):
        part = getattr(value, "py_func", value)
        if inspect.isfunction(part) and part not in seen:
            yield from _parts(part, seen)


def _named(function: Any) -> list[Any]:
    """The values that a function takes from outside, also as attributes of a module."""
    names, scope = function.__code__.co_names, function.__globals__
    values = [scope[name] for name in names if name in scope] + [c.cell_contents for c in function.__closure__ or ()]
    modules = [vars(value) for value in values if inspect.ismodule(value) and value.__name__ != "numpy"]
    return values + [module[name] for module in modules for name in names if name in module]


def _fingerprint(function: Any) -> bytes:
    """Its file, and what other files put into its code: constants, and the order of named tuples' fields."""
    constants = [value for value in _named(function) if isinstance(value, int | float)]
    tuples = [value for value in function.__globals__.values() if isinstance(value, type) and issubclass(value, tuple)]
    fields = [getattr(kind, "_fields", ()) for kind in tuples]
    return _file_digest(inspect.getfile(function)) + repr((function.__qualname__, constants, fields)).encode()


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
