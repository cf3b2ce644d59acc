"""Eight interleaved pools, replayed and streamed on Flink, against `--engine local`."""

from collections.abc import Sequence
from pathlib import Path

from services.flink import FlinkCluster
from testkit.flink_stream import FlinkStream
from testkit.flink_workload import Workload, renamed, varied_markets
from testkit.markdown import header, row
from testkit.market import Market

POOLS, REQUESTS = 8, 20_000


def compare(flink: FlinkCluster, brokers: str, cases: Sequence[Path]) -> None:
    markets = [renamed(Market.read(case), case.name) for case in cases]
    workload = Workload.interleaved(flink.folder / "same", [*markets, *varied_markets(POOLS - len(cases), REQUESTS)])
    local = workload.replay("local", "--engine", "local")
    replayed = workload.replay("flink", *flink.beam_flags())
    with FlinkStream(flink, brokers, workload.contracts) as stream:
        stream.send(workload.lines)
        stream.start()
        stream.until_answered(len(workload.lines))
        stream.stop_with_savepoint()
        streamed = stream.answers()
    header("pool", "requests", "replay equals local", "stream equals local")
    for pool, lines in local.items():
        row(pool, f"{len(lines):,}", replayed[pool] == lines, streamed[pool] == lines)
    if not local == replayed == streamed:
        raise SystemExit("The assignments differ.")
