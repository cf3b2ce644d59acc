"""Write and read the snapshot of a whole pool: its contracts, its sequencer and its decider."""

from typing import NamedTuple

import msgspec

from allocator.contracts.pool import Pool, pool_from, pool_table
from allocator.errors import InputError
from allocator.state.packing import Parts, nested, require, within
from allocator.state.snapshot import loading, seal, unseal


class PoolState(NamedTuple):
    pool: Pool
    sequencer: Parts
    decider: Parts


def write_snapshot(state: PoolState) -> bytes:
    contracts = msgspec.json.encode((state.pool.name, pool_table(state.pool)))
    return seal({"pool": contracts} | nested("sequencer", state.sequencer) | nested("decider", state.decider))


def read_snapshot(snapshot: bytes) -> PoolState:
    if not isinstance(snapshot, bytes | bytearray | memoryview):
        raise InputError(f"expected a snapshot's bytes, got a {type(snapshot).__name__}. For a file, read it first.")
    parts = unseal(bytes(snapshot))
    if "pool" not in parts:
        raise InputError("not the snapshot of a pool. Pass the bytes that `snapshot()` gave.")
    with loading():
        name, table = msgspec.json.decode(parts["pool"], type=tuple[str, dict])
        # The sequencer numbers the resources, and the decider's kernels index by those numbers.
        require(parts["sequencer/amendments"] == parts["decider/amendments"], "amendments")
    return PoolState(pool_from(name, table), within("sequencer", parts), within("decider", parts))
