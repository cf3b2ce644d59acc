"""The transform for users' own pipelines."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from allocator.contracts.pool import Pool
from allocator.engine import Prices
from allocator.policies.registry import make_policy
from allocator.reporting.entries import Diagnostics
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.objects import as_json
from allocator.requests.texts import Texts
from pipelines.transforms.elements import InputChunk, typed
from pipelines.transforms.graph import AllocateChunks
from pipelines.transforms.order import Span

CHUNK_BYTES = 4 << 20  # Larger chunks spread the fixed cost of an element, and take more memory.
_SOURCE = "records"


class Allocation(NamedTuple):
    assignments: beam.PCollection  # Its elements are blocks; `| beam.FlatMap(iter)` gives each Assignment.
    dead_letters: beam.PCollection
    estimates: beam.PCollection


class Allocate(beam.PTransform):
    """Decide a bounded or unbounded PCollection of records: dicts, Requests, or JSON as text or bytes.

    A PCollection has no order. Pairs of (position, record), with positions that count up from 0, are decided
    in that order, so the result can be repeated. Bare records are decided as they arrive, and so are those of
    `ReadFromKafka`, with or without its metadata. A bounded run fails if a position never comes.
    """

    def __init__(self, pools: Mapping[str, Pool], *, explain: bool = False, prices: Prices | None = None) -> None:
        self._allocate_chunks = AllocateChunks(pools, explain=explain, prices=prices)
        for pool in pools.values():
            make_policy(pool).check()

    def expand(self, records: beam.PCollection) -> Allocation:
        chunks = records | beam.WindowInto(GlobalWindows()) | "Gather" >> beam.ParDo(_Gather())
        outputs = typed(chunks, InputChunk) | self._allocate_chunks
        dead_letters = typed(outputs.diagnostics | beam.FlatMap(_dead_letters), DeadLetter)
        return Allocation(outputs.assignments, dead_letters, outputs.estimates)


def _dead_letters(diagnostics: Diagnostics) -> list[DeadLetter]:
    return diagnostics.dead_letters


class _Gather(beam.DoFn):
    """Join a bundle's records into chunks. Nothing is held past the bundle, so a lone record is decided at once."""

    def setup(self) -> None:
        self._arrived = 0

    def start_bundle(self) -> None:
        self._positioned: list[tuple[int, bytes]] = []
        self._bare: list[bytes] = []
        self._from_kafka: dict[str, dict[int, bytes]] = defaultdict(dict)
        self._size = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator:
        if hasattr(element, "offset"):
            raw = as_json(element.value or b"")
            self._from_kafka[f"{element.topic}[{element.partition}]"][element.offset] = raw
        else:
            label, record = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
            raw = as_json(b"" if record is None else record)
            if isinstance(label, int):
                self._positioned.append((label, raw))
            else:
                self._bare.append(raw)
        self._size += len(raw) + 1
        self._timestamp = timestamp
        if self._size >= CHUNK_BYTES:
            yield from self._chunks()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for chunk in self._chunks():
            yield GlobalWindows.windowed_value(chunk, self._timestamp)

    def _chunks(self) -> Iterator[InputChunk]:
        ordered = sorted(dict(self._positioned).items(), key=itemgetter(0))
        for _, consecutive in groupby(enumerate(ordered), lambda pair: pair[1][0] - pair[0]):
            positions, records = zip(*map(itemgetter(1), consecutive), strict=True)
            span = Span(_SOURCE, positions[0], positions[-1] + 1)
            yield InputChunk(JsonChunk(Texts.of(records), Sources.of(_SOURCE, positions)), span)
        for partition, by_offset in self._from_kafka.items():
            # An offset may be skipped for good, as by a transaction's marker, so none can be waited for.
            offsets = sorted(by_offset)
            yield InputChunk(
                JsonChunk(Texts.of([by_offset[offset] for offset in offsets]), Sources.of(partition, offsets))
            )
        if self._bare:
            numbers = range(self._arrived, self._arrived + len(self._bare))
            self._arrived = numbers.stop
            yield InputChunk(JsonChunk(Texts.of(self._bare), Sources.of(_SOURCE, numbers)))
        self.start_bundle()
