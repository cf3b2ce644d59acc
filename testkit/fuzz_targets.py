"""Define the fuzzer's targets. A target may return or raise InputError; anything else is a finding."""

import gzip
import io
import json
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import pyarrow
import pyarrow.parquet

from allocator.analysis.checking.channels import ChannelAudit
from allocator.analysis.preparing.offers import estimate_offers, requests_from
from allocator.analysis.preparing.past_decisions import Columns, read_history
from allocator.analysis.preparing.verdict import judge
from allocator.api import Allocator
from allocator.contracts.loading import load_pools
from allocator.contracts.pool import pool_from, pool_table
from allocator.formats.detection import read_log
from allocator.formats.logs import Chunk, decode_chunk
from allocator.requests.blocks import JsonChunk
from allocator.requests.decoding import Decoder
from allocator.state.packing import pack, unpack
from testkit import edited_snapshots

DECODER = Decoder({"p": ZoneInfo("America/New_York")}, ["a", "b", "on_time"])
OPTIONS = [{"channel": "a", "revenue": -4.25, "uses": {"a": 1, "on_time": 0.93}}, {"channel": "é", "revenue": 1e3}]
RECORDS: list[dict[str, Any]] = [
    {"id": "r1", "pool": "p", "time": "2026-03-08T14:05:00Z", "options": OPTIONS, "amend": None, "adjust": None},
    {"id": "r2", "time": "1772978700", "options": []},
    {"id": "a1", "amend": {"a": {"cap": 25}}},
    {"id": "c1", "adjust": {"revenue": 4.25, "uses": {"a": -1}}},
]
WIDE = 'March\nid,pool,time,channel,revenue,a,On Time,note\n1,p,2026-03-08,a,"1,234.5",1,93%,"x ""y"""\n1,p,,é,2,,,\n'
LONG = "id;time;channel;revenue;resource;amount\r\n1;1772978700;a;-4,2;a;1\r\n1;;a;-4,2;on_time;0,93\r\n2;;;;;\r\n"
TOML = """[pools.p]
requests = 1000
must_assign = true
policy = "greedy"
start = 2026-03-01
end = 2026-03-31T12:00:00Z
period = "day"
timezone = "America/New_York"
profile = [1, 2, 3, 4, 5, 6, 7]
[pools.p.resources]
a = { floor = "7%", cap = "20,000", penalty = 1.5, start = 2026-03-02, daily_cap = 10, pacing = "even" }
limited = { limits = [{ period = "week", anchor = 2026-03-04, floor = 5, penalty = 1 }, { cap = "9%" }] }
"""
SHEET = 'March\nResource,floor,cap,end,pacing,note\na,"7,000",20000.5,2026-03-20,even,x\nb,7 %,,,,\nTotal,1,,,,\n'
CONTINENTAL = "resource;floor;max_use;start\r\ncafé;7.000;1,5;02.03.2026 9:05\r\nb;7,5 %;;8 Mar 2026\r\n"
CARD = (
    "channel,if zone,if kg,if weekday,if hour,cost,uses kg,notes\nroad,1|2|é,<=2,,>=9,$6.10,kg,x\n"
    "road,not 3,>2 <=30,not sat|sun,,4.10 + 0.35 * kg,kg - 1,\nair,,,,,9 - hour,93%,\n"
)
EXPORT = (
    "March\nRef,Due,Done,Zone,Carrier,Kg,Freight,Insured\n"
    'a,2026-03-02,2026-03-02 14:05,café,air,1.5,"$1,200.50",yes\nb,8 Mar 2026,1772978700,Café,air,2,(4),0.5\n'
    "c,20260303,2026/3/4,café,air,1,20,no\nd,2026-03-04,2026-03-04,café,sea,10,2.5,93 %\nTotal,,,,,14.5,,\n"
)
COLUMNS = Columns("carrier", "freight", True, ["zone"], "kg", ["insured"], "ref", "due", ["done", "due"])


class Target(NamedTuple):
    """A function to fuzz, and the valid inputs that the fuzzer starts from."""

    run: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]


