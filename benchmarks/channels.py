"""Time raw requests beside the same log with its options written out, and on few and on many line items."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import msgspec
import numpy as np
import pyarrow
import pyarrow.csv

from allocator import Allocator, Pool
from benchmarks.speed.measuring import Row, at_most, best_of, python, timed
from testkit.markdown import header, row

CARRIERS, ZONES, BANDS = 5, 50, 20
MATCHING = 20
CONTRACTS = """[pools.parcels]
requests = {requests}
must_assign = true
{channels}
[pools.parcels.resources]
c0 = {{ cap = "15%" }}
c1 = {{ floor = "25%" }}
c2 = {{}}
c3 = {{}}
c4 = {{}}
on_time = {{ floor = "93%" }}
"""


def write_parcels(folder: Path, requests: int) -> None:
    """Write a rate card of 5,000 rows, and one log both raw and with its options, each as JSON Lines and as CSV."""
    rng, shape = np.random.default_rng(1), (CARRIERS, ZONES, BANDS)
    base, rate = rng.integers(400, 900, shape) / 100, rng.integers(20, 60, shape) / 100
    on_time = rng.integers(85, 100, shape[:2]) / 100
    rows = (
        f"c{c},{z},>{2 * b} <={2 * b + 2},{base[c, z, b]} + {rate[c, z, b]} * kg,{on_time[c, z]}\n"
        for c, z, b in product(*map(range, shape))
    )
    (folder / "rates.csv").write_text("channel,if zone,if kg,cost,uses on_time\n" + "".join(rows))
    for name, channels in (("raw", 'channels = "rates.csv"'), ("options", "")):
        (folder / f"{name}.toml").write_text(CONTRACTS.format(requests=requests, channels=channels))
    zone, tenths = rng.integers(0, ZONES, requests), rng.integers(1, 20 * BANDS + 1, requests)
    kg, band = tenths / 10, (tenths - 1) // 20
    revenue, uses = -(base[:, zone, band] + rate[:, zone, band] * kg).T, on_time[:, zone].T
    with (folder / "raw.jsonl").open("wb") as raw, (folder / "options.jsonl").open("wb") as written:
        for number in range(requests):
            options = [
                {"channel": f"c{c}", "revenue": earned, "uses": {f"c{c}": 1, "on_time": share}}
                for c, (earned, share) in enumerate(zip(revenue[number].tolist(), uses[number].tolist(), strict=True))
            ]
            attributes = {"zone": int(zone[number]), "kg": float(kg[number])}
            raw.write(msgspec.json.encode({"id": f"o{number}", "attributes": attributes}) + b"\n")
            written.write(msgspec.json.encode({"id": f"o{number}", "options": options}) + b"\n")
    plain, carrier = pyarrow.csv.WriteOptions(quoting_style="none"), np.tile(np.arange(CARRIERS), requests)
    pyarrow.csv.write_csv(pyarrow.table({"id": np.arange(requests), "zone": zone, "kg": kg}), folder / "raw.csv", plain)
    columns = {"id": np.arange(requests).repeat(CARRIERS), "channel": np.char.add("c", carrier.astype(str))}
    columns |= {"revenue": revenue.ravel(), "on_time": uses.ravel()}
    columns |= {f"c{c}": pyarrow.array(np.ones(len(carrier), np.int8), mask=carrier != c) for c in range(CARRIERS)}
    pyarrow.csv.write_csv(pyarrow.table(columns), folder / "options.csv", plain)


def replays(folder: Path) -> Iterator[Row]:
    def replay(name: str, ending: str, *flags: str) -> float:
        log, pools = folder / f"{name}.{ending}", folder / f"{name}.toml"
        return python("-m", "pipelines.cli", "replay", log, "--pools", pools, "--out", folder / "run", *flags).seconds

    for ending, flags in (("jsonl", ()), ("jsonl", ("--engine=local", "--no-bound")), ("csv", ())):
        raw, written = best_of(*(partial(replay, name, ending, *flags) for name in ("raw", "options")))
        yield at_most(1, " ".join([f"`replay` of raw .{ending}", *flags]), raw, "options written out", written)


def line_items(count: int, requests: int) -> tuple[Pool, list[bytes]]:
    """Return a pool in which each line item targets one cell of region, device and section, MATCHING to a cell."""
    cells = [
        {"region": f"r{n % 10}", "device": f"d{n // 10 % 5}", "section": f"s{n // 50}"}
        for n in range(count // MATCHING)
    ]
    rng = np.random.default_rng(1)
    owners, revenues = rng.permutation(count) % len(cells), rng.integers(1, 100, count) / 100
    channels = {
        f"item{n}": [{f"if {key}": value for key, value in cells[owners[n]].items()} | {"revenue": revenues[n]}]
        for n in range(count)
    }
    resources = {name: {"floor": 0.3 * requests / count, "cap": 2 * requests / count} for name in channels}
    drawn = rng.integers(0, len(cells), requests).tolist()
    log = [msgspec.json.encode({"id": number, "attributes": cells[cell]}) for number, cell in enumerate(drawn)]
    return Pool("site", resources, requests=requests, channels=channels), log  # type: ignore[arg-type]


def many_line_items(requests: int) -> Row:
    missed = {}

    def decide(pool: Pool, log: list[bytes]) -> float:
        allocator = Allocator(pool)
        seconds = timed(lambda: allocator.decide_many(log))[0]
        missed[len(pool.resources)] = allocator.status()["floors_missed"]
        return seconds / requests

    many, few = best_of(*(partial(decide, *line_items(count, requests)) for count in (10_000, 100)))
    what = f"a request that matches {MATCHING} of 10,000 line items ({missed[10_000]} floors missed)"
    return at_most(5, what, many, f"of 100 ({missed[100]} missed)", few)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.channels", description=__doc__)
    parser.add_argument("--requests", type=int, default=1_000_000)
    requests = parser.parse_args(argv).requests
    with tempfile.TemporaryDirectory() as work:
        write_parcels(Path(work), requests)
        rows = [*replays(Path(work)), many_line_items(requests)]
    header("what", "measured", "peer", "ratio", "goal", "met")
    for each in rows:
        row(*each[:5], "yes" if each.met else "**no**")
    return 0 if all(each.met for each in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
