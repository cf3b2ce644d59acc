"""Give each test a stream's own topics and folder, and the real command to run on them."""

import itertools
import json
from contextlib import ExitStack

import pytest

from pipelines.kafka.writer import Writer
from testkit.processes import Command
from tests.markets import write_pools

# A test with this mark checks something that no Kafka client has a part in.
one_client = pytest.mark.parametrize("kafka_client", ["confluent-kafka"])


class Site:
    def __init__(self, folder, kafka, new_topic, read_committed, running):
        self.folder, self.state = folder, folder / "state"
        self.input, self.output, self.dead_letters = new_topic(3), new_topic(2), new_topic()
        self.group = f"group-{self.input}"
        self._kafka, self._read, self._running = kafka, read_committed, running
        self.kafka_flags = ("--brokers", kafka.brokers, "--kafka-client", kafka.client)
        self._logs = (folder / f"{number}.log" for number in itertools.count())

    def contracts(self, *pools):
        write_pools(self.folder / "pools.toml", *pools)

    def send(self, records, key=None):
        """Send the records keyed by pool, unless there is a `key`."""
        messages = [
            (key or record["pool"].encode(), json.dumps(record).encode()) if isinstance(record, dict) else (key, record)
            for record in records
        ]
        with Writer(self._kafka) as writer:
            writer.send(self.input, messages)

    def command(self, *arguments, prepare=None):
        return self._running.enter_context(Command(arguments, next(self._logs), prepare))

    def start(self, *flags, state=True, prepare=None):
        """Start the stream. A later flag wins over an earlier one."""
        return self.command(
            *("stream", "--pools", self.folder / "pools.toml", *self.kafka_flags, "--group", self.group),
            *("--input", self.input, "--output", self.output, "--dead-letters", self.dead_letters),
            *(("--state", self.state) if state else ()),
            *flags,
            prepare=prepare,
        )

    def run(self, *flags, status=0, **how):
        """Answer all that waits, and stop. Return what the stream said."""
        stream = self.start("--idle-timeout", 0.01, *flags, **how)
        assert stream.wait() == status, stream.said
        assert "Traceback" not in stream.said
        return stream.said

    def crash_after(self, answers, *flags, **how):
        """Leave committed answers that no checkpoint holds."""
        stream = self.start(*flags, prepare=without_timed_checkpoints, **how)
        self.assignments(answers, stream)
        stream.kill()

    def assignments(self, at_least=0, stream=None):
        """Return the output by pool, and within a pool in the order of the topic."""
        if stream:
            stream.until_it_says("Ready")
        return sorted((json.loads(each.value) for each in self._read(self.output, at_least)), key=lambda a: a["pool"])

    def letters(self, at_least=0):
        return [json.loads(each.value) for each in self._read(self.dead_letters, at_least)]


def without_timed_checkpoints():
    from pipelines.embedded.checkpoint_schedule import CheckpointSchedule

    CheckpointSchedule._wait_at_most = lambda *_: None


@pytest.fixture
def site(tmp_path, kafka, new_topic, read_committed):
    with ExitStack() as running:
        yield Site(tmp_path, kafka, new_topic, read_committed, running)
