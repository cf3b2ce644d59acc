"""Record how pools' states differ from one checkpoint to the next, so that what stays the same is not written again."""

from collections.abc import Iterator, Mapping

import msgspec

from allocator.errors import InputError
from allocator.state.packing import Parts, pack, unpack
from allocator.state.pool_snapshot import PoolState, read_snapshot, write_snapshot
from allocator.state.snapshot import seal, unseal

_Changed = dict[str, bytes | None]  # A part that was removed is None.
_LENGTH_BYTES = 8


class _Entry(msgspec.Struct):
    """One checkpoint's changes, on top of the whole checkpoint whose checksum is `base`. This is a stored format."""

    base: bytes
    progress: bytes
    pools: dict[str, tuple[_Changed, _Changed]]  # These are of the sequencer and the decider.


def changes_entry(
    base: bytes, progress: bytes, before: Mapping[str, PoolState], now: Mapping[str, PoolState]
) -> list[bytes]:
    """Return the bytes to append for the pools in `now`."""
    pools = {
        name: (_changed(before[name].sequencer, state.sequencer), _changed(before[name].decider, state.decider))
        for name, state in now.items()
    }
    sealed = seal({"changes": pack(_Entry(base, progress, pools))})
    return [len(sealed).to_bytes(_LENGTH_BYTES, "little"), sealed]


def with_changes(
    base: bytes, progress: bytes, snapshots: dict[str, bytes], entries: bytes
) -> tuple[bytes, dict[str, bytes]]:
    """Return the progress and the snapshots after the entries. Those left from another `base` are ignored."""
    states: dict[str, PoolState] = {}
    for entry in _entries(entries):
        if entry.base == base:
            progress = entry.progress
            for name, (sequencer, decider) in entry.pools.items():
                state = states.get(name) or read_snapshot(snapshots[name])
                states[name] = PoolState(
                    state.pool, _applied(state.sequencer, sequencer), _applied(state.decider, decider)
                )
    return progress, snapshots | {name: write_snapshot(state) for name, state in states.items()}


def _entries(entries: bytes) -> Iterator[_Entry]:
    """Yield all but an entry that a crash tore. The rounds that it would have held are still recorded."""
    end = 0
    while True:
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(entries[end:start], "little")
        if not start < end <= len(entries):
            return
        try:
            parts = unseal(entries[start:end])
        except InputError:
            if end < len(entries):
                raise
            return
        yield unpack(parts["changes"], _Entry)


def _changed(before: Parts, now: Parts) -> _Changed:
    removed: _Changed = dict.fromkeys(before.keys() - now.keys())
    return removed | {name: part for name, part in now.items() if before.get(name) != part}


def _applied(parts: Parts, changed: _Changed) -> Parts:
    return {name: part for name, part in (parts | changed).items() if part is not None}
