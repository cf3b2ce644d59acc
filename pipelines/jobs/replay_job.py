"""Replay logs through the Beam graph into a run folder, as `--engine beam` does."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from itertools import chain
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from msgspec.structs import replace

from allocator.formats.files import Files
from allocator.formats.logs import Progress, chunk_scale, decode_chunk, read_logs
from allocator.kernels.threads import mapped_ahead
from allocator.reporting import entries
from allocator.reporting.shards import Entry, ShardWriter
from allocator.requests.decoding import Decoder
from pipelines.embedded.replay_config import ReplayConfig
from pipelines.jobs.beam_options import runs_locally, runs_on_prism
from pipelines.jobs.runner_errors import explained_failures
from pipelines.jobs.segments import run_segment
from pipelines.transforms.elements import DeciderInput, InputChunk, typed
from pipelines.transforms.graph import AllocateChunks, Outputs
from pipelines.transforms.order import Span

CHUNKS_PER_SEGMENT = 64  # A longer segment spreads a pipeline's fixed cost, and takes more memory.
_MANY_OPTIONS = 100  # Requests with more have large samples, of which a pipeline holds copies, so a chunk counts twice.
_CHUNKS_AHEAD = 16  # Decoding further ahead keeps the other cores busy for longer, and takes more memory.
DEAD_LETTERS_PER_SEGMENT = 500_000  # Each is a Python object, so short bad lines take far more memory than their size.
_STEPS_PER_SEGMENT = 1 << 32  # Each pipeline numbers its steps from 0, so each segment gets a range of its own.


def replay_on_beam(config: ReplayConfig, progress: Progress, options: PipelineOptions) -> None:
    """Write the run's shards, by successive pipelines on a local runner or by one job on a cluster."""
    allocate = AllocateChunks(config.pools, explain=config.explain, prices=config.prices, weeks=config.weeks)
    if runs_locally(options) or runs_on_prism(options):
        _replay_in_segments(allocate, config, progress, options)
    else:
        _replay_in_one_job(allocate, config, options)


