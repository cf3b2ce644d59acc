"""Run a long input as successive ordinary pipelines, each of which starts from the snapshots of the one before.

A local runner holds each PCollection whole in memory, and gives its results only when the pipeline ends. Cutting the
input into segments bounds the memory of a replay, and lets a stream answer while it runs.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from msgspec.structs import replace

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Reading
from allocator.policies.estimation import Estimate
from allocator.reporting.entries import Refusals
from allocator.state.packing import pack, unpack
from pipelines.jobs.beam_options import runs_locally
from pipelines.transforms.elements import InputChunk
from pipelines.transforms.graph import AllocateChunks, Outputs
from pipelines.transforms.order import Span

_SOURCE = "segment"


class SegmentResults(NamedTuple):
    """What one segment gave. Each list is in order within each pool, and the refusals are in the chunks' order."""

    snapshots: dict[str, bytes]
    assignments: list[AssignmentBlock]
    refusals: list[Refusals]
    estimates: list[Estimate]
    readings: list[Reading]


# These are the outputs that `collect_segment` brings back, each with its type and its sort key.
_COLLECTED: dict[str, tuple[type, Callable[[Any], Any]]] = {
    "assignments": (AssignmentBlock, attrgetter("pool", "seq")),
    "refusals": (Refusals, attrgetter("chunk", "pool")),
    "estimates": (Estimate, attrgetter("pool", "stage")),
    "readings": (Reading, attrgetter("pool", "seq", "clock")),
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
    with TemporaryDirectory(prefix="allocator-segment-") as folder:
        paths = _write_input(Path(folder), chunks, snapshots)
        # Left to choose, DirectRunner would download Prism.
        with beam.Pipeline("FnApiRunner" if runs_locally(options) else None, options) as pipeline:
            several_workers = options.view_as(DirectOptions).direct_num_workers != 1
            read = pipeline | beam.Create(paths, reshuffle=several_workers) | "Read" >> beam.Map(_read_chunk)
            outputs = read | "Allocate" >> allocate
            outputs.snapshots | "ReturnSnapshots" >> beam.ParDo(_WriteBundles(folder, "snapshots"))
            add_sinks(outputs)
        return dict(_read_bundles(folder, "snapshots", tuple[str, bytes]))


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


def _write_input(folder: Path, chunks: Iterable[InputChunk], snapshots: Mapping[str, bytes]) -> list[str]:
    """Write each chunk to a file, since `beam.Create` would copy it into the pipeline's definition several times."""
    paths: list[str] = []

    def write(chunk: InputChunk) -> None:
        position = len(paths)
        path = folder / f"input-{position}"
        path.write_bytes(pack(replace(chunk, span=Span(_SOURCE, position, position + 1))))
        paths.append(str(path))

    if snapshots:
        write(InputChunk(resume=dict(snapshots)))
    for chunk in chunks:
        write(chunk)
    write(InputChunk(checkpoint=True))
    return paths


def _read_chunk(path: str) -> InputChunk:
    return unpack(Path(path).read_bytes(), InputChunk)


class _WriteBundles(beam.DoFn):
    """Write each bundle's elements to a file, which is how a worker in any process hands them back."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = folder, name

    def start_bundle(self) -> None:
        self._elements: list[object] = []

    def process(self, element: Any) -> None:
        self._elements.append(element)

    def finish_bundle(self) -> None:
        if self._elements:
            Path(self._folder, f"{self._name}-{uuid.uuid4().hex}").write_bytes(pack(self._elements))
        self._elements = []


def _read_bundles(folder: str, name: str, kind: Any) -> list[Any]:
    return [element for path in Path(folder).glob(f"{name}-*") for element in unpack(path.read_bytes(), list[kind])]
