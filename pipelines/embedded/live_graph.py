"""The graph in rounds on this machine, with a sink that gathers what the round's Kafka transaction will hold."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Self

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Reading
from allocator.policies.estimation import Estimate
from allocator.reporting.entries import Refusals
from allocator.requests.dead_letters import DeadLetter
from pipelines.embedded.output_totals import OutputTotals
from pipelines.kafka.batches import PartitionChunk
from pipelines.kafka.messages import assignment_messages, chunk_of, dead_letter_messages, shorten
from pipelines.kafka.stream_config import StreamConfig
from pipelines.kafka.writer import Message, Writer
from pipelines.transforms.elements import InputChunk
from pipelines.transforms.graph import AllocateChunks
from pipelines.transforms.rounds import Rounds

# Beam copies a DoFn to its worker, so the sink finds its graph here.
_RUNNING: dict[str, LiveGraph] = {}


class LiveGraph:
    """`estimates` and `readings` are those of the last round."""

    def __init__(self, job: StreamConfig, options: PipelineOptions) -> None:
        self.answers = OutputTotals()
        self.estimates: list[Estimate] = []
        self.readings: list[Reading] = []
        self._job, self._token = job, uuid.uuid4().hex
        self._assignments: list[Message] = []
        self._dead_letters: list[DeadLetter] = []
        self._snapshots: dict[str, bytes] = {}

        direct = options.view_as(DirectOptions)
        direct.direct_num_workers, direct.direct_running_mode = 1, "in_memory"
        self._rounds = Rounds(options)
        outputs = self._rounds.feeds | "Allocate" >> AllocateChunks(job.pools, explain=job.explain, prices=job.prices)
        for name in ("assignments", "refusals", "estimates", "readings", "snapshots"):
            getattr(outputs, name) | f"Write{name.title()}" >> beam.ParDo(_Sink(self._token))

    def __enter__(self) -> Self:
        self._rounds.__enter__()
        _RUNNING[self._token] = self
        return self

    def __exit__(self, *exception: Any) -> None:
        del _RUNNING[self._token]
        self._rounds.__exit__(*exception)

    def decide(self, batches: Sequence[PartitionChunk], writer: Writer | None) -> None:
        """Without a writer the answers are only counted, as when they are out already."""
        self.estimates, self.readings = [], []
        if any(batch.offsets for batch in batches):
            self._rounds.run([InputChunk(chunk_of(self._job.input, batches))])
        # Only now, so that no transaction is open while an LP is solved: a slow one would outlast it on every try.
        if writer and self._assignments:
            writer.send(self._job.output, self._assignments, shorten)
        if writer and self._dead_letters:
            writer.send(self._job.dead_letters, dead_letter_messages(self._dead_letters), shorten)
        self._assignments, self._dead_letters = [], []

    def restore(self, snapshots: Mapping[str, bytes], answers: OutputTotals) -> None:
        self.answers = answers
        self._rounds.run([InputChunk(resume=dict(snapshots))])

    def snapshots(self) -> dict[str, bytes]:
        self._rounds.run([InputChunk(checkpoint=True)])
        return {name: self._snapshots.pop(name) for name in self._job.pools}

    def take(self, result: object) -> None:
        match result:
            case AssignmentBlock():
                messages = assignment_messages(result)
                self.answers.add_assignments(result, messages, self._job.explain)
                self._assignments += messages
            case Refusals():
                self.answers.add_refusals(result)
                self._dead_letters += result.dead_letters
            case Estimate():
                self.estimates.append(result)
            case Reading():
                self.readings.append(result)
            case (str(pool), bytes(snapshot)):
                self._snapshots[pool] = snapshot


class _Sink(beam.DoFn):
    def __init__(self, token: str) -> None:
        self._token = token

    def process(self, result: Any) -> None:
        _RUNNING[self._token].take(result)
