"""`python -m benchmarks.stream [PART...]` starts a broker, and prints a Markdown table for each part."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.stream import speed
from benchmarks.stream.memory import grow
from pipelines.kafka.settings import KafkaSettings
from services.kafka import Broker
from testkit.crashes import crash
from testkit.markdown import header, row

_MIB = 1 << 20


def _crashes(broker: Broker, folder: Path, scale: float) -> None:
    result = crash(broker, "confluent-kafka", folder, int(1_000_000 * scale), kills=50, broker_restarts=3)
    header("crashes, 4 pools", "count")
    for moment, count in result.kills.most_common():
        row(f"kills during {moment}", count)
    row("broker restarts", result.broker_restarts)
    row("assignments", f"{result.assignments:,}")
    row("dead letters", f"{result.dead_letters:,}")
    row("lost, repeated or changed, against `replay`", f"{result.differences:,}")
    if result.differences:
        sys.exit(1)


def _speed(broker: Broker, folder: Path, scale: float) -> None:
    kafka = KafkaSettings(broker.address)
    copied, streamed = speed.top_rates(kafka, folder, int(100_000 * scale) * speed.POOLS)
    header("top rate, 4 pools", "messages a second")
    row("bare kafka-python copy", f"{copied:,.0f}")
    row("`allocator stream --state`", f"{streamed:,.0f} ({streamed / copied:.2f} times the copy)")
    paced = speed.latencies(kafka, folder, streamed / 2, 40 * scale)
    header(f"latency at {paced.rate:,.0f} a second", "requests", "p50, ms", "p99, ms", "most, ms")
    for name, seconds in {
        "outside stage ends": paced.seconds[~paced.near_a_stage_end],
        f"within {speed.STAGE_END_SECONDS:g} s after a stage's end": paced.seconds[paced.near_a_stage_end],
        "all": paced.seconds,
    }.items():
        row(name, f"{len(seconds):,}", *(f"{1000 * each:,.0f}" for each in np.quantile(seconds, [0.5, 0.99, 1])))


def _memory(broker: Broker, folder: Path, scale: float) -> None:
    marks = [int(millions * 1_000_000 * scale) for millions in (2, 4, 6, 8, 10)]
    memory, restarts = grow(KafkaSettings(broker.address), folder, marks)
    header("requests, 1 pool", "median memory since the row before, MiB", "peak so far, MiB")
    for requests, median, peak in memory:
        row(f"{requests:,}", f"{median / _MIB:,.0f}", f"{peak / _MIB:,.0f}")
    header("killed after", "records decided again", "CPU seconds until ready", "checkpoint, MiB")
    for requests, again, seconds, size in restarts:
        row(f"{requests:,}", f"{again:,}", f"{seconds:.1f}", f"{size / _MIB:.1f}")


PARTS = {"crashes": _crashes, "speed": _speed, "memory": _memory}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stream", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--scale", type=float, default=1, help="times the usual number of requests")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    for part in args.parts or PARTS:
        with Broker() as broker, tempfile.TemporaryDirectory() as folder:
            PARTS[part](broker, Path(folder), args.scale)


if __name__ == "__main__":
    main()
