"""examples/kafka_io.py, with Beam's own KafkaIO as source and sink, against `--engine local`."""

import subprocess
import sys
from pathlib import Path

from pipelines.kafka.topics import ensure_topic
from services.flink import FlinkCluster
from services.flink_rest import wait_for
from testkit.flink_stream import FlinkStream
from testkit.flink_workload import Workload, varied_markets
from testkit.markdown import header, row

EXAMPLE = Path(__file__).parents[2] / "examples/kafka_io.py"
POOLS, REQUESTS = 2, 5000


def run_example(flink: FlinkCluster, brokers: str) -> None:
    workload = Workload.interleaved(flink.folder / "kafka-io", list(varied_markets(POOLS, REQUESTS)))
    local = workload.replay("local", "--engine", "local")
    with FlinkStream(flink, brokers, workload.contracts) as stream:
        ensure_topic(stream.kafka, f"{stream.output}.dead-letters")
        stream.send(workload.lines)
        flags = [f"--pools={workload.contracts}", f"--brokers={brokers}", f"--input={stream.input}"]
        flags += [f"--output={stream.output}", f"--expansion-service={flink.start_expansion_service()}"]
        earlier = flink.rest.jobs().keys()
        example = subprocess.Popen(
            [sys.executable, EXAMPLE, *flags, *flink.beam_flags(), "--checkpointing_interval=1000"]
        )
        stream.callback(example.kill)
        wait_for("the answers", lambda: example.poll() is not None or stream.answered() >= len(workload.lines))
        (stream.job,) = flink.rest.jobs().keys() - earlier
        answers = stream.answers()
    same = all(sorted(answers.get(pool, ())) == sorted(lines) for pool, lines in local.items())
    header("requests", "answers", "equal to local")
    row(f"{len(workload.lines):,}", f"{sum(map(len, answers.values())):,}", same)
    if not same:
        raise SystemExit("The assignments differ.")
