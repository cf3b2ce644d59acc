"""Store state as a list of entries that each hold only what changed, for stores where every write is costly."""

from collections.abc import Iterable

import msgspec
import numpy as np

from allocator.errors import InputError
from allocator.kernels.compilation import Hashes, Indices
from allocator.state.packing import Parts, pack, unpack
from allocator.state.snapshot import FORMAT

ENTRY_BYTES = 8 << 20  # Beam's runners limit the size of one stored value.
SLACK_BYTES = 64 << 10  # This keeps a small state from being rewritten every few entries.
_WORD = 8


class _Patch(msgspec.Struct, array_like=True):
    """A change to one part: the 8-byte words that differ in its first `kept` bytes, and all the bytes after those."""

    kept: int
    changed: Indices
    words: Hashes
    rest: bytes


class _JournalEntry(msgspec.Struct):
    """The parts that changed. Each is given whole, as a patch, or as None if it was removed."""

    format: int
    changes: dict[str, bytes | _Patch | None]


class Journal:
    """Track the parts that were last recorded. Replaying every entry since the last restart rebuilds them."""

    def __init__(self, entries: Iterable[bytes] = ()) -> None:
        self.parts: Parts = {}
        self._written = 0
        for entry in entries:
            self._written += len(entry)
            self._apply(unpack(entry, _JournalEntry))

    def record(self, parts: Parts) -> tuple[bool, list[bytes]]:
        """Return whether the earlier entries are to be dropped, and the entries to append.

        The journal restarts once its entries are twice the size of the state, so writes stay proportional to changes.
        """
        restart = self._written > 2 * sum(map(len, parts.values())) + SLACK_BYTES
        before, self.parts = ({} if restart else self.parts), parts
        groups: list[dict[str, bytes | _Patch | None]] = [dict.fromkeys(before.keys() - parts.keys())]
        size = 0
        for name, part in parts.items():
            if (old := before.get(name)) != part:
                if size > ENTRY_BYTES:
                    groups.append({})
                    size = 0
                groups[-1][name] = _smallest_change(old, part)
                size += len(part)
        entries = [pack(_JournalEntry(FORMAT, group)) for group in groups if group]
        self._written = sum(map(len, entries)) + (0 if restart else self._written)
        return restart, entries

    def _apply(self, entry: _JournalEntry) -> None:
        if entry.format > FORMAT:
            raise InputError(f"the state has format {entry.format}. Upgrade to the release that wrote it.")
        for name, change in entry.changes.items():
            if change is None:
                del self.parts[name]
            elif isinstance(change, bytes):
                self.parts[name] = change
            else:
                words = _words(self.parts[name], change.kept).copy()
                words[change.changed] = change.words
                self.parts[name] = words.tobytes() + change.rest


def _words(part: bytes, length: int) -> Hashes:
    return np.frombuffer(part, np.uint64, length // _WORD)


def _smallest_change(old: bytes | None, new: bytes) -> bytes | _Patch:
    """Return a patch from the old part to the new one, or the new part itself if a patch would save little."""
    kept = min(len(old or b""), len(new)) // _WORD * _WORD
    if old is None or kept < 512:
        return new
    words = _words(new, kept)
    changed = np.flatnonzero(words != _words(old, kept)).astype(np.int32)
    return _Patch(kept, changed, words[changed], new[kept:]) if 2 * len(changed) < len(words) else new
