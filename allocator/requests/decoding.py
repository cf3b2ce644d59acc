"""From a chunk of records to one block for each pool in it, and a dead letter for each bad record."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from allocator.contracts.pool import Pool
from allocator.errors import shown, suggestion
from allocator.kernels.compilation import Indices, Longs
from allocator.requests.blocks import Block, JsonChunk, Requests, Sources, with_own_names, with_rows_replaced
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.record import Record, check_record, parse_record, record_bytes
from allocator.requests.scanner import Scanned, scan
from allocator.requests.texts import Texts
from allocator.requests.times import BAD_TIME, NO_TIME, parse_time, parse_times

UNKNOWN = -1


class Decoded(NamedTuple):
    blocks: list[Block]
    dead_letters: list[DeadLetter]
    warnings: tuple[str, ...] = ()  # about a table's columns; each chunk of one log repeats them


class _Checked(NamedTuple):
    """The records that passed the checks one at a time."""

    rows: list[int]
    pools: list[int]
    times: list[int]
    records: list[Record]


class Decoder:
    """Of the contracts it needs only the pools' names, and their zones for times with no offset.

    `resources`, the names declared in any pool, tells which columns of a table are uses. Without it, all are.
    """

    def __init__(self, zones: Mapping[str, tzinfo], resources: Collection[str] | None = None) -> None:
        self.resources = resources
        self.pools, self.zones = list(zones), list(zones.values())
        self._index: dict[str | None, int] = {name: index for index, name in enumerate(zones)}
        if len(zones) == 1:
            self._index[None] = 0

    @classmethod
    def for_pools(cls, pools: Mapping[str, Pool]) -> Decoder:
        resources = dict.fromkeys(name for pool in pools.values() for name in pool.resources)
        return cls({name: pool.zone for name, pool in pools.items()}, resources)

    def decode(self, lines: JsonChunk) -> Decoded:
        scanned = scan(lines.records)
        pool, time = self._place(scanned)
        doubtful = np.flatnonzero(pool == UNKNOWN).tolist()
        checked, dead_letters = self._check(((row, lines.records[row]) for row in doubtful), lines.sources)
        requests = Requests(scanned.ids, time, scanned.options, scanned.channel, scanned.names)
        if checked.rows:
            pool[checked.rows] = checked.pools
            requests = with_rows_replaced(requests, checked.rows, Requests.of(checked.records, checked.times))
        controls = {row: r.control for row, r in zip(checked.rows, checked.records, strict=True) if r.control}
        return Decoded(self.by_pool(Block("", requests, controls, lines.sources, lines.records), pool), dead_letters)

    def decode_objects(self, records: Sequence[object], sources: Sources) -> Decoded:
        """Dicts, Requests or JSON texts, one at a time: the plain way, to which tests hold the fast ones."""
        checked, dead_letters = self._check(enumerate(records), sources)
        controls = {row: record.control for row, record in enumerate(checked.records) if record.control}
        kept = sources.take(np.array(checked.rows, np.int64))
        block = Block("", Requests.of(checked.records, checked.times), controls, kept, None)
        return Decoded(self.by_pool(block, np.array(checked.pools, np.int32)), dead_letters)

    def pool_index(self, name: str | None) -> int:
        if name in self._index:
            return self._index[name]
        if name is None:
            raise BadRecord("bad_field", "pool: missing; with several pools, each record must name its own")
        hint = suggestion(name, self.pools) or " Declare it in the contracts, or mend the record."
        raise BadRecord("unknown_pool", f"pool: there is no pool {shown(name)}.{hint}")

    def by_pool(self, mixed: Block, pool: Indices) -> list[Block]:
        """Split rows by the index of their pool, leaving out those whose pool is UNKNOWN."""
        if len(pool) and pool[0] != UNKNOWN and (pool == pool[0]).all():
            return [Block(self.pools[pool[0]], mixed.requests, mixed.controls, mixed.sources, mixed.raw)]
        order = np.argsort(pool, kind="stable")
        blocks = []
        for rows in np.split(order, np.flatnonzero(np.diff(pool[order])) + 1):
            if len(rows) and pool[rows[0]] != UNKNOWN:
                own = mixed.take(rows)
                raw: Texts | None = None if own.raw is None else own.raw.compact()
                name = self.pools[pool[rows[0]]]
                blocks.append(Block(name, with_own_names(own.requests), own.controls, own.sources, raw))
        return blocks

    def _place(self, scanned: Scanned) -> tuple[Indices, Longs]:
        """Each row's pool and time. The pool is UNKNOWN where the record needs a closer look."""
        named, place = np.unique(scanned.pool, return_inverse=True)
        indices = [self._index.get(scanned.names[code] if code >= 0 else None, UNKNOWN) for code in named.tolist()]
        pool = np.where(scanned.accepted, np.array(indices, np.int32)[place], np.int32(UNKNOWN))
        time = np.full(len(pool), NO_TIME)
        for index in set(indices) - {UNKNOWN}:
            rows = np.flatnonzero(pool == index)
            time[rows] = parse_times(scanned.times.take(rows), self.zones[index])
        pool[time == BAD_TIME] = UNKNOWN
        return pool, time

    def _check(self, records: Iterable[tuple[int, object]], sources: Sources) -> tuple[_Checked, list[DeadLetter]]:
        checked, dead_letters = _Checked([], [], [], []), []
        for row, given in records:
            given = given.encode(errors="surrogatepass") if isinstance(given, str) else given
            try:
                record = parse_record(given) if isinstance(given, bytes) else check_record(given)
                pool = self.pool_index(record.pool)
                time = NO_TIME if record.time is None else parse_time(record.time, self.zones[pool])
            except BadRecord as fault:
                raw = given if isinstance(given, bytes) else record_bytes(given)
                dead_letters.append(DeadLetter(fault.reason, fault.detail, sources[row], raw))
            else:
                checked.rows.append(row)
                checked.pools.append(pool)
                checked.times.append(time)
                checked.records.append(record)
        return checked, dead_letters
