"""The whole streaming job: the graph that every runner runs, between Kafka's source and sinks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import apache_beam as beam

from allocator.decision.assignments import AssignmentBlock
from allocator.reporting.entries import Refusals
from pipelines.jobs.status_topic import STANDINGS, DecideAndReport, standings_topic
from pipelines.kafka.client import Message
from pipelines.kafka.messages import dead_letter_messages
from pipelines.kafka.sink import WriteAssignments, WriteMessages
from pipelines.kafka.source import Lane, ReadTopic
from pipelines.kafka.stream_config import StreamConfig
from pipelines.transforms.background_estimate import EstimateInBackground
from pipelines.transforms.completeness import BACKLOG
from pipelines.transforms.decide import READINGS, SNAPSHOTS
from pipelines.transforms.elements import typed
from pipelines.transforms.graph import AllocateChunks
from pipelines.transforms.routing import DecodeAnywhere
from pipelines.transforms.stable_input import StableInput


def build_stream(pipeline: beam.Pipeline, job: StreamConfig, lanes: Sequence[Lane], *, rolls_back: bool) -> None:
    """`rolls_back` is for a runner that undoes work, as Flink does. Dataflow commits a step before the next sees it.

    A savepoint finds its state by the steps' names and the graph's shape, so neither may depend on a flag.
    """
    topics = replace(job, pools={}, prices={})  # each step travels with its own copy, and contracts can be large
    outputs = pipeline | "Read" >> ReadTopic(topics, lanes) | "Allocate" >> _AllocateLive(job)
    assignments, refusals = outputs.assignments, outputs.refusals
    if rolls_back:
        assignments |= "HoldAssignments" >> StableInput()
        refusals |= "HoldRefusals" >> StableInput()
    else:
        refusals = typed(refusals | "CommitRefusals" >> beam.Reshuffle(), Refusals)
    keyed = typed(assignments | "ByPool" >> beam.Map(_by_pool), tuple[str, AssignmentBlock])
    keyed | "WriteAssignments" >> beam.ParDo(WriteAssignments(topics))
    letters = refusals | "DeadLetters" >> beam.FlatMap(_dead_letters)
    letters | "WriteDeadLetters" >> beam.ParDo(WriteMessages(job.kafka, job.dead_letters))


class _AllocateLive(AllocateChunks):
    def __init__(self, job: StreamConfig) -> None:
        super().__init__(job.pools, explain=job.explain, prices=job.prices)
        self._kafka, self._standings = job.kafka, standings_topic(job)

    def decode(self, feeds: beam.PCollection) -> tuple[beam.PCollection, beam.PCollection]:
        return feeds | DecodeAnywhere(self.pools)

    def estimate(self, samples: beam.PCollection) -> beam.PCollection:
        return samples | "SolveAside" >> EstimateInBackground(self.pools)

    def decide(self, messages: beam.PCollection) -> beam.pvalue.DoOutputsTuple:
        deciding = beam.ParDo(DecideAndReport(self.pools, self.explain, self.prices, self._standings is not None))
        decided = messages | "Decide" >> deciding.with_outputs(READINGS, SNAPSHOTS, STANDINGS, BACKLOG, main="main")
        standings = typed(decided[STANDINGS], tuple[bytes, bytes])
        standings | "WriteStandings" >> beam.ParDo(WriteMessages(self._kafka, self._standings))
        return decided


def _by_pool(block: AssignmentBlock) -> tuple[str, AssignmentBlock]:
    return block.pool, block


def _dead_letters(refusals: Refusals) -> Iterator[Message]:
    yield from dead_letter_messages(refusals.dead_letters)