def _replay_in_segments(
    allocate: AllocateChunks, config: ReplayConfig, progress: Progress, options: PipelineOptions
) -> None:
    scale = chunk_scale(len(config.pools))
    numbered = enumerate(read_logs(config.logs, config.files, progress, scale))
    chunks: Iterator[InputChunk] = (InputChunk(chunk, number=number) for number, chunk in numbered)
    if options.view_as(DirectOptions).direct_num_workers == 1:
        # A lone worker leaves the other cores free, so they start on the next segment while this one is decided.
        decoder = Decoder.for_pools(config.pools, config.weeks)
        chunks = mapped_ahead(partial(_decode, decoder), chunks, _CHUNKS_AHEAD // scale)
    snapshots: dict[str, bytes] = {}
    # An empty log needs a pipeline too, for its pools' snapshots.
    for segment, first in enumerate(chain([next(chunks, InputChunk())], chunks)):
        add_sinks = partial(_write_outputs, config, first_step=segment * _STEPS_PER_SEGMENT)
        taken = _take_segment(chain([first], chunks), max(CHUNKS_PER_SEGMENT // scale, 1))
        snapshots = run_segment(allocate, taken, snapshots, options, add_sinks)
        gc.collect(1)  # The finished pipeline holds its pools' states in cycles, which would otherwise pile up.
    shard = ShardWriter(config.folder.unfinished, config.folder.files)
    for pool, snapshot in snapshots.items():
        shard.write(entries.snapshot_entry(pool, snapshot))
    shard.close()


def _take_segment(chunks: Iterator[InputChunk], most: int) -> Iterator[InputChunk]:
    """Yield the next chunks until they fill a segment, and leave the rest in the iterator."""
    count = dead_letters = 0
    for chunk in chunks:
        yield chunk
        blocks = chunk.decoded.blocks if chunk.decoded else ()
        count += 1 + any(len(block.requests.channel) > _MANY_OPTIONS * len(block.requests) for block in blocks)
        dead_letters += len(chunk.decoded.dead_letters) if chunk.decoded else 0
        if count >= most or dead_letters >= DEAD_LETTERS_PER_SEGMENT:
            return


def _decode(decoder: Decoder, raw: InputChunk) -> InputChunk:
    assert raw.chunk is not None
    decoded = decode_chunk(raw.chunk, decoder)
    if len(decoded.blocks) == 1:  # Splitting a chunk among pools has copied its columns already.
        # They are views of much larger buffers, which a whole segment would keep alive. A copy has only their size.
        (block,) = decoded.blocks
        decoded = decoded._replace(blocks=[replace(block, requests=deepcopy(block.requests))])
    return InputChunk(number=raw.number, decoded=decoded)


def _replay_in_one_job(allocate: AllocateChunks, config: ReplayConfig, options: PipelineOptions) -> None:
    with explained_failures(), beam.Pipeline(options=options) as pipeline:
        reading = beam.FlatMap(_read_chunks, config.files, chunk_scale(len(config.pools)))
        read = pipeline | beam.Create([list(config.logs)]) | "Read" >> reading
        spread = typed(read, InputChunk) | "Spread" >> beam.Reshuffle()  # This lets any worker decode.
        outputs = typed(spread, InputChunk) | "Allocate" >> allocate
        _write_outputs(config, outputs)
        outputs.snapshots | "WriteSnapshots" >> _write_shards(config, _snapshot_entry)


def _read_chunks(logs: Sequence[str], files: Any, scale: int) -> Iterator[InputChunk]:
    """Yield the logs' chunks in order, and then a checkpoint, which makes each pool give its final snapshot.

    `files` is a `Files`. Beam checks an argument against its annotation, and fails on that of a protocol.
    """
    number = 0
    for chunk in read_logs(logs, files, scale=scale):
        yield InputChunk(chunk, Span("logs", number, number + 1), number)
        number += 1
    yield InputChunk(None, Span("logs", number, number + 1), number, checkpoint=True)


def _write_outputs(config: ReplayConfig, outputs: Outputs, first_step: int = 0) -> None:
    """Attach the sinks for everything that the run folder needs, except the snapshots."""
    outputs.assignments | "WriteAssignments" >> _write_shards(config, entries.assignments_entry)
    outputs.measurements | "WriteReadings" >> _write_shards(config, entries.measurement_entry)
    outputs.diagnostics | "WriteRefusals" >> _write_shards(config, entries.diagnostics_entry)
    if config.bound:
        outputs.instructions | "WriteSteps" >> _write_shards(config, partial(_steps_entry, first_step))


def _snapshot_entry(snapshot: tuple[str, bytes]) -> Entry:
    return entries.snapshot_entry(*snapshot)


def _steps_entry(first_step: int, keyed: tuple[str, DeciderInput]) -> Entry:
    pool, instructions = keyed[0], keyed[1].instructions
    assert instructions is not None
    return entries.steps_entry(pool, first_step + instructions.number, instructions.steps)


def _write_shards(config: ReplayConfig, to_entry: Callable[[Any], Entry]) -> beam.PTransform:
    return beam.ParDo(_WriteShard(config.folder.unfinished, config.folder.files, to_entry))


class _WriteShard(beam.DoFn):
    """Write each bundle's elements as one shard of the unfinished run."""

    def __init__(self, folder: str, files: Files, to_entry: Callable[[Any], Entry]) -> None:
        self._folder, self._files, self._to_entry = folder, files, to_entry

    def start_bundle(self) -> None:
        self._shard = ShardWriter(self._folder, self._files)

    def process(self, element: Any) -> Iterable:
        self._shard.write(self._to_entry(element))
        return ()

    def finish_bundle(self) -> None:
        self._shard.close()
