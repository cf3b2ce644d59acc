"""Turn one round of Kafka's messages into the messages of its transaction, and keep the totals of the output."""

from collections.abc import Sequence

from pipelines.embedded.output_totals import OutputTotals
from pipelines.embedded.state_folder import Checkpoint
from pipelines.embedded.stream_engine import RoundResult, StreamEngine
from pipelines.kafka.client import Message
from pipelines.kafka.messages import assignment_messages, chunk_of, dead_letter_messages, shorten
from pipelines.kafka.partition_chunk import PartitionChunk
from pipelines.kafka.stream_config import StreamConfig
from pipelines.kafka.writer import Writer


class RoundProcessor:
    """Serve both recovery and the live loop, so that the two count the output in the same way."""

    def __init__(self, job: StreamConfig, engine: StreamEngine) -> None:
        self.engine = engine
        self.totals = OutputTotals()
        self._job = job

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint."""
        self.engine.restore(checkpoint.snapshots)
        self.totals = checkpoint.progress.totals

    def process(self, chunks: Sequence[PartitionChunk], writer: Writer | None) -> RoundResult:
        """Decide the round and send its output. Without a writer the output is only counted, as in recovery."""
        if not any(chunk.offsets for chunk in chunks):
            return RoundResult([], [], [], [])
        result = self.engine.push(chunk_of(self._job.input, chunks))
        assignments: list[Message] = []
        for block in result.assignments:
            messages = assignment_messages(block)
            self.totals.add_assignments(block, messages, self._job.explain)
            assignments += messages
        self.totals.add_dead_letters(result.dead_letters)
        # The transaction begins only now. If it were open while an LP is solved, a slow LP would always outlast it.
        if writer and assignments:
            writer.send(self._job.output, assignments, shorten)
        if writer and result.dead_letters:
            writer.send(self._job.dead_letters, dead_letter_messages(result.dead_letters), shorten)
        return result
