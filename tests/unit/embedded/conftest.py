"""Run a stream's rounds and checkpoints with no broker."""

import json
from contextlib import ExitStack, closing

import pytest

from pipelines.embedded.checkpoint_writer import CheckpointWriter
from pipelines.embedded.round_processor import RoundProcessor
from pipelines.embedded.state_folder import FORMAT, Progress, StateFolder
from pipelines.embedded.stream_engine import InProcessEngine
from pipelines.kafka.partition_chunk import PartitionChunk
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.stream_config import StreamConfig


class Rounds:
    """Go on from the checkpoint in `state`, if there is one."""

    def __init__(self, state, pools):
        config = StreamConfig({pool.name: pool for pool in pools}, KafkaSettings("localhost:9092"), *"abcd")
        self.processor, self.answers, self.offset = RoundProcessor(config, InProcessEngine(config)), [], 0
        self._held = ExitStack()
        folder = self._held.enter_context(closing(StateFolder(str(state))))
        if checkpoint := folder.checkpoint():
            self.processor.restore(checkpoint)
            self.offset = checkpoint.progress.offsets[0]
        self._writer = self._held.enter_context(closing(CheckpointWriter(folder)))

    @property
    def waiting(self):
        return self.processor.engine.waiting

    def push(self, records, waiting):
        values, start = [json.dumps(record).encode() for record in records], self.offset
        self.offset += len(values)
        chunk = PartitionChunk(0, start, self.offset, list(range(start, self.offset)), values)
        self.answers += [json.loads(value) for _, value in self.processor.process([chunk], waiting)[1]]

    def answers_of(self, pool):
        return [answer for answer in self.answers if answer["pool"] == pool.name]

    def checkpoint(self, last=False):
        progress = Progress(FORMAT, "group", "topic", None, {}, {0: self.offset}, self.processor.totals.copy())
        self._writer.begin(progress, self.processor.engine.checkpoints(), lambda _: None, last=last)
        return self._writer.finish(wait=True)

    def close(self):
        self._held.close()


@pytest.fixture
def start(tmp_path):
    """Give a function that starts a stream of some pools on `tmp_path`, and drops the one before as a crash would."""
    with ExitStack() as running:

        def start(*pools):
            running.close()
            return running.enter_context(closing(Rounds(tmp_path, pools)))

        yield start
