"""Make one estimate from each stage's sample, in a window of its own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from allocator.contracts.pool import Pool
from allocator.policies.estimation import Estimate, estimate_stage
from allocator.policies.registry import make_policy
from allocator.sequencing.stages import Sample
from pipelines.transforms import counters
from pipelines.transforms.elements import StageSample, typed
from pipelines.transforms.pool_state import EACH_ELEMENT

# Flink runs only Beam's own window functions, so stage n's sample gets the event time STAGE_CLOCK + n, in a window of
# one second. That is so far ahead that no watermark makes a sample late. Such windows never expire, so they are reused.
STAGE_CLOCK = 10**11
STAGE_WINDOWS = 64


class EstimateStages(beam.PTransform):
    """Solves each stage's LP inside the bundle that brings its sample."""

    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = pools

    def expand(self, samples: beam.PCollection) -> beam.PCollection:
        estimates = stage_panes(samples) | "Solve" >> beam.ParDo(_Solve(self._pools))
        return typed(estimates, Estimate) | "LeaveStageWindows" >> beam.WindowInto(beam.window.GlobalWindows())


def stage_panes(samples: beam.PCollection) -> beam.PCollection:
    """Group the samples by stage. A sample is complete when it arrives, so its window fires at once."""
    return (
        typed(samples | "OnTheStageClock" >> beam.Map(_on_the_stage_clock), tuple[str, StageSample])
        | "StageWindows" >> beam.WindowInto(beam.window.FixedWindows(1), **EACH_ELEMENT)
        | beam.GroupByKey()
    )


def _on_the_stage_clock(sample: Sample, timestamp: Any = beam.DoFn.TimestampParam) -> Any:
    window = sample.stage % STAGE_WINDOWS
    keyed = f"{window}/{sample.pool}", StageSample(sample, timestamp.micros)  # Distinct keys spread the LPs.
    return beam.window.TimestampedValue(keyed, STAGE_CLOCK + window)


class _Solve(beam.DoFn):
    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = pools

    def process(self, pane: tuple[str, Iterable[StageSample]]) -> Iterator:
        for staged in pane[1]:
            estimate = estimate_stage(make_policy(self._pools[staged.sample.pool]), staged.sample)
            counters.ESTIMATE_MILLISECONDS.update(round(estimate.seconds * 1000))
            yield beam.window.TimestampedValue(estimate, Timestamp(micros=staged.timestamp))
