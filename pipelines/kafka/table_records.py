"""Turn the rows of a CSV or Parquet log into JSON records, with the decoder that a replay uses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec
import numpy as np

from allocator.contracts.pool import Pool
from allocator.formats.logs import Chunk, decode_chunk
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import Block
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from allocator.requests.record import Adjust, Amend, Cancel, Extend
from allocator.requests.times import NO_TIME


class Converted(NamedTuple):
    """`records` has the bad rows too, as they were written. `uses` are the resources that the good ones name."""

    records: list[bytes]
    bad: list[DeadLetter]
    uses: set[str]
    warnings: tuple[str, ...]


class _AnyPool(Decoder):
    """Learn the pools from the log. The first, with no name, has the records that name none."""

    def __init__(self, zone: tzinfo, pools: Collection[str], columns: Decoder) -> None:
        formats = dict(zip(columns.pools, columns.date_formats, strict=True))
        if len(formats) == 1:
            formats[""] = columns.date_formats[0]
        zones = dict.fromkeys(["", *formats, *pools], zone)
        super().__init__(zones, columns.resources, columns.attributes, formats)
        self.channel_needs = columns.channel_needs

    def pool_index(self, name: str | None) -> int:
        if (name or "") not in self._index:
            self._index[name] = len(self.pools)
            self.pools.append(name or "")
            self.zones.append(self.zones[0])
            self.date_formats.append(None)
        return self._index[name or ""]


class TableConverter:
    """Convert one chunk after another. `pools` tells which columns are uses and which are attributes.

    Without it, all beside a `channel` column are uses but those named `attributes.NAME`.
    """

    def __init__(self, pools: Mapping[str, Pool] | None) -> None:
        self._decoder = _AnyPool(UTC, (), Decoder({}) if pools is None else Decoder.for_pools(pools))

    def convert(self, chunk: Chunk) -> Converted:
        decoded = decode_chunk(chunk, self._decoder)
        elsewhere = decoded
        if any((block.requests.time != NO_TIME).any() for block in decoded.blocks):
            # A time that moves with the decoder's zone is a local one, and must stay so: the stream knows the zone.
            other = _AnyPool(timezone(timedelta(hours=-1)), self._decoder.pools, self._decoder)
            elsewhere = decode_chunk(chunk, other)
        by_line = {int(letter.source.rpartition(":")[2]): letter.raw for letter in decoded.dead_letters}
        times = {
            line: time
            for block in elsewhere.blocks
            for line, time in zip(block.sources.number.tolist(), block.requests.time.tolist(), strict=True)
        }
        uses: set[str] = set()
        for block in decoded.blocks:
            lines = block.sources.number.tolist()
            by_line.update(zip(lines, _records(block, np.array([times.get(line, 0) for line in lines])), strict=True))
            uses.update(block.requests.names[code] for code in np.unique(block.requests.options.resource).tolist())
        return Converted([by_line[line] for line in sorted(by_line)], decoded.dead_letters, uses, decoded.warnings)


def _records(block: Block, times_elsewhere: Longs) -> Iterator[bytes]:
    requests, names = block.requests, block.requests.names
    first_option, revenue, first_use, resource, amount = (column.tolist() for column in requests.options)
    uses = [(names[code], size) for code, size in zip(resource, amount, strict=True)]
    options = [
        {"channel": names[channel], "revenue": earned, "uses": dict(uses[low:high])}
        for channel, earned, (low, high) in zip(requests.channel.tolist(), revenue, pairwise(first_use), strict=True)
    ]
    times = np.datetime_as_string(requests.time.astype("datetime64[us]")).tolist()
    zones = np.where(requests.time == times_elsewhere, "Z", "").tolist()
    for row, record_id in enumerate(requests.ids.strings()):
        record: dict[str, Any] = {"id": record_id} | ({"pool": block.pool} if block.pool else {})
        if times[row] != "NaT":
            record["time"] = times[row].removesuffix(".000000") + zones[row]
        match block.controls.get(row):
            case Amend(changes, channels):
                if changes != "{}" or not channels:
                    record["amend"] = msgspec.Raw(changes)
                if channels:
                    record["channels"] = msgspec.Raw(channels)
            case Adjust(correction, corrected):
                record["adjust"] = {"revenue": correction, "uses": corrected}
            case Cancel(request):
                record["cancel"] = request
            case Extend(end):
                record["extend"] = end
            case None:
                unlisted = requests.unlisted is not None and requests.unlisted[row]
                attributes = b"" if requests.attributes is None else requests.attributes[row]
                if attributes or unlisted:
                    record["attributes"] = msgspec.Raw(attributes or b"{}")
                if requests.actual is not None and (actual := requests.actual[row]):
                    record["actual"] = actual.decode()
                if not unlisted:
                    record["options"] = options[first_option[row] : first_option[row + 1]]
        yield msgspec.json.encode(record)
