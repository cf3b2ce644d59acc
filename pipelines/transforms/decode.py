"""From feeds to one piece for each pool."""

from collections.abc import Iterator, Mapping

import apache_beam as beam

from allocator.contracts.pool import Pool
from allocator.formats.logs import decode_chunk
from allocator.reporting.entries import Refusals
from allocator.requests.blocks import Block
from allocator.requests.decoding import Decoded, Decoder
from pipelines.transforms import counters
from pipelines.transforms.elements import InputChunk, PoolBlock

REFUSALS = "refusals"


class Decode(beam.DoFn):
    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._decoder = Decoder.for_pools(pools)

    def process(self, feed: InputChunk) -> Iterator:
        decoded = feed.decoded or self.decoded(feed)
        if decoded.dead_letters or decoded.warnings:
            counters.DEAD_LETTERS.inc(len(decoded.dead_letters))
            yield beam.TaggedOutput(REFUSALS, Refusals(feed.number, -1, decoded.dead_letters, decoded.warnings))
        yield from self.pieces(feed, {block.pool: block for block in decoded.blocks})

    def decoded(self, feed: InputChunk) -> Decoded:
        return Decoded([], []) if feed.chunk is None else decode_chunk(feed.chunk, self._decoder)

    def pieces(self, feed: InputChunk, blocks: Mapping[str, Block]) -> Iterator:
        # A pool must hear of a span that holds nothing for it, or it would wait for that span for ever.
        for pool in self._decoder.pools if feed.span or feed.checkpoint else {**feed.resume, **blocks}:
            yield pool, PoolBlock(blocks.get(pool), feed.span, feed.number, feed.resume.get(pool), feed.checkpoint)
