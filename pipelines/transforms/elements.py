"""What flows between the steps of the graph, and how it is encoded."""

from __future__ import annotations

import apache_beam as beam
import msgspec

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Reading
from allocator.formats.logs import Chunk
from allocator.policies.estimation import Estimate
from allocator.reporting.entries import Refusals
from allocator.requests.blocks import Block
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoded
from allocator.sequencing.stages import Sample
from allocator.sequencing.steps import Step
from allocator.state.packing import Parts
from pipelines.transforms.coders import PackedCoder
from pipelines.transforms.order import Span


class InputChunk(msgspec.Struct, frozen=True):
    """The graph's input. Feeds with a span are put in order; those without are taken as they arrive.

    `resume` restores pools from their snapshots, before the chunk. `checkpoint` makes every pool give a
    snapshot after it. `number` labels the chunk's dead letters.
    """

    chunk: Chunk | None = None
    span: Span | None = None
    number: int = 0
    resume: dict[str, bytes] = {}
    checkpoint: bool = False
    decoded: Decoded | None = None  # in the chunk's place, from a reader that has cores to spare


class PoolBlock(msgspec.Struct, frozen=True):
    """One pool's part of a feed."""

    block: Block | None
    span: Span | None
    number: int
    resume: bytes | None
    checkpoint: bool


class Instructions(msgspec.Struct, frozen=True, tag=True):
    """From a pool's sequencer to its decider, numbered from 0."""

    number: int
    estimates: int  # how many of the pool's estimates must have arrived first
    steps: list[Step] = []
    checkpoint: Parts | None = None  # the sequencer's half of a snapshot
    resume: Parts | None = None  # the decider's half of one, made when `estimates` had arrived


class DeciderInput(msgspec.Struct, frozen=True):
    """The decider's input: one of the two."""

    instructions: Instructions | None = None
    estimate: Estimate | None = None


class StageSample(msgspec.Struct, frozen=True):
    """A sample, with the event time in microseconds that it had before it was put in its stage's window."""

    sample: Sample
    timestamp: int


for _kind in (
    InputChunk,
    PoolBlock,
    DeciderInput,
    Sample,
    StageSample,
    Estimate,
    AssignmentBlock,
    Reading,
    Refusals,
    DeadLetter,
):
    beam.coders.registry.register_coder(_kind, PackedCoder)


def typed(elements: beam.PCollection, kind: object) -> beam.PCollection:
    """Name the type of a tagged output, which Beam cannot infer, so that it gets its coder."""
    elements.element_type = beam.typehints.native_type_compatibility.convert_to_beam_type(kind)
    return elements
