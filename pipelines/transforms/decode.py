"""Decode each chunk of the input into one block for each pool."""

from collections.abc import Iterator, Mapping

import apache_beam as beam

from allocator.contracts.pool import Pool
from allocator.formats.logs import decode_chunk
from allocator.reporting.entries import Diagnostics
from allocator.requests.blocks import Block
from allocator.requests.decoding import Decoded, Decoder
from pipelines.transforms import counters
from pipelines.transforms.elements import InputChunk, PoolBlock

# A Flink savepoint depends on these tags, so they keep their first names.
DIAGNOSTICS = "refusals"


class Decode(beam.DoFn):
    """Turn each `InputChunk` into `PoolBlock`s keyed by pool. Dead letters and warnings go to DIAGNOSTICS."""

    def __init__(self, pools: Mapping[str, Pool], weeks: Mapping[str, int] | None = None) -> None:
        self._decoder = Decoder.for_pools(pools, weeks)

    def process(self, element: InputChunk) -> Iterator:
        decoded = element.decoded or Decoded([], [])
        if element.chunk is not None:
            decoded = decode_chunk(element.chunk, self._decoder)
        if decoded.dead_letters or decoded.warnings:
            counters.DEAD_LETTERS.inc(len(decoded.dead_letters))
            yield beam.TaggedOutput(
                DIAGNOSTICS, Diagnostics(element.number, -1, decoded.dead_letters, decoded.warnings)
            )
        yield from self.pool_blocks(element, {block.pool: block for block in decoded.blocks})

    def pool_blocks(self, element: InputChunk, blocks: Mapping[str, Block]) -> Iterator:
        """Yield a keyed `PoolBlock` for each pool that this chunk concerns."""
        # A pool must hear of a span that holds nothing for it, or it would wait for that span for ever.
        for pool in self._decoder.pools if element.span or element.checkpoint else {**element.resume, **blocks}:
            yield (
                pool,
                PoolBlock(blocks.get(pool), element.span, element.number, element.resume.get(pool), element.checkpoint),
            )
