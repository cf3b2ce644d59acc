"""What a replay writes as it goes, whichever engine runs it."""

from collections.abc import Sequence

import msgspec

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Reading
from allocator.reporting.shards import Entry
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.names import Names
from allocator.requests.texts import Texts
from allocator.sequencing.steps import SequencedBlock, Step
from allocator.state.packing import pack

ASSIGNMENTS, READINGS, STEPS, REFUSALS, SNAPSHOT = "assignments", "readings", "steps", "refusals", "snapshot"


class Refusals(msgspec.Struct, frozen=True):
    """The dead letters and warnings that one chunk gave: in decoding (`pool` is -1), or in the pool of that index."""

    chunk: int
    pool: int
    dead_letters: list[DeadLetter]
    warnings: Sequence[str] = ()


def assignments_entry(block: AssignmentBlock) -> Entry:
    return Entry(ASSIGNMENTS, block.pool, (block.seq,), block.to_json_lines())


def reading_entry(reading: Reading) -> Entry:
    return Entry(READINGS, reading.pool, (reading.seq, round(reading.clock)), pack(reading))


def refusals_entry(refusals: Refusals) -> Entry:
    return Entry(REFUSALS, "", (refusals.chunk, refusals.pool), pack(refusals))


def steps_entry(pool: str, number: int, steps: list[Step]) -> Entry:
    """The sequenced log, for the hindsight bound, which needs no ids or channels."""
    return Entry(
        STEPS, pool, (number,), pack([_anonymous(step) if isinstance(step, SequencedBlock) else step for step in steps])
    )


def snapshot_entry(pool: str, snapshot: bytes) -> Entry:
    return Entry(SNAPSHOT, pool, (), snapshot)


def _anonymous(batch: SequencedBlock) -> SequencedBlock:
    requests = batch.requests
    bare = msgspec.structs.replace(requests, ids=Texts.of([]), channel=requests.channel[:0], names=Names.of([]))
    return msgspec.structs.replace(batch, requests=bare)
