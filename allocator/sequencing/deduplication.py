"""Detect repeated ids among a pool's most recent records, by keeping a 64-bit hash of each.

For each request, the probability that its id collides with a different recent one is 1 in 2 × 10¹³.
"""

import numpy as np

from allocator.kernels.compilation import Flags, Hashes, Indices, inlined, kernel, wide
from allocator.kernels.prefetch import prefetch
from allocator.requests.texts import Texts
from allocator.state.packing import Parts, require

WINDOW = 1_000_000
PAGE = 8_000  # One part of the state holds this many hashes. It must divide WINDOW.
_PREFETCH_DISTANCE = 8  # About this many ids are admitted in the time of one memory access.
_INITIAL_CAPACITY = 1_000
_MIX = np.uint64(0x9E3779B97F4A7C15)
_HALF, _BYTE, _ZERO = np.uint64(32), np.uint64(8), np.uint64(0)


class Deduplicator:
    """A ring buffer of hashes in order of arrival, with an open-addressing index that is rebuilt on loading."""

    def __init__(self, window: int | None = None) -> None:
        """Remember this many ids, which must be a multiple of PAGE, or by default WINDOW."""
        self._count, self._window = 0, window or WINDOW
        self._ring = np.zeros(0, np.uint64)
        self._index = np.zeros(1, np.int32)
        self._full_pages: dict[int, bytes] = {}

    def __len__(self) -> int:
        """Return how many ids have ever been remembered."""
        return self._count

    def admit(self, ids: Texts, *, again: bool = False) -> Flags:
        """Remember the ids in order, and flag those that were new. With `again`, a repeated one is remembered anew."""
        self._reserve(self._count + len(ids))
        fresh = np.empty(len(ids), np.bool_)
        self._count = _admit(hash_ids(ids), self._ring, self._index, self._count, again, fresh)
        return fresh

    def holds(self, one_id: Texts) -> bool:
        """Return whether a single id is among the recent ones, without remembering it."""
        return is_recent(one_id.data, int(one_id.start[0]), int(one_id.stop[0]), *self.tables)

    def number_of(self, one_id: Texts) -> int | None:
        """Return how many ids were remembered before this one, or None if it is not among the recent ones."""
        place = _place_of(hash_ids(one_id), *self.tables)
        return None if place < 0 else self._count - 1 - (self._count - 1 - place) % len(self._ring)

    @property
    def tables(self) -> tuple[Hashes, Indices]:
        """Return the ring and the index for `is_recent`. They are valid until the next `admit`."""
        return self._ring, self._index

    def state(self) -> Parts:
        """Return one part for each page of hashes. Full pages are cached as bytes, so saving again costs little."""
        first, last = max(self._count - self._window, 0) // PAGE, self._count // PAGE
        self._full_pages = {page: self._full_pages.get(page) or self._page(page) for page in range(first, last)}
        return {str(page): hashes for page, hashes in (self._full_pages | {last: self._page(last)}).items()}

    def load(self, parts: Parts) -> None:
        pages = sorted((int(page), np.frombuffer(hashes, np.uint64)) for page, hashes in parts.items())
        self._count = pages[-1][0] * PAGE + len(pages[-1][1])
        whole = range(max(self._count - self._window, 0) // PAGE, self._count // PAGE)
        sizes = [*((page, PAGE) for page in whole), (whole.stop, self._count % PAGE)]
        require(0 <= self._count < 2**53 and [(page, len(hashes)) for page, hashes in pages] == sizes, "recent ids")
        self._ring = np.zeros(min(self._count, self._window), np.uint64)
        for page, hashes in pages:
            self._ring[page * PAGE % self._window :][: len(hashes)] = hashes
        self._reindex()

    def _page(self, page: int) -> bytes:
        return self._ring[page * PAGE % self._window :][: min(PAGE, self._count - page * PAGE)].tobytes()

    def _reserve(self, count: int) -> None:
        """Grow the ring only as ids arrive, so that a thousand quiet pools stay small."""
        if len(self._ring) < min(count, self._window):
            ring = np.zeros(min(max(count, 4 * len(self._ring), _INITIAL_CAPACITY), self._window), np.uint64)
            ring[: len(self._ring)] = self._ring
            self._ring = ring
            self._reindex()

    def _reindex(self) -> None:
        self._index = np.zeros(1 << (4 * len(self._ring)).bit_length(), np.int32)  # A sparse index keeps probes short.
        _build_index(self._ring, self._count, self._index)


def hash_ids(ids: Texts) -> Hashes:
    hashes = np.empty(len(ids), np.uint64)
    _hash_all(ids.data, ids.start, ids.stop, hashes)
    return hashes


@kernel
def is_recent(data: bytes, start: int, stop: int, ring: Hashes, index: Indices) -> bool:
    """Return whether the id in data[start:stop] is in the ring."""
    return index[_find(hash_text(data, start, stop), ring, index)] != 0


@kernel
def _place_of(hashes: Hashes, ring: Hashes, index: Indices) -> int:
    return index[_find(hashes[0], ring, index)] - 1


@kernel
def _hash_all(data: bytes, start: Indices, stop: Indices, hashes: Hashes) -> None:
    for row in range(len(start)):
        hashes[row] = hash_text(data, wide(start[row]), wide(stop[row]))


@inlined
def hash_text(data: bytes, start: int, stop: int) -> np.uint64:
    """Hash an id or a value. Stored state holds these hashes, so this function must never change."""
    code = scramble(np.uint64(stop - start))
    for first in range(start, stop, 8):
        word = _ZERO
        for at in range(first, min(first + 8, stop)):
            word = word << _BYTE | np.uint64(data[np.uint64(at)])
        code = scramble(code ^ word)
    return code


@inlined
def scramble(code: np.uint64) -> np.uint64:
    """Mix the bits of a number. Stored state depends on this function too."""
    for _ in range(2):
        code = (code ^ code >> _HALF) * _MIX
    return code ^ code >> _HALF


@kernel
def _admit(hashes: Hashes, ring: Hashes, index: Indices, count: int, again: bool, fresh: Flags) -> int:
    """Add each new hash to the ring, evicting the oldest once it is full, and return the new count."""
    place = count % max(len(ring), 1)
    for row in range(len(hashes)):
        _prefetch_search(hashes, row, ring, index)
        if count >= len(ring):
            _prefetch_search(ring, place, ring, index)
        slot = _find(hashes[row], ring, index)
        fresh[row] = index[slot] == 0
        if fresh[row] or again:
            # The index points at an id's latest place, so an earlier place of the same id has no slot to empty.
            oldest = _find(ring[place], ring, index) if count >= len(ring) else slot
            if count >= len(ring) and index[oldest] == place + 1:
                _forget(oldest, ring, index)
                slot = _find(hashes[row], ring, index)
            ring[place], index[slot] = hashes[row], place + 1
            count, place = count + 1, place + 1 if place + 1 < len(ring) else 0
    return count


@kernel
def _build_index(ring: Hashes, count: int, index: Indices) -> None:
    for number in range(max(count - len(ring), 0), count):
        place = number % len(ring)
        _prefetch_search(ring, place, ring, index)
        index[_find(ring[place], ring, index)] = place + 1


@inlined
def _prefetch_search(hashes: Hashes, row: int, ring: Hashes, index: Indices) -> None:
    """Prefetch for the hashes that are searched for next: first their slots, then the ring entries in those."""
    if row + 2 * _PREFETCH_DISTANCE < len(hashes):
        mask = len(index) - 1
        prefetch(index, wide(hashes[row + 2 * _PREFETCH_DISTANCE]) & mask)
        slot = wide(hashes[row + _PREFETCH_DISTANCE]) & mask
        prefetch(ring, index[slot])
        prefetch(ring, index[(slot + 1) & mask])


@inlined
def _find(code: np.uint64, ring: Hashes, index: Indices) -> int:
    """Return the slot that points at this hash, or the empty slot where it belongs."""
    slot = wide(code) & (len(index) - 1)
    while index[slot] and ring[index[slot] - 1] != code:
        slot = (slot + 1) & (len(index) - 1)
    return slot


@inlined
def _forget(gap: int, ring: Hashes, index: Indices) -> None:
    """Empty a slot by backward-shift deletion, so that no later probe stops early at the gap."""
    mask = len(index) - 1
    slot = (gap + 1) & mask
    while index[slot]:
        home = wide(ring[index[slot] - 1]) & mask
        if (slot - home) & mask >= (slot - gap) & mask:
            index[gap], gap = index[slot], slot
        slot = (slot + 1) & mask
    index[gap] = 0
