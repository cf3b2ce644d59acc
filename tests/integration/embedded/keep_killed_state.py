"""Keep the state folder that a release leaves when it is killed, and the assignments that it gives after that.

Run it as a module; for another release than this, give the path of its `allocator` command. The policies here are
those whose decisions later releases must not change.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from pipelines.kafka.admin import Admin
from pipelines.kafka.offset_metadata import RELEASE
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.writer import Writer
from services.kafka import Broker
from testkit.processes import Command, as_installed
from tests.markets import market, write_log, write_pools

KILLED = Path(__file__).with_name("killed")
_CHECKPOINTED, _COMMITTED = 100, 200  # These count the log's records.


def _keep(command, kafka, folder, scratch):
    markets = [market(seed, 150, policy, policy=policy) for seed, policy in enumerate(["dual-descent", "greedy"])]
    pools = write_pools(folder / "pools.toml", *(pool for pool, _ in markets))
    records = [record for turn in zip(*(log for _, log in markets), strict=True) for record in turn]
    lines = write_log(folder / "log.jsonl", records).read_bytes().splitlines()
    flags = ["stream", "--pools", pools, "--brokers", kafka.brokers, "--input", "requests", "--output", "assignments"]
    flags += ["--group", "killed", "--state", scratch / "state"]
    ensure_topic(kafka, "requests", 1)

    def start(*more):
        return Command([*flags, *more], scratch / "said", command and partial(as_installed, command))

    with Writer(kafka) as writer, Admin(kafka) as admin:
        writer.send("requests", [(None, line) for line in lines[:_CHECKPOINTED]])
        assert start("--max-requests", _CHECKPOINTED).wait() == 0
        with start() as stream:
            stream.until_it_says("Ready")
            writer.send("requests", [(None, line) for line in lines[_CHECKPOINTED:_COMMITTED]])
            stream.until(lambda: admin.committed("killed", "requests")[0].offset == _COMMITTED)
        assert (scratch / "state/rounds").read_bytes(), "A checkpoint came before the kill. Run this again."
        shutil.copytree(scratch / "state", folder / "state")
        (folder / "offsets.json").write_text(json.dumps(admin.committed("killed", "requests")) + "\n")
        writer.send("requests", [(None, line) for line in lines[_COMMITTED:]])
    assert start("--idle-timeout", 1).wait() == 0
    with Reader(kafka, "assignments") as reader:
        sent = [json.loads(value) for chunk in reader.read_until(reader.end_offsets()) for value in chunk.values]
    write_log(folder / "rest.jsonl", sorted(sent[_COMMITTED:], key=lambda each: each["pool"]))


def main(command=None):
    release = subprocess.check_output([command, "--version"], text=True, env={}).strip() if command else RELEASE
    folder = KILLED / release
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with Broker() as broker, tempfile.TemporaryDirectory() as scratch:
        _keep(command, KafkaSettings(broker.address), folder, Path(scratch))
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main(*sys.argv[1:])
