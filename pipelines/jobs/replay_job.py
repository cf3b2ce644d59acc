"""`--engine beam`: logs through the graph into a run folder."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from msgspec.structs import replace

from allocator.formats.files import Files
from allocator.formats.logs import Progress, read_logs
from allocator.kernels.threads import mapped_ahead
from allocator.reporting import entries
from allocator.reporting.shards import Entry, ShardWriter
from pipelines.embedded.replay_config import ReplayConfig
from pipelines.jobs.beam_options import runs_locally
from pipelines.jobs.runner_errors import explained_failures
from pipelines.transforms.decode import Decode
from pipelines.transforms.elements import DeciderInput, InputChunk, typed
from pipelines.transforms.graph import AllocateChunks
from pipelines.transforms.order import Span
from pipelines.transforms.rounds import Rounds

FEEDS_PER_ROUND = 8  # more spread a round's fixed cost, and take more memory


def replay_on_beam(job: ReplayConfig, progress: Progress, options: PipelineOptions) -> None:
    if runs_locally(options):
        rounds = Rounds(options)
        _build(rounds.feeds, job)
        feeds = read_feeds(job.logs, job.files, progress)
        if rounds.in_process:  # its one worker leaves the other cores free
            decode = Decode(job.pools).decoded
            feeds = mapped_ahead(lambda feed: replace(feed, chunk=None, decoded=decode(feed)), feeds, FEEDS_PER_ROUND)
        with rounds:
            for first in feeds:
                rounds.run(chain([first], islice(feeds, FEEDS_PER_ROUND - 1)))
    else:
        with explained_failures(), beam.Pipeline(options=options) as pipeline:
            read = pipeline | beam.Create([list(job.logs)]) | "Read" >> beam.FlatMap(read_feeds, job.files)
            _build(
                typed(typed(read, InputChunk) | "Spread" >> beam.Reshuffle(), InputChunk), job
            )  # so that any worker decodes


def read_feeds(logs: Sequence[str], files: Files, progress: Progress = lambda _: None) -> Iterator[InputChunk]:
    """The logs' chunks in order, and then a checkpoint, which brings out each pool's final state."""
    number = 0
    for chunk in read_logs(logs, files, progress):
        yield InputChunk(chunk, Span("logs", number, number + 1), number)
        number += 1
    yield InputChunk(None, Span("logs", number, number + 1), number, checkpoint=True)


def _build(feeds: beam.PCollection, job: ReplayConfig) -> None:
    outputs = feeds | "Allocate" >> AllocateChunks(job.pools, explain=job.explain, prices=job.prices)
    written: dict[str, tuple[beam.PCollection, Callable[[Any], Entry]]] = {
        "Assignments": (outputs.assignments, entries.assignments_entry),
        "Readings": (outputs.readings, entries.reading_entry),
        "Refusals": (outputs.refusals, entries.refusals_entry),
        "Snapshots": (outputs.snapshots, _snapshot_entry),
    }
    if job.bound:
        written["Steps"] = outputs.instructions, _steps_entry
    for name, (elements, to_entry) in written.items():
        elements | f"Write{name}" >> beam.ParDo(_WriteShard(job.folder.unfinished, job.folder.files, to_entry))


def _snapshot_entry(snapshot: tuple[str, bytes]) -> Entry:
    return entries.snapshot_entry(*snapshot)


def _steps_entry(keyed: tuple[str, DeciderInput]) -> Entry:
    pool, instructions = keyed[0], keyed[1].instructions
    assert instructions is not None
    return entries.steps_entry(pool, instructions.number, instructions.steps)


class _WriteShard(beam.DoFn):
    """A shard for each bundle."""

    def __init__(self, folder: str, files: Files, to_entry: Callable[[Any], Entry]) -> None:
        self._folder, self._files, self._to_entry = folder, files, to_entry

    def start_bundle(self) -> None:
        self._shard = ShardWriter(self._folder, self._files)

    def process(self, element: Any) -> None:
        self._shard.write(self._to_entry(element))

    def finish_bundle(self) -> None:
        self._shard.close()
