"""Decode on any worker, and tell a pool only of the spans that concern it.

A pool takes a partition's spans in order, so it must know that those it did not get held nothing for it. Telling
every pool of every span would cost pools × fetches. Here a step for each partition sees which pools each span holds,
and sends a pool one empty block that spans everything since its last.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import msgspec

from allocator.contracts.pool import Pool
from allocator.requests.blocks import Block
from allocator.state.packing import Parts, nested, pack, unpack, within
from pipelines.transforms.decode import DIAGNOSTICS, Decode
from pipelines.transforms.elements import InputChunk, PackedCoder, PoolBlock, typed
from pipelines.transforms.order import InOrder, Span
from pipelines.transforms.pool_state import JOURNAL, VERSION, PoolStates

_CONTENTS = "contents"


class Contents(msgspec.Struct, frozen=True):
    """Lists the pools that have records in a span."""

    span: Span
    pools: list[str]


beam.coders.registry.register_coder(Contents, PackedCoder)


class DecodeAnywhere(beam.PTransform):
    """Turns chunks with spans into each pool's blocks, and the dead letters of decoding."""

    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = pools

    def expand(self, chunks: beam.PCollection) -> tuple[beam.PCollection, beam.PCollection]:
        decoding = beam.ParDo(_DecodeSparsely(self._pools)).with_outputs(DIAGNOSTICS, _CONTENTS, main="main")
        decoded = typed(chunks | "Spread" >> beam.Reshuffle(), InputChunk) | "Decode" >> decoding
        gaps = typed(decoded[_CONTENTS], tuple[str, Contents]) | "FillGaps" >> beam.ParDo(_FillGaps())
        pool_blocks = (typed(decoded.main, tuple[str, PoolBlock]), typed(gaps, tuple[str, PoolBlock])) | beam.Flatten()
        return pool_blocks, decoded[DIAGNOSTICS]


class _DecodeSparsely(Decode):
    def pool_blocks(self, element: InputChunk, blocks: Mapping[str, Block]) -> Iterator:
        assert element.span is not None
        yield beam.TaggedOutput(_CONTENTS, (element.span.source, Contents(element.span, list(blocks))))
        for pool, block in blocks.items():
            yield pool, PoolBlock(block, element.span, element.number, None, False)


class Gaps:
    """Finds, in one source, the spans that held nothing for a pool and that the pool must now be told of."""

    def __init__(self) -> None:
        self._waiting = InOrder(Contents)
        self._told: dict[str, int] = {}  # Each pool has been told of the positions before this one.

    def push(self, contents: Contents) -> Iterator[tuple[str, Span]]:
        self._waiting.add(contents.span, contents)
        while due := self._waiting.pop(contents.span.source):
            source, start, stop = due[0].span
            for pool in due[0].pools:
                if (told := self._told.get(pool, 0)) < start:
                    yield pool, Span(source, told, start)
                self._told[pool] = stop

    def state(self) -> Parts:
        return nested("waiting", self._waiting.state()) | {"told": pack(self._told)}

    def load(self, parts: Parts) -> None:
        self._waiting.load(within("waiting", parts))
        self._told = unpack(parts["told"], dict[str, int])


class _FillGaps(beam.DoFn):
    def __init__(self) -> None:
        self._states = PoolStates[Gaps]()

    def process(
        self,
        element: tuple[str, Contents],
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        version: Any = beam.DoFn.StateParam(VERSION),
    ) -> Iterator:
        source, contents = element
        with self._states.open(source, journal, version, Gaps) as gaps:
            for pool, span in gaps.push(contents):
                yield pool, PoolBlock(None, span, 0, None, False)
