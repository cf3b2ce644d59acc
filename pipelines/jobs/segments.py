"""Run a long input as successive ordinary pipelines, each of which starts from the snapshots of the one before.

A local runner holds each PCollection whole in memory, and gives its results only when the pipeline ends. Cutting the
input into segments bounds the memory of a replay, and lets a stream answer while it runs.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from itertools import chain
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from msgspec.structs import replace

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.measurement import Measurement
from allocator.errors import AllocatorError
from allocator.formats.writing import writing
from allocator.policies.estimation import Estimate
from allocator.reporting.entries import Diagnostics
from allocator.state.packing import pack, unpack
from pipelines.jobs.beam_options import runs_locally
from pipelines.jobs.runner_errors import explained_failures
from pipelines.transforms.coders import references_in_memory, references_to_files
from pipelines.transforms.elements import InputChunk
from pipelines.transforms.graph import AllocateChunks, Outputs
from pipelines.transforms.order import Span
from pipelines.transforms.pool_state import states_in_memory

_SOURCE = "segment"


class SegmentResults(NamedTuple):
    """What one segment gave. Each list is in order within each pool, and the diagnostics are in the chunks' order."""

    snapshots: dict[str, bytes]
    assignments: list[AssignmentBlock]
    diagnostics: list[Diagnostics]
    estimates: list[Estimate]
    measurements: list[Measurement]


# These are the outputs that `collect_segment` brings back, each with its type and its sort key.
_COLLECTED: dict[str, tuple[type, Callable[[Any], Any]]] = {
    "assignments": (AssignmentBlock, attrgetter("pool", "seq")),
    "diagnostics": (Diagnostics, attrgetter("chunk", "pool")),
    "estimates": (Estimate, attrgetter("pool", "stage")),
    "measurements": (Measurement, attrgetter("pool", "seq", "clock")),
}


def run_segment(
    allocate: AllocateChunks,
    chunks: Iterable[InputChunk],
    snapshots: Mapping[str, bytes],
    options: PipelineOptions,
    add_sinks: Callable[[Outputs], None],
) -> dict[str, bytes]:
    """Decide `chunks` in order in one pipeline on this machine, and return every pool's snapshot after them.

    A pool starts from its entry in `snapshots`, or afresh if it has none. `add_sinks` is called while the pipeline is
    built, to attach whatever writes its outputs. The chunks' `span`, `resume` and `checkpoint` are set here.
    """
    inputs = chain([InputChunk(resume=dict(snapshots))], chunks, [InputChunk(checkpoint=True)])
    direct = options.view_as(DirectOptions)
    in_process = runs_locally(options) and direct.direct_running_mode != "multi_processing"
    runner = "FnApiRunner" if runs_locally(options) else None  # Left to choose, DirectRunner would download Prism.
    with TemporaryDirectory(prefix="allocator-segment-") as folder:
        references = references_in_memory() if in_process else references_to_files(folder)
        # A worker in the calling thread raises its errors as they are. Those of any other come back as text.
        in_thread = in_process and direct.direct_running_mode == "in_memory"
        alone = in_thread and direct.direct_num_workers == 1 and not direct.direct_runner_bundle_repeat
        with (
            references,
            states_in_memory() if alone else nullcontext(),
            nullcontext() if in_thread else explained_failures(),
            beam.Pipeline(runner, options) as pipeline,
        ):
            outputs = _create(pipeline, inputs, spread=direct.direct_num_workers != 1) | "Allocate" >> allocate
            outputs.snapshots | "ReturnSnapshots" >> beam.ParDo(_WriteBundles(folder, "snapshots"))
            add_sinks(outputs)
        after = dict(_read_bundles(folder, "snapshots", tuple[str, bytes]))
    for pool in allocate.pools.keys() - after.keys():  # The next segment would silently start that pool afresh.
        raise AllocatorError(f"The pipeline ended before pool {pool} was finished. See the runner's logs.")
    return after


def collect_segment(
    allocate: AllocateChunks, chunks: Iterable[InputChunk], snapshots: Mapping[str, bytes], options: PipelineOptions
) -> SegmentResults:
    """Run a segment as `run_segment` does, and return its outputs with the snapshots."""
    with TemporaryDirectory(prefix="allocator-results-") as folder:

        def add_sinks(outputs: Outputs) -> None:
            for name in _COLLECTED:
                getattr(outputs, name) | f"Return{name.title()}" >> beam.ParDo(_WriteBundles(folder, name))

        return SegmentResults(
            run_segment(allocate, chunks, snapshots, options, add_sinks),
            **{name: sorted(_read_bundles(folder, name, kind), key=key) for name, (kind, key) in _COLLECTED.items()},
        )


def _create(pipeline: beam.Pipeline, chunks: Iterable[InputChunk], *, spread: bool) -> beam.PCollection:
    """Return the chunks as a PCollection, each with its place in their order.

    `beam.Create` gets only references, since a pipeline keeps its values until the garbage collector finds it.
    """
    coder = beam.coders.registry.get_coder(InputChunk)
    references = [
        coder.encode(replace(chunk, span=Span(_SOURCE, place, place + 1))) for place, chunk in enumerate(chunks)
    ]
    return pipeline | beam.Create(references, reshuffle=spread) | "Read" >> beam.Map(_read_chunk, coder)


def _read_chunk(reference: bytes, coder: beam.coders.Coder) -> InputChunk:
    return coder.decode(reference)


class _WriteBundles(beam.DoFn):
    """Write each bundle's elements to a file, which is how a worker in any process hands them back."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = folder, name

    def start_bundle(self) -> None:
        self._elements: list[object] = []

    def process(self, element: Any) -> Iterable:
        self._elements.append(element)
        return ()

    def finish_bundle(self) -> None:
        if self._elements:
            with writing(path := Path(self._folder, f"{self._name}-{uuid.uuid4().hex}")):
                path.write_bytes(pack(self._elements))
        self._elements = []


def _read_bundles(folder: str, name: str, kind: Any) -> list[Any]:
    return [element for path in Path(folder).glob(f"{name}-*") for element in unpack(path.read_bytes(), list[kind])]
