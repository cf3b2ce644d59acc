"""Store a run's unfinished output as entries, which workers write in any order and which are read back sorted."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO, NamedTuple

from allocator.formats.files import Files
from allocator.formats.lazy_sequence import Lazy
from allocator.formats.writing import writing
from allocator.state.packing import pack, unpack

_INDEX = ".index"
_MOST_OPEN_FILES = 64


class Entry(NamedTuple):
    """One item of output.

    Entries of one kind and pool are sorted by `order`, and one that a retry repeats counts once.
    """

    kind: str
    pool: str
    order: tuple[int, ...]
    data: bytes


_Index = list[tuple[str, str, tuple[int, ...], int, int]]


class ShardWriter:
    """Write entries to one shard. Readers see the shard only after `close` has written its index."""

    def __init__(self, folder: str, files: Files) -> None:
        self._path, self._files = f"{folder}/{uuid.uuid4().hex}", files
        self._file: BinaryIO | None = None
        self._index: _Index = []
        self._size = 0

    def write(self, entry: Entry) -> None:
        with writing(self._path):
            self._file = self._file or self._files.create(self._path)
            self._file.write(entry.data)
        self._index.append((entry.kind, entry.pool, entry.order, self._size, len(entry.data)))
        self._size += len(entry.data)

    def close(self) -> None:
        if not self._file:
            return
        with writing(self._path):
            self._file.close()
            with self._files.create(f"{self._path}.new") as file:
                file.write(pack(self._index))
            self._files.rename(f"{self._path}.new", self._path + _INDEX)


class Shards(ExitStack):
    """Read the entries of all the closed shards in a folder."""

    def __init__(self, folder: str, files: Files) -> None:
        super().__init__()
        self._files = files
        self._open: dict[str, BinaryIO] = {}
        self._places: dict[tuple[str, str], dict[tuple[int, ...], tuple[str, int, int]]] = defaultdict(dict)
        for name in files.names(folder):
            if name.endswith(_INDEX):
                with files.open(f"{folder}/{name}") as file:
                    for kind, pool, order, offset, size in unpack(file.read(), _Index):
                        self._places[kind, pool][order] = f"{folder}/{name.removesuffix(_INDEX)}", offset, size

    def orders(self, kind: str, pool: str = "") -> list[tuple[int, ...]]:
        return sorted(self._places[kind, pool])

    def size(self, kind: str, pool: str = "") -> int:
        return sum(size for *_, size in self._places[kind, pool].values())

    def read(self, kind: str, pool: str, order: tuple[int, ...]) -> bytes:
        path, offset, size = self._places[kind, pool][order]
        if path not in self._open:
            if len(self._open) == _MOST_OPEN_FILES:
                self._open.pop(next(iter(self._open))).close()
            self._open[path] = self.enter_context(self._files.open(path))
        self._open[path].seek(offset)
        return self._open[path].read(size)

    def entries(self, kind: str, pool: str = "") -> Sequence[bytes]:
        """Return the entries of one kind and pool in order. Each is read only when it is accessed."""
        return Lazy(partial(self.read, kind, pool), self.orders(kind, pool))
