"""Store the names of channels and resources in one buffer, since a block may hold as many names as uses."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.kernels.compilation import Indices, inlined, kernel, wide
from allocator.kernels.words import same_text, text_code
from allocator.requests.texts import Texts

ABSENT = -1


class Names(msgspec.Struct, array_like=True, frozen=True):
    """A list of names, which blocks refer to by place."""

    texts: Texts

    @classmethod
    def of(cls, names: Iterable[str]) -> Names:
        return cls(Texts.of([name.encode() for name in names]))

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, place: int) -> str:
        return self.texts[place].decode()

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts.strings())

    def __add__(self, other: Names) -> Names:
        return Names(self.texts.followed_by(other.texts))

    def only(self, places: Indices) -> tuple[Indices, Names]:
        """Drop the names that no place refers to. Return the renumbered places and the names that are left."""
        if len(self) > 8 * len(places):
            used, new_places = np.unique(places, return_inverse=True)
            return new_places.astype(np.int32), self._take(used)
        is_used = np.zeros(len(self), np.bool_)
        is_used[places] = True
        return (np.cumsum(is_used, dtype=np.int32) - 1).take(places), self._take(np.flatnonzero(is_used))

    def _take(self, places: np.ndarray) -> Names:
        return Names(self.texts.take(places).compact())


class NameIndex(NamedTuple):
    """A hash table of distinct names, for kernels. With a secret salt, no input can make its names collide."""

    data: bytes
    slots: Indices  # Each row holds a name's place plus 1, and where it starts and stops in `data`.
    salt: int

    @classmethod
    def of(cls, names: Names) -> NameIndex:
        texts = names.texts
        index = cls(texts.data, np.zeros((2 << len(texts).bit_length(), 3), np.int32), secrets.randbits(62))
        _fill(index, 0, texts.start, texts.stop)
        return index

    def extended(self, count: int, names: Names) -> NameIndex:
        """Add names after the `count` that it has, which must leave half of the slots free. This index is used up."""
        index, texts = self._replace(data=self.data + names.texts.data), names.texts
        _fill(index, count, texts.start + len(self.data), texts.stop + len(self.data))
        return index

    def places(self, names: Names) -> Indices:
        """Return the place of each of these names in the index, or ABSENT."""
        places = np.empty(len(names), np.int32)
        _find_all(self, names.texts.data, names.texts.start, names.texts.stop, places)
        return places


@inlined
def place_of(index: NameIndex, data: bytes, start: int, stop: int) -> int:
    return index.slots[_slot(index, data, start, stop), 0] - 1


@inlined
def _slot(index: NameIndex, data: bytes, start: int, stop: int) -> int:
    """Return the slot that holds this name, or the empty one where it belongs."""
    slots, slot = index.slots, text_code(data, start, stop, index.salt)
    while True:
        slot = (slot + 1) & (len(slots) - 1)
        own_start, own_stop = wide(slots[slot, 1]), wide(slots[slot, 2])
        if not slots[slot, 0] or same_text(data, start, stop, index.data, own_start, own_stop):
            return slot


@kernel
def _fill(index: NameIndex, first: int, start: Indices, stop: Indices) -> None:
    for name in range(len(start)):
        slot = _slot(index, index.data, wide(start[name]), wide(stop[name]))
        index.slots[slot, 0], index.slots[slot, 1], index.slots[slot, 2] = first + name + 1, start[name], stop[name]


@kernel
def _find_all(index: NameIndex, data: bytes, start: Indices, stop: Indices, places: Indices) -> None:
    for name in range(len(places)):
        places[name] = place_of(index, data, wide(start[name]), wide(stop[name]))
