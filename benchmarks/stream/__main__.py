"""`python -m benchmarks.stream [PART...]` starts a broker, and prints a Markdown table for each part."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.stream import latency, rates
from benchmarks.stream.bare_copy import copy_rate
from benchmarks.stream.memory import grow
from pipelines.kafka.settings import KafkaSettings
from services.kafka import QUICK_START, Broker
from testkit.crashes import crash
from testkit.markdown import header, row
from testkit.processes import as_from_a_shell, as_installed
from testkit.stream_workload import Workload

_MIB = 1 << 20
_WARMING_SECONDS, _LATENCY_RUNS = 180, 2
# The slower client gets a shorter backlog, so that both runs take a similar time.
_BACKLOGS = {"kafka-python": 400_000, "confluent-kafka": 2_000_000}


def _crashes(broker: Broker, folder: Path, args: argparse.Namespace) -> None:
    for client in args.clients:
        result = crash(broker, client, folder, int(1_000_000 * args.scale), kills=50, broker_restarts=3)
        header(f"crashes, 4 pools, {client}", "count")
        for moment, count in result.kills.most_common():
            row(f"kills during {moment}", count)
        row("broker restarts", result.broker_restarts)
        row("takeovers by a second copy", result.takeovers)
        row("assignments", f"{result.assignments:,}")
        row("dead letters", f"{result.dead_letters:,}")
        row("lost, repeated or changed, against `replay`", f"{result.differences:,}")
        if result.differences:
            sys.exit(1)


def _speed(broker: Broker, folder: Path, args: argparse.Namespace) -> None:
    header(
        "top rate, 4 pools", "bare transactional copy, a second", "stream, a second", "of the copy", "of the baseline"
    )
    for client in args.clients:
        requests = int(_BACKLOGS[client] * args.scale) // rates.POOLS * rates.POOLS
        workload = Workload(KafkaSettings(broker.address, client=client), folder, requests, rates.POOLS)
        workload.send(workload.messages())
        copied, streamed = copy_rate(workload), rates.top_rate(workload, "top", as_from_a_shell)
        versus = ""
        if args.baseline:
            baseline = rates.top_rate(workload, "baseline", partial(as_installed, args.baseline))
            versus = f"{streamed / baseline:.2f} times {baseline:,.0f}"
        row(client, f"{copied:,.0f}", f"{streamed:,.0f}", f"{streamed / copied:.2f}", versus)


def _latency(broker: Broker, folder: Path, args: argparse.Namespace) -> None:
    # A new broker spends a core on compiling itself for some minutes, so it first serves a run that does not count.
    warming = KafkaSettings(broker.address, client="confluent-kafka")
    latency.latencies(warming, folder, args.rate, _WARMING_SECONDS * args.scale)
    header(f"latency at {args.rate:,.0f} a second, 4 pools", "requests", "p50, ms", "p90, ms", "p99, ms", "most, ms")
    for _ in range(_LATENCY_RUNS):
        for client in [None, *args.clients]:
            kafka = KafkaSettings(broker.address, client=client)
            seconds = latency.latencies(kafka, folder, args.rate, 60 * args.scale, bare=client is None)
            quantiles = (f"{1000 * each:,.0f}" for each in np.quantile(seconds, [0.5, 0.9, 0.99, 1]))
            row(client or "a bare transactional copy", f"{len(seconds):,}", *quantiles)


def _memory(broker: Broker, folder: Path, args: argparse.Namespace) -> None:
    counts = [int(millions * 1_000_000 * args.scale) for millions in (2, 4, 6, 8, 10)]
    memory, restarts = grow(KafkaSettings(broker.address, client=args.clients[-1]), folder, counts)
    header(f"requests, 1 pool, {args.clients[-1]}", "median memory since the row before, MiB", "peak so far, MiB")
    for requests, median, peak in memory:
        row(f"{requests:,}", f"{median / _MIB:,.0f}", f"{peak / _MIB:,.0f}")
    header("killed after", "records decided again", "CPU seconds until ready", "checkpoint, MiB")
    for requests, again, seconds, size in restarts:
        row(f"{requests:,}", f"{again:,}", f"{seconds:.1f}", f"{size / _MIB:.1f}")


PARTS = {"crashes": _crashes, "speed": _speed, "latency": _latency, "memory": _memory}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stream", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--scale", type=float, default=1, help="times the usual number of requests")
    parser.add_argument("--kafka-client", choices=_BACKLOGS, help="default: each in turn")
    parser.add_argument("--baseline", metavar="PATH", help="another installation's `allocator`, to compare speed with")
    parser.add_argument("--rate", type=float, default=1000, help="requests a second for `latency`; default: 1000")
    args = parser.parse_args()
    args.clients = [args.kafka_client] if args.kafka_client else list(_BACKLOGS)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    for part in args.parts or PARTS:
        java_options = latency.JAVA_OPTIONS if part == "latency" else QUICK_START
        with Broker(java_options=java_options) as broker, tempfile.TemporaryDirectory() as folder:
            PARTS[part](broker, Path(folder), args)


if __name__ == "__main__":
    main()
