"""Logs and run folders at URLs, through Beam's file systems. Beam is imported only when a path is a URL."""

from __future__ import annotations

import errno
import io
import re
import shutil
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from allocator.errors import InputError
from allocator.formats.files import Files, LocalFiles

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_EXTRAS = {"s3": "s3", "gs": "gcp"}
_WILDCARD = re.compile(r"[*?[]")
_BUFFER_BYTES = 1 << 20  # Beam reads 16 MB for each small entry of a shard


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


class AnyFiles:
    """Each path goes to the file system that it names. A worker finds a relative one where the command did."""

    def __init__(self) -> None:
        self._here = Path.cwd()

    def match(self, pattern: str) -> dict[str, int]:
        return _system(pattern).match(pattern)

    def names(self, folder: str) -> list[str]:
        return _system(folder).names(folder)

    def open(self, path: str) -> BinaryIO:
        return _system(path).open(self._whole(path))

    def create(self, path: str) -> BinaryIO:
        return _system(path).create(self._whole(path))

    def rename(self, path: str, new_path: str) -> None:
        _system(path).rename(self._whole(path), self._whole(new_path))

    def remove(self, path: str) -> None:
        _system(path).remove(path)

    def _whole(self, path: str) -> str:
        return path if is_url(path) else str(self._here / path)


@contextmanager
def local_contracts(path: str) -> Iterator[str]:
    """A contracts file on this machine, with the sheets of resources that it names beside it."""
    if not is_url(path):
        yield path
        return
    folder, _, name = path.rpartition("/")
    with tempfile.TemporaryDirectory() as scratch:
        copy = _download(folder, name, scratch)
        with suppress(tomllib.TOMLDecodeError, UnicodeDecodeError, KeyError, AttributeError):  # loading tells
            for table in tomllib.loads(copy.read_text(encoding="utf-8-sig"))["pools"].values():
                if isinstance(sheet := table.get("resources"), str):
                    _download(folder, sheet, scratch)
        try:
            yield str(copy)
        except InputError as error:
            raise InputError(str(error).replace(scratch, folder)) from None


def _download(folder: str, name: str, scratch: str) -> Path:
    copy = Path(scratch, name).resolve()
    if not copy.parent.is_relative_to(Path(scratch).resolve()):
        raise InputError(f"{folder}/{name}: name a file in the contracts' folder, or in one below it.")
    try:
        with _BeamFiles().open(f"{folder}/{name}") as source, LocalFiles().create(str(copy)) as target:
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise InputError(f"{folder}/{name}: cannot read the contracts: {error.strerror}. Check the path.") from None
    return copy


def _system(path: str) -> Files:
    return _BeamFiles() if is_url(path) else LocalFiles()


class _BeamFiles:
    """An object store has no folders, only names with a common beginning."""

    def match(self, pattern: str) -> dict[str, int]:
        with _beam(pattern) as system:
            found = system.match([pattern])[0].metadata_list if _WILDCARD.search(pattern) else []
            sizes = {each.path: each.size_in_bytes for each in found if not each.path.endswith("/")}
            return dict(sorted(sizes.items())) or {
                path: size for path, size in _below(system, pattern).items() if path == pattern
            }

    def names(self, folder: str) -> list[str]:
        prefix = f"{folder.rstrip('/')}/"
        with _beam(folder) as system:
            names = (path.removeprefix(prefix) for path in _below(system, prefix))
            return sorted(name for name in names if name and "/" not in name)

    def open(self, path: str) -> BinaryIO:
        with _beam(path) as system:
            if not system.exists(path):
                raise OSError(errno.ENOENT, "no such file")
            return io.BufferedReader(system.open(path, compression_type="uncompressed").detach(), _BUFFER_BYTES)

    def create(self, path: str) -> BinaryIO:
        with _beam(path) as system:
            return system.create(path, compression_type="uncompressed")

    def rename(self, path: str, new_path: str) -> None:
        with _beam(path) as system:
            system.rename([path], [new_path])

    def remove(self, path: str) -> None:
        with _beam(path) as system:
            if doomed := [each for each in _below(system, path) if each == path or each.startswith(f"{path}/")]:
                system.delete(doomed)


def _below(system: Any, prefix: str) -> dict[str, int]:
    """Beam's public `match` would read a bracket in a name as a pattern."""
    return {each.path: each.size_in_bytes for each in system._list(prefix)}


@contextmanager
def _beam(path: str) -> Iterator[Any]:
    """Its file system. Whatever fails in a cloud's client becomes an OSError."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    scheme = path.partition(":")[0]
    if not FileSystems._pipeline_options:
        FileSystems.set_options(PipelineOptions([]))
    try:
        system = FileSystems.get_filesystem(path)
        if scheme == "s3":
            import boto3  # noqa: F401  # Beam would notice only later, with an assertion

            from pipelines.transforms.s3 import MendedS3

            system = MendedS3(FileSystems._pipeline_options)
    except (ValueError, ImportError):
        remedy = f"Install it: pip install '.[{_EXTRAS[scheme]}]'" if scheme in _EXTRAS else "Use s3:// or gs://."
        raise InputError(f"{path}: there is no file system for {scheme}:// here. {remedy}") from None
    try:
        yield system
    except InputError:
        raise
    except Exception as error:
        causes = getattr(error, "exception_details", None) or {path: error}
        cause = next(iter(causes.values()))
        reason = getattr(cause, "strerror", None) or getattr(cause, "message", None) or str(cause)
        raise OSError(getattr(cause, "errno", None) or errno.EIO, reason.rstrip(".")) from None
