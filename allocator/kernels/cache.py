"""Choose the folder in which Numba caches a compiled kernel.

Numba notices an edit only to the kernel's own file, and has no folder left when the install and the home are
read-only. So each kernel gets a folder that is named by a digest of all the code that it is compiled from.
"""

import hashlib
import inspect
import os
import pickle
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

_NAME = "allocator-kernels"
_FREE_BYTES = 32 << 20  # Numba fails a call whose kernel it cannot save, so a disk with less room is passed over.
_COMPILER_FILES = [str(Path(__file__).with_name(name)) for name in ("borrowing.py", "compilation.py")]
_recorded: set[Callable[..., Any]] = set()


def record_source(function: Callable[..., Any]) -> None:
    """Note a function that kernels may call. Read its file now, since an upgrade may replace it during the run."""
    _recorded.add(function)
    with suppress(OSError):
        _file_digest(inspect.getfile(function))


def cache_folder(function: Callable[..., Any]) -> Path | None:
    """Return the kernel's folder, or None if none can be written or if some of its code is in no module's file."""
    # Helpers further down the kernel's file do not exist yet, so all that the file has imported counts as used.
    scope = [value for name, value in function.__globals__.items() if not name.startswith("__")]
    used = [value for value in scope if not inspect.isfunction(value) or value in _recorded]
    try:
        description = repr([*map(_file_digest, _COMPILER_FILES), *_describe([function, *used], set())])
    except OSError:
        return None
    if (root := _cache_root(numba.config.CACHE_DIR)) is None:
        return None
    folder = root / hashlib.sha256(description.encode()).hexdigest()[:24]
    with suppress(OSError):
        if not all(map(_is_whole, folder.glob("*/*.nb[ic]"))):
            shutil.rmtree(folder)
    return folder


def _describe(values: Iterable[Any], seen: set[Any]) -> Iterator[object]:
    """Yield what Numba compiles in from these values: constants, field names, and the files of functions."""
    for value in values:
        if isinstance(value, int | float | str | bytes | np.generic | np.dtype):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        elif isinstance(value, tuple):
            yield from _describe(value, seen)
        elif isinstance(value, type) and issubclass(value, tuple):
            yield getattr(value, "_fields", ())
        elif inspect.isfunction(function := value.py_func if is_jitted(value) else value) and function not in seen:
            seen.add(function)
            if function.__module__ == "__main__":
                raise OSError("A script or a notebook may define the same name again.")
            yield function.__qualname__, function.__code__.co_firstlineno, _file_digest(inspect.getfile(function))
            yield from _describe(_outside_values(function), seen)


def _outside_values(function: Callable[..., Any]) -> list[Any]:
    """Return the globals, module attributes, defaults and closure variables that a function uses."""
    names, scope = _names(function.__code__), function.__globals__
    values = [scope[name] for name in names if name in scope] + [c.cell_contents for c in function.__closure__ or ()]
    for value in values:  # The list grows, so that `package.module.NAME` is followed too.
        if inspect.ismodule(value) and value is not np:
            found = [vars(value)[name] for name in names if name in vars(value)]
            values += [each for each in found if not any(each is known for known in values)]
    return [*values, function.__defaults__]


def _names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _is_whole(path: Path) -> bool:
    """Tell whether a cache file is complete. Numba fails on one that a power cut has left short."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1, 0))
        return file.read() == pickle.STOP


@cache
def _cache_root(configured: str) -> Path | None:
    """Return the first folder that can be written, in Numba's own order and then in the temporary directory."""
    places: list[Callable[[], Path]] = [
        lambda: Path(__file__).with_name("__pycache__"),
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba"),
        _private_temporary_folder,
    ]
    for place in [Path(configured).absolute, *places] if configured else places:
        with suppress(OSError, RuntimeError):  # RuntimeError means that the user has no home.
            root = place() / _NAME
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            if shutil.disk_usage(root).free >= _FREE_BYTES:
                return root
    return None


def _private_temporary_folder() -> Path:
    """Return a folder that only this user can write. The cache holds pickles, so a stranger's could run any code."""
    if os.name != "posix":
        return Path(tempfile.gettempdir())  # Windows gives each user a temporary directory.
    folder = Path(tempfile.gettempdir(), f"allocator-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private.")
    return folder
