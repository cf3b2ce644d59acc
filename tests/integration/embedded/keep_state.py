"""Run as a module, this writes the present release's state folder under `kept/`, for all later ones to open.

Run `make keep-state` once more just before a release, and never change the folder of a release that is out.
"""

import json
import shutil
import tempfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from pipelines.embedded.state_folder import StateFolder
from pipelines.kafka.admin import Admin
from pipelines.kafka.offset_metadata import RELEASE
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from services.kafka import Broker
from testkit.processes import Command
from tests.markets import market, write_log, write_pools

KEPT = Path(__file__).with_name("kept")
_REQUESTS = 400
_ANSWERED = 203  # This is just past a stage's end, so that an estimate is waiting to take effect.
_POLICIES = {
    "adaptive": {},
    "greedy": {},
    "dual-descent": {},
    "staged": {"epsilon": 0.125, "margin": 0.3, "max_revenue": 5},
    "staged-auto": {"epsilon": 0.125, "max_revenue": 5},
    "known-optimum": {"epsilon": 0.125, "optimum": 1200, "max_revenue": 5},
}


def _markets():
    for seed, (policy, settings) in enumerate(_POLICIES.items()):
        yield market(seed, _REQUESTS, policy, policy=policy, **settings)
    pool, records = market(9, _REQUESTS, "daily")
    times = (datetime(2026, 3, 7) + timedelta(minutes=10 * number) for number in range(_REQUESTS))
    resources = {name: {"floor": "10%", "cap": 60} for name in pool.resources} | {"quality": {"daily_cap": 120}}
    resources["channel_a"]["limits"] = [{"period": "week", "floor": 20}, {"period": "hour", "cap": 4}]
    daily = replace(pool, requests=144, period="day", resources=resources)
    yield daily, [record | {"time": f"{time.isoformat()}Z"} for record, time in zip(records, times, strict=True)]


def _as_if_killed_right_after_the_checkpoint():
    StateFolder.keep_rounds = lambda *_: None


def main():
    folder, markets = KEPT / RELEASE, list(_markets())
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    pools = write_pools(folder / "pools.toml", *(pool for pool, _ in markets))
    answered = [record for _, log in markets for record in log[:_ANSWERED]]
    answered[50:50] = [b"{", {"id": "less", "pool": "adaptive", "amend": {"channel_a": {"cap": 130}}}]
    # Each pool's first record again, which must be known as a repeat, and then some new ones.
    write_log(folder / "next.jsonl", [record for _, log in markets for record in (log[0], *log[_ANSWERED:][:30])])
    with Broker() as broker, tempfile.TemporaryDirectory() as name:
        scratch, kafka = Path(name), KafkaSettings(broker.address)
        ensure_topic(kafka, topic := f"kept-{RELEASE}", 2)
        send = ["send", write_log(scratch / "log.jsonl", answered), "--topic", topic]
        stream = ["stream", "--pools", pools, "--input", topic, "--output", "answers", "--group", topic]
        for arguments in (send, [*stream, "--state", folder / "state", "--idle-timeout", 1]):
            arguments += ["--brokers", broker.address]
            command = Command(arguments, scratch / "said", _as_if_killed_right_after_the_checkpoint)
            assert command.wait() == 0, command.said
        with Admin(kafka) as admin:
            (folder / "offsets.json").write_text(json.dumps(admin.committed(topic, topic)) + "\n")
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main()
