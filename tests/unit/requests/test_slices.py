import subprocess
import sys
from functools import partial
from itertools import count

import pyarrow
import pytest

from allocator import Allocator, AllocatorError, Pool
from allocator.engine import Engine
from allocator.requests import tables
from allocator.requests.layout import nonzero_cells
from testkit.generators import campaigns, carriers


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("slice_bytes", [1, 3000])
def test_a_table_in_slices_gives_what_it_gives_whole(nested, slice_bytes, monkeypatch, caplog):
    market = carriers(150, 1)
    records = list(market.records())
    records[70]["options"][0]["revenue"] = float("nan")
    records[90]["id"] = records[3]["id"]
    records[110]["options"] *= 30
    rows = [{"id": r["id"], "note": 1, **option, **option["uses"]} for r in records for option in r["options"]]
    names = ["id", "channel", "revenue", "note", *market.pool.resources]
    table = (
        pyarrow.Table.from_pylist(records) if nested else pyarrow.table({n: [r.get(n) for r in rows] for n in names})
    )
    whole, warnings = Allocator(market.pool).decide_many(table), caplog.messages
    caplog.clear()
    monkeypatch.setattr(tables, "SLICE_BYTES", slice_bytes)
    sliced = Allocator(market.pool).decide_many(table)
    assert (sliced, sliced.dead_letters, caplog.messages) == (whole, whole.dead_letters, warnings)
    assert [letter.reason for letter in whole.dead_letters] == ["bad_field", "duplicate"]


def test_a_large_dictionary_is_read_anew_when_it_or_the_contracts_change():
    market = campaigns(3000, 1, count=1200).with_pool(policy="greedy")
    (table,) = market.tables()
    column = table["resource"].chunk(0)
    renamed = pyarrow.DictionaryArray.from_arrays(column.indices, ["late", *column.dictionary.to_pylist()[1:]])
    parts = [table[:5000], *(table.set_column(3, "resource", renamed)[at : at + 6000] for at in (5000, 11_000))]
    amendment = [{"id": "a", "amend": {"late": {"cap": 9}}}]
    by_dictionary, by_text = Allocator(market.pool), Allocator(market.pool)
    for part in (*parts[:2], amendment, parts[2]):
        plain = part if part is amendment else pyarrow.Table.from_pylist(part.to_pylist())
        assert by_dictionary.decide_many(part) == by_text.decide_many(plain)
    assert by_dictionary.status() == by_text.status()
    assert by_text.status()["options_passed_over"] > 0
    assert by_text.status()["resources"]["late"]["used"] > 0


@pytest.mark.parametrize("kind", [pyarrow.float64(), pyarrow.float32(), pyarrow.int8(), pyarrow.string()])
@pytest.mark.parametrize("start", [0, 1, 7, 8, 11])
def test_a_resource_column_is_read_from_any_offset(kind, start):
    cells = [3, None, 0, 1, 2, None, None, 5, 0, 7, 1, None, 4]
    rows, amounts = nonzero_cells(pyarrow.array(cells).cast(kind)[start:], ".")
    assert list(zip(rows, amounts, strict=True)) == [(row, cell) for row, cell in enumerate(cells[start:]) if cell]


def test_a_table_that_fails_midway_leaves_an_allocator_that_can_go_on(monkeypatch):
    market = carriers(300, 1)
    allocator, records, decode = Allocator(market.pool), list(market.records()), tables.decode_table

    def decode_two_thirds(part, *rest):
        if part["id"][0].as_py() in {record["id"] for record in records[200:]}:
            raise MemoryError
        return decode(part, *rest)

    monkeypatch.setattr(tables, "SLICE_BYTES", 3000)
    monkeypatch.setattr(tables, "decode_table", decode_two_thirds)
    with pytest.raises(MemoryError):
        allocator.decide_many(pyarrow.Table.from_pylist(records))
    done = allocator.status()["requests"]
    rest = Allocator.restore(allocator.snapshot()).decide_many(records[done:])
    assert done >= 200 and rest == Allocator(market.pool).decide_many(records)[done:]


@pytest.mark.parametrize("part", ["sequence", "decide"])
def test_an_allocator_that_was_cut_short_decides_no_more_and_says_so(part, monkeypatch):
    market, whole, calls = carriers(300, 1), getattr(Engine, part), count(1)
    allocator, records = Allocator(market.pool), list(market.records())

    def interrupted(*arguments, **keywords):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return whole(*arguments, **keywords)

    allocator.decide(records[0])
    monkeypatch.setattr(tables, "SLICE_BYTES", 3000)
    monkeypatch.setattr(Engine, part, interrupted)
    with pytest.raises(KeyboardInterrupt):
        allocator.decide_many(pyarrow.Table.from_pylist(records[1:]))
    assert next(calls) == 4
    for call in (allocator.status, allocator.snapshot, partial(allocator.decide, records[-1])):
        with pytest.raises(AllocatorError, match="Restore it from a snapshot"):
            call()


def test_a_table_is_decided_after_the_main_thread_has_ended():
    program = """
import threading, pyarrow
from allocator import Allocator, Pool
from allocator.requests import tables
tables.SLICE_BYTES = 1
table = pyarrow.table({"id": list("abcde"), "channel": ["x"] * 5, "revenue": [1.0] * 5})
allocator = Allocator(Pool("p", {"x": {}}, requests=5, policy="greedy"))
threading.Thread(target=lambda: (threading.main_thread().join(), print(len(allocator.decide_many(table))))).start()
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "5\n"


def test_chunks_whose_dictionaries_hold_nulls_are_read():
    chunks = [pyarrow.array(cells).dictionary_encode(null_encoding="encode") for cells in ([1.0, None], [2.0, None])]
    columns = {"id": list("abcd"), "channel": ["x"] * 4, "revenue": [1.0] * 4, "x": pyarrow.chunked_array(chunks)}
    allocator = Allocator(Pool("p", {"x": {}}, requests=4, policy="greedy"))
    assert len(allocator.decide_many(pyarrow.table(columns))) == 4
    assert allocator.status()["resources"]["x"]["used"] == 3
