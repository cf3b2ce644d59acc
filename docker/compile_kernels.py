"""Fill Numba's cache beside the installed code, so that no worker compiles: replay every policy and format once."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import pyarrow
import pyarrow.csv
import pyarrow.parquet

from allocator.contracts.policy_names import BUILT_IN
from allocator.requests.example import CONTRACTS, example_log
from pipelines.cli import main

REQUESTS = 2000  # This is enough for several stages.
PAPER_POLICY_KEYS = 'max_revenue = 20\nepsilon = 0.1\nmargin = 0.05\noptimum = 6000\ndistribution = "sample.jsonl"'
TIMED_KEYS = 'period = "day"'
FURTHER_KEYS = "cancellable = 10"  # Any further term gives a pool its own decision loop.


def contracts(name: str, keys: str) -> str:
    text = CONTRACTS.format(requests=f"{REQUESTS}\n{keys}").replace("pools.parcels", f"pools.{name}")
    return text.replace(" }", ", max_use = 1 }")


def write_inputs() -> None:
    pools = {policy: f'policy = "{policy}"\n{PAPER_POLICY_KEYS}' for policy in BUILT_IN} | {"timed": TIMED_KEYS}
    pools |= {"further": FURTHER_KEYS, "timed_further": f"{TIMED_KEYS}\n{FURTHER_KEYS}"}
    Path("pools.toml").write_text("".join(contracts(*pool) for pool in pools.items()), encoding="utf-8")
    example = [json.loads(line) for line in example_log(REQUESTS).splitlines()]
    write_lines("sample.jsonl", [{"id": each["id"], "options": each["options"]} for each in example])
    records = [
        record | {"pool": pool, "time": f"2026-03-0{1 + place // 1000}T{place % 1000 // 50:02}:00:00Z"}
        for place, record in enumerate(example)
        for pool in pools
    ]
    write_lines("log.jsonl", [*records, records[0], {"id": "bad"}])
    rows = [
        record | option | {"resource": resource, "amount": amount}
        for record in records[:100]
        for option in record["options"]
        for resource, amount in option["uses"].items()
    ]
    columns = ("id", "pool", "time", "channel", "revenue", "resource", "amount")
    table = pyarrow.table({column: [row[column] for row in rows] for column in columns})
    pyarrow.csv.write_csv(table, "log.csv")
    pyarrow.parquet.write_table(table, "log.parquet")


def write_lines(name: str, records: list[dict]) -> None:
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records), encoding="utf-8")


with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    write_inputs()
    logs = ["log.jsonl", "log.csv", "log.parquet"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(printed := io.StringIO()):
        status = main(["replay", *logs, "--pools", "pools.toml", "--out", "run", "--engine", "local"])
if status:
    raise SystemExit(printed.getvalue())
