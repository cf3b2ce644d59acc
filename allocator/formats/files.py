"""Read and write logs and run folders, at local paths and at s3:// and gs:// URLs."""

import fcntl
import glob
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, ClassVar, Protocol

from allocator.formats.s3_options import S3Options

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


class Files(Protocol):
    """What logs and run folders need of a file system. Paths are joined with "/", and failures are OSErrors."""

    def match(self, pattern: str) -> dict[str, int]:
        """Return the size of each file that a path or a glob names, in the order of the paths."""

    def names(self, folder: str) -> list[str]:
        """Return the sorted names of the files directly in a folder, or none if there is no such folder."""

    def open(self, path: str) -> BinaryIO:
        """Open a file for reading, without decompressing it."""

    def create(self, path: str) -> BinaryIO:
        """Open a new file for writing, and make the folders above it."""

    def rename(self, path: str, new_path: str) -> None:
        """Move a file within its file system, replacing any file at the new path."""

    def remove(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""

    def lock(self, folder: str) -> AbstractContextManager[None]:
        """Hold a folder for this process during a block. Raise BlockingIOError if another holds it."""


class LocalFiles:
    """The `Files` interface for this machine's disks."""

    def match(self, pattern: str) -> dict[str, int]:
        paths = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        return {path: Path(path).stat().st_size for path in paths if not Path(path).is_dir()}

    def names(self, folder: str) -> list[str]:
        return sorted(path.name for path in Path(folder).glob("*") if path.is_file())

    def open(self, path: str) -> BinaryIO:
        return Path(path).open("rb")

    def create(self, path: str) -> BinaryIO:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        return Path(path).open("wb")

    def rename(self, path: str, new_path: str) -> None:
        shutil.move(path, new_path)  # This also follows a link to another disk.

    def remove(self, path: str) -> None:
        if Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)

    @contextmanager
    def lock(self, folder: str) -> Iterator[None]:
        is_new = not Path(folder).exists()
        Path(folder).mkdir(parents=True, exist_ok=True)
        directory = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(directory)
            raise BlockingIOError(0, "another replay or a stream is using this folder") from None
        except OSError:
            pass  # Some network file systems have no locks.
        try:
            yield
        finally:
            if is_new:
                with suppress(OSError):
                    Path(folder).rmdir()  # This fails unless it is still empty.
            os.close(directory)


class AnyFiles:
    """The `Files` interface for both local paths and URLs.

    An instance keeps the working directory and the S3 options from when it was made, so that a worker which is sent
    it finds the same files as the command.
    """

    default_s3_options: ClassVar[S3Options] = S3Options()  # The command sets these from Beam's flags.

    def __init__(self, s3_options: S3Options | None = None) -> None:
        self._working_directory, self._s3_options = Path.cwd(), s3_options or self.default_s3_options

    def match(self, pattern: str) -> dict[str, int]:
        return self._files_for(pattern).match(pattern)

    def names(self, folder: str) -> list[str]:
        return self._files_for(folder).names(self._absolute(folder))

    def open(self, path: str) -> BinaryIO:
        return self._files_for(path).open(self._absolute(path))

    def create(self, path: str) -> BinaryIO:
        return self._files_for(path).create(self._absolute(path))

    def rename(self, path: str, new_path: str) -> None:
        self._files_for(path).rename(self._absolute(path), self._absolute(new_path))

    def remove(self, path: str) -> None:
        self._files_for(path).remove(self._absolute(path))

    def lock(self, folder: str) -> AbstractContextManager[None]:
        return self._files_for(folder).lock(self._absolute(folder))

    def _absolute(self, path: str) -> str:
        return path if is_url(path) else str(self._working_directory / path)

    def _files_for(self, path: str) -> Files:
        if not is_url(path):
            return LocalFiles()
        from allocator.formats.object_stores import ObjectStoreFiles  # Arrow is slow to import.

        return ObjectStoreFiles(self._s3_options)
