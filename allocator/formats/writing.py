"""Write a user's output so that a failure names its path, and leaves what was there before."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from allocator.errors import AllocatorError, InputError

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@contextmanager
def writing(path: object, *, flag: str = "") -> Iterator[None]:
    """Raise an OSError of the block as an error that names `path`, which a failed write does not do by itself.

    If the user chose the path with `flag`, any failure but a full disk is a mistake in the call.
    """
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        problem = f"{path}: cannot write there: {error.strerror or error}."
        if error.errno in _NO_ROOM:
            raise AllocatorError(f"{problem} Make room, or write to another disk.") from None
        raise (InputError(f"{problem} Choose another {flag}.") if flag else AllocatorError(problem)) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new local file, which takes the place of `path` only if the block ends well."""
    if path.exists() and not path.is_file():  # A pipe or a device holds nothing that could be lost.
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    unfinished = path.with_name(f".{path.name[:50]}.{os.getpid()}.unfinished")
    try:
        with unfinished.open("wb") as file:
            if path.exists():
                path.open("ab").close()  # A rename would replace even a file that is protected from writing.
                shutil.copymode(path, unfinished)
            yield file
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
