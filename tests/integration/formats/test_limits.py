"""Input past each limit is refused by the command, under a cap of 1 GiB on its address space."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from tests.unit.formats.saving import parquet_bytes

# One process runs all cases, since starting takes longer than refusing.
REPLAY_EACH = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
from pipelines.cli import main

results = {}
for name, (log, pools, engine) in json.load(sys.stdin).items():
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as told:
        status = main(["replay", log, "--pools", pools, "--out", f"{sys.argv[1]}/{name}-run", "--engine", engine])
    results[name] = status, " ".join(told.getvalue().split())
print(json.dumps(results))
"""
POOLS = b"[pools.p]\nrequests = 1\nresources = { a = { cap = 5 } }\n"
GOOD = b'{"id": "good", "options": [{"channel": "a", "revenue": 1}]}\n'


def replay_each(folder, cases, engine="local"):
    """Replay each pair of a log and contracts, and return its exit status and error output."""
    calls = {}
    for name, (log, pools) in cases.items():
        (folder / name).write_bytes(log)
        (folder / f"{name}.toml").write_bytes(pools)
        calls[name] = str(folder / name), str(folder / f"{name}.toml"), engine
    command = [sys.executable, "-c", REPLAY_EACH, str(folder)]
    ran = subprocess.run(command, input=json.dumps(calls).encode(), stdout=subprocess.PIPE, check=True)
    return json.loads(ran.stdout)


def not_refused(results, messages):
    return {
        name: results[name] for name, told in messages.items() if results[name][0] != 2 or told not in results[name][1]
    }


def five_gibibytes(top, filling):
    return gzip.compress(top) + gzip.compress(filling * ((8 << 20) // len(filling))) * 640


def repeated(value, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), [value])


def parquet_of(**columns):
    count = len(next(iter(columns.values())))
    rest = {} if "options" in columns else {"channel": repeated("a", count), "revenue": np.ones(count)}
    return parquet_bytes(pa.table({"id": np.arange(count)} | rest | columns), compression="zstd", store_schema=False)


def test_a_log_past_each_limit_is_refused(tmp_path):
    header, options = b"id,channel,revenue\n", 5 << 20
    many_options = pa.ListArray.from_arrays([0, *[options] * 1000], pa.nulls(options, pa.float64()))
    bombs = {
        "line": (five_gibibytes(b'{"id": "', b"x"), ":1: this line is longer than 16 MiB"),
        "bare-line": (five_gibibytes(b"", b"x"), ":1: this line is longer than 16 MiB"),
        "utf-16-line": (five_gibibytes('{"id": "'.encode("utf-16"), b"x\0"), ":1: this line is longer"),
        "array": (five_gibibytes(b"[{", b"["), ":1: this record is longer than 16 MiB"),
        "cell": (five_gibibytes(header + b'r,"', b"x"), ":2: this request is longer than 16 MiB"),
        "cells": (five_gibibytes(header + b"r", b","), ":2: this request is longer than 16 MiB"),
        "rows": (five_gibibytes(header, b"r,a,1\n"), ":2: this id has 262,144 rows or more"),
        "columns": (b"id,channel,revenue" + b",x" * 20_000, ":1: the header has more than 20,000 columns"),
        "parquet-cell": (parquet_of(channel=["x" * (80 << 20)]), "unpacks to far more"),
        "parquet-dictionary": (parquet_of(channel=repeated("x" * 2**19, 10_000)), "unpacks to far more"),
        "parquet-list": (parquet_of(options=many_options), "unpacks to far more"),
        "parquet-in-gzip": (five_gibibytes(b"PAR1", b"x"), "more than 1 GiB of Parquet"),
        "parquet-columns": (parquet_of(**{f"c{n}": [1] for n in range(20_000)}), "more than 20,000 columns"),
        "parquet-footer": (b"PAR1\x49\x1c\x19\xfc\xbf\x84\x3d\x07\0\0\0PAR1", "Exceeded size limit"),
        "parquet-rows": (parquet_of(id=repeated("r", 1 << 20)), ":1: this request is longer"),
    }
    results = replay_each(tmp_path, {name: (log, POOLS) for name, (log, _) in bombs.items()})
    assert not_refused(results, {name: told for name, (_, told) in bombs.items()}) == {}


def test_a_parquet_page_that_declares_two_gibibytes_is_refused_without_reserving_them(tmp_path):
    sound = parquet_of(revenue=[1.0])
    assert sound[4:9:2] == b"\x15" * 3  # These begin the first page's type and two sizes.
    damaged = sound[:9] + b"\xfe\xff\xff\xff\x0f" + sound[10:]
    assert not_refused(replay_each(tmp_path, {"page": (damaged, POOLS)}), {"page": "Page was smaller"}) == {}


def test_contracts_past_each_limit_are_refused(tmp_path):
    numbers = range(1_000_001)
    (tmp_path / "sheet.csv").write_bytes(b"resource,cap\n" + b"".join(b"r%d,5\n" % n for n in numbers))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5 << 30)
    contracts = {
        "table": (
            b"[pools.p.resources]\n" + b"".join(b"r%d = {cap = 5}\n" % n for n in numbers),
            "1,000,000 resources",
        ),
        "sheet": (b'[pools.p]\nresources = "sheet.csv"', ":1000002: more than 1,000,000 resources"),
        "huge": (b'[pools.p]\nresources = "huge.csv"', "larger than 128 MiB"),
    }
    results = replay_each(tmp_path, {name: (GOOD, pools) for name, (pools, _) in contracts.items()})
    assert not_refused(results, {name: told for name, (_, told) in contracts.items()}) == {}


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_record_past_a_limit_is_a_dead_letter_and_the_rest_is_decided(engine, tmp_path):
    many = json.dumps({"id": "many", "options": [{"channel": "a", "revenue": 1}] * 10_001}).encode()
    logs = {
        "bytes": b'{"id": "' + b"x" * (15 << 20) + b'", "options": []}\n' + GOOD,
        "options": many + b"\n" + GOOD,
        "rows": b"id,channel,revenue\n" + b"many,a,1\n" * 10_001 + b"good,a,1\n",
    }
    results = replay_each(tmp_path, {name: (log, POOLS) for name, log in logs.items()}, engine)
    for name, (status, told) in results.items():
        assert status == 0, told
        assert json.loads((tmp_path / f"{name}-run/dead_letters.jsonl").read_bytes())["reason"] == "too_large"
        assert json.loads((tmp_path / f"{name}-run/assignments.jsonl").read_bytes())["id"] == "good"
