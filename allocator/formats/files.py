"""The few things that logs and run folders need of a file system, so that a pipeline can bring its own."""

import glob
import shutil
from pathlib import Path
from typing import BinaryIO, Protocol


class Files(Protocol):
    """Paths are joined with "/". Failures are OSErrors."""

    def match(self, pattern: str) -> dict[str, int]:
        """The files that a path or a glob names, sorted, with their sizes."""

    def names(self, folder: str) -> list[str]:
        """The files directly in a folder, sorted; none if there is no such folder."""

    def open(self, path: str) -> BinaryIO:
        """The file's bytes as they are stored."""

    def create(self, path: str) -> BinaryIO:
        """A new file, and the folders above it."""

    def rename(self, path: str, new_path: str) -> None: ...

    def remove(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""


class LocalFiles:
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
        Path(path).replace(new_path)

    def remove(self, path: str) -> None:
        if Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink(missing_ok=True)
