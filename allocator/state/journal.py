"""Store state as a list of entries that each hold only what changed, for stores where every write is costly."""

from collections.abc import Iterable

import msgspec
import numpy as np

from allocator.errors import InputError
from allocator.kernels.compilation import Hashes, Indices, Longs
from allocator.state.packing import LiveParts, Parts, pack, unpack
from allocator.state.snapshot import FORMAT

ENTRY_BYTES = 8 << 20  # Beam's runners limit the size of one stored value.
SLACK_BYTES = 64 << 10  # This keeps a small state from being rewritten every few entries.
MOST_ENTRIES = 20_000  # More would save rewriting a large state, and make it slower to load.
_WORD = 8
# Rows are picked out of a column only if it has this many times more. Copying it all is faster otherwise.
_FEW_ROWS = 8


class _Patch(msgspec.Struct, array_like=True):
    """A change to one part: the 8-byte words that differ in its first `kept` bytes, and all the bytes after those."""

    kept: int
    changed: Indices
    words: Hashes
    rest: bytes

    @property
    def size(self) -> int:
        return self.changed.nbytes + self.words.nbytes + len(self.rest)


class _JournalEntry(msgspec.Struct):
    """The parts that changed. Each is given whole, as a patch, or as None if it was removed."""

    format: int
    changes: dict[str, bytes | _Patch | None]


class Journal:
    """Track the parts that were last recorded. Replaying every entry since the last restart rebuilds them."""

    def __init__(self, entries: Iterable[bytes] = ()) -> None:
        self._parts: dict[str, bytes | bytearray] = {}  # A part becomes a bytearray when it is patched in place.
        self._written = self._entries = 0
        for entry in entries:
            self._written, self._entries = self._written + len(entry), self._entries + 1
            self._apply(unpack(entry, _JournalEntry))

    @property
    def parts(self) -> Parts:
        return {name: bytes(part) for name, part in self._parts.items()}

    def record(self, parts: LiveParts, rows: Longs | None = None) -> tuple[bool, list[bytes]]:
        """Return whether the earlier entries are to be dropped, and the entries to append.

        With `rows`, which are sorted, the caller promises that no other row of any column has changed.
        The journal restarts once its entries are twice the size of the state, so writes stay proportional to changes.
        """
        whole = sum(len(part) if isinstance(part, bytes) else part.nbytes for part in parts.values())
        if restart := self._written > 2 * whole + SLACK_BYTES or self._entries > MOST_ENTRIES:
            self._parts, self._written, self._entries = {}, 0, 0
        before, self._parts = self._parts, {}
        groups: list[dict[str, bytes | _Patch | None]] = [dict.fromkeys(before.keys() - parts.keys())]
        size = 0
        for name, part in parts.items():
            self._parts[name], change = _updated(before.get(name), part, rows)
            if change is not None:
                if size > ENTRY_BYTES:
                    groups.append({})
                    size = 0
                groups[-1][name] = change
                size += len(change) if isinstance(change, bytes) else change.size
        entries = [pack(_JournalEntry(FORMAT, group)) for group in groups if group]
        self._written, self._entries = self._written + sum(map(len, entries)), self._entries + len(entries)
        return restart, entries

    def _apply(self, entry: _JournalEntry) -> None:
        if entry.format > FORMAT:
            raise InputError(f"the state has format {entry.format}. Upgrade to the release that wrote it.")
        for name, change in entry.changes.items():
            if change is None:
                del self._parts[name]
            elif isinstance(change, bytes):
                self._parts[name] = change
            else:
                part = self._parts[name] = _writable(self._parts[name])
                _words(part, change.kept)[change.changed] = change.words
                part[change.kept :] = change.rest


def _updated(
    old: bytes | bytearray | None, new: bytes | np.ndarray, rows: Longs | None
) -> tuple[bytes | bytearray, bytes | _Patch | None]:
    """Return the part as it is now, and its change if there is one. A patch of a few rows alters `old` in place."""
    if not isinstance(new, bytes):
        if rows is not None and old and len(old) == new.nbytes and _FEW_ROWS * len(rows) < len(new):
            rows = rows[: rows.searchsorted(len(new))]
            values = new[rows]
            if values.tobytes() == np.frombuffer(old, new.dtype)[rows].tobytes():
                return old, None
            if new.itemsize == _WORD:
                old, words = _writable(old), values.view(np.uint64)
                stored = _words(old, len(old))
                differ = stored[rows] != words
                stored[rows] = words
                return old, _Patch(len(old), rows[differ].astype(np.int32), words[differ], b"")
        new = new.tobytes()
    return new, None if old == new else _smallest_change(old, new)


def _writable(part: bytes | bytearray) -> bytearray:
    return part if isinstance(part, bytearray) else bytearray(part)


def _words(part: bytes | bytearray, length: int) -> Hashes:
    return np.frombuffer(part, np.uint64, length // _WORD)


def _smallest_change(old: bytes | bytearray | None, new: bytes) -> bytes | _Patch:
    """Return a patch from the old part to the new one, or the new part itself if a patch would save little."""
    kept = min(len(old or b""), len(new)) // _WORD * _WORD
    if old is None or kept < 512:
        return new
    words = _words(new, kept)
    changed = np.flatnonzero(words != _words(old, kept)).astype(np.int32)
    return _Patch(kept, changed, words[changed], new[kept:]) if 2 * len(changed) < len(words) else new
