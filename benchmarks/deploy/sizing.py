"""Speed while a producer on the same machine sends at its fastest. A core is a second of the cluster's CPU."""

import os
import time
from pathlib import Path
from statistics import median

from services.flink import FlinkCluster
from testkit import generators
from testkit.flink_stream import FlinkStream
from testkit.flink_workload import Workload, renamed
from testkit.markdown import header, row

REQUESTS, SHAPES = 400_000, (1, 20)
_WARMING = 20_000  # requests that load the kernels, and are not timed
_LONE_REQUESTS = 5


def throughput(flink: FlinkCluster, brokers: str) -> None:
    header("pools", "requests/s", "requests/s per core", "cores for 1,000,000/s", "a lone request's answer, seconds")
    for pools in SHAPES:
        markets = [renamed(generators.campaigns(REQUESTS // pools, seed), f"pool-{seed}") for seed in range(pools)]
        workload = Workload.interleaved(flink.folder / f"sizing-{pools}", markets)
        lines, timed_from = workload.lines, _WARMING + _LONE_REQUESTS
        with FlinkStream(flink, brokers, workload.contracts) as stream:
            stream.send(lines[:_WARMING])
            stream.start()
            stream.until_published(_WARMING)
            waits = []
            for sent in range(_WARMING, timed_from):
                began = time.monotonic()
                stream.send([lines[sent]])
                stream.until_published(sent + 1)
                waits.append(time.monotonic() - began)
            began, cpu = time.monotonic(), _cpu_seconds(flink)
            stream.send(lines[timed_from:])
            stream.until_published(len(lines))
            count, seconds, cpu = len(lines) - timed_from, time.monotonic() - began, _cpu_seconds(flink) - cpu
        rates = f"{count / seconds:,.0f}", f"{count / cpu:,.0f}", f"{1e6 * cpu / count:.0f}"
        row(pools, *rates, f"{median(waits):.1f}")


def _cpu_seconds(flink: FlinkCluster) -> float:
    """Return the CPU time of the JVMs and the Python workers, from Linux's /proc."""
    ticks = 0
    for process in flink.process_ids():
        try:
            fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            continue
        ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")
