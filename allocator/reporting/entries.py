"""Turn a replay's outputs into shard entries. Both engines write the same entries."""

from collections.abc import Sequence

import msgspec

from allocator.analysis.hindsight_log import reduced
from allocator.decision.assignments import AssignmentBlock
from allocator.decision.measurement import Measurement
from allocator.reporting.shards import Entry
from allocator.requests.dead_letters import DeadLetter
from allocator.sequencing.steps import Step
from allocator.state.packing import pack

ASSIGNMENTS, MEASUREMENTS, STEPS, DIAGNOSTICS, SNAPSHOT = (
    "assignments",
    "measurements",
    "steps",
    "diagnostics",
    "snapshot",
)


class Diagnostics(msgspec.Struct, frozen=True):
    """The dead letters and warnings from one chunk. `pool` is the index of their pool, or -1 if decoding gave them."""

    chunk: int
    pool: int
    dead_letters: list[DeadLetter]
    warnings: Sequence[str] = ()


def assignments_entry(block: AssignmentBlock) -> Entry:
    return Entry(ASSIGNMENTS, block.pool, (block.seq,), block.to_json_lines())


def measurement_entry(measurement: Measurement) -> Entry:
    return Entry(MEASUREMENTS, measurement.pool, (measurement.seq, round(measurement.clock)), pack(measurement))


def diagnostics_entry(diagnostics: Diagnostics) -> Entry:
    return Entry(DIAGNOSTICS, "", (diagnostics.chunk, diagnostics.pool), pack(diagnostics))


def steps_entry(pool: str, number: int, steps: list[Step], part: int = 0) -> Entry:
    """Return an entry with one block's steps, from which the hindsight bound is solved."""
    return Entry(STEPS, pool, (number, part), pack(reduced(steps)))


def snapshot_entry(pool: str, snapshot: bytes) -> Entry:
    return Entry(SNAPSHOT, pool, (), snapshot)