def read_any_log(data: bytes) -> None:
    """Decode a log, check its blocks, and compare the scanner's dead letters with those of `parse_record`."""
    for chunk in read_log(io.BytesIO(data), "log"):
        decoded = decode_chunk(unpack(pack(chunk), Chunk), DECODER)
        for letter in decoded.dead_letters:
            json.loads(letter.to_json())
        for block in decoded.blocks:
            options = block.requests.options
            assert (options.amount > 0).all() and (abs(options.revenue) <= 1e100).all()
            assert all(block.requests.ids.strings()) and len(options.revenue) == options.first_option[-1]
            assert all(block.requests.names[code] for code in (*block.requests.channel, *options.resource))
        if isinstance(chunk, JsonChunk):
            records = [chunk.records[row] for row in range(len(chunk.records))]
            assert decoded.dead_letters == DECODER.decode_objects(records, chunk.sources).dead_letters


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def load_contracts(toml: bytes, sheet: bytes = SHEET.encode()) -> None:
    folder = Path(_folder().name)
    (folder / "pools.toml").write_bytes(toml)
    (folder / "sheet.csv").write_bytes(sheet)
    for name, pool in load_pools(folder / "pools.toml").items():
        assert pool_from(name, json.loads(json.dumps(pool_table(pool)))) == pool


def match_with_card(card: bytes) -> None:
    """Load a table of channels, look for its dead rows, and match a few requests with it."""
    load_contracts(_WITH_CARD, card)
    pool = load_pools(Path(_folder().name, "pools.toml"))["p"]
    ChannelAudit(pool).notes()
    attributes = [{"zone": 2, "kg": 3.2}, {"zone": "é", "kg": "1e9"}, {"kg": "heavy"}, {}]
    log = [{"id": number, "time": 1772978700, "attributes": each} for number, each in enumerate(attributes)]
    result = Allocator(pool, explain=True).decide_many(log)
    assert len(result) + len(result.dead_letters) == len(log)


def prepare_log(export: bytes) -> None:
    (path := Path(_folder().name, "export.csv")).write_bytes(export)
    history = read_history(str(path), COLUMNS)
    judge(history, offers := estimate_offers(history.decisions, COLUMNS.resources), COLUMNS)
    for request in requests_from(history.decisions, offers):
        assert request["id"] and request["options"]
        json.dumps(request, allow_nan=False, ensure_ascii=False).encode()


def _parquet_seeds() -> list[bytes]:
    flat = {"id": ["1", "1", "2"], "time": pyarrow.array([1772978700] * 3, "timestamp[s]"), "channel": ["a", "b", None]}
    tables = [
        pyarrow.Table.from_pylist(RECORDS),
        pyarrow.table(flat | {"revenue": [1.5, 2, None], "a": [1, None, 0]}),
        pyarrow.table(flat | {"revenue": ["1.5", "2", ""], "resource": ["a", "b", None], "amount": [1, 2, None]}),
    ]
    seeds = []
    for table in tables:
        for store_schema in (False, True):
            pyarrow.parquet.write_table(table, file := io.BytesIO(), compression="none", store_schema=store_schema)
            seeds.append(file.getvalue())
    return seeds


def _saved(*texts: str) -> list[bytes]:
    return [text.encode(encoding) for text in texts for encoding in ("utf-8", "utf-16", "cp1252")]


def _also_zipped(seeds: list[bytes]) -> list[bytes]:
    return [*seeds, gzip.compress(seeds[0], mtime=0)]


_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
_ARRAYS = json.dumps(RECORDS), json.dumps(RECORDS, indent=1)
_WITH_SHEET = b'[pools.p]\nend = 2026-03-31\nresources = "sheet.csv"\n'
_WITH_CARD = b'[pools.p]\nrequests = 9\nchannels = "sheet.csv"\nresources = { road = { cap = 2 }, kg = {} }\n'

TARGETS = {
    "json": Target(read_any_log, lambda: _also_zipped(_saved(_LINES, *_ARRAYS))),
    "csv": Target(read_any_log, lambda: _also_zipped(_saved(WIDE, LONG))),
    "parquet": Target(read_any_log, lambda: _also_zipped(_parquet_seeds())),
    "pools": Target(load_contracts, lambda: [*_saved(TOML), _WITH_SHEET]),
    "resources": Target(lambda sheet: load_contracts(_WITH_SHEET, sheet), lambda: _saved(SHEET, CONTINENTAL)),
    "channels": Target(match_with_card, lambda: _saved(CARD)),
    "export": Target(prepare_log, lambda: _also_zipped(_saved(EXPORT))),
    "restore": Target(edited_snapshots.restore_edited, edited_snapshots.seeds),
}
