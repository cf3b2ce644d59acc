"""Solve each stage's LP on a thread beside the bundle.

A checkpoint waits for every bundle, and assignments wait for a checkpoint. So a long LP inside a bundle would hold up
every pool. Here the sample waits in state instead, and a timer looks for its estimate.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from allocator.contracts.pool import Pool
from allocator.policies.estimation import Estimate, estimate_stage
from allocator.policies.registry import make_policy
from allocator.sequencing.stages import Sample
from allocator.state.packing import pack, unpack
from pipelines.transforms import counters
from pipelines.transforms.elements import StageSample, typed
from pipelines.transforms.estimate import stage_panes

_PATIENCE_SECONDS = 0.05  # Most LPs are done by then, and need no timer.
_LOOK_AGAIN_SECONDS = 0.1
_THREADS = 4  # With this many slow LPs on one worker, the next one waits.

_SAMPLES = userstate.BagStateSpec("samples", beam.coders.BytesCoder())
_DIGESTS = userstate.BagStateSpec("digests", beam.coders.BytesCoder())  # They are cheaper to read than the samples.
_LOOK = userstate.TimerSpec("look", userstate.TimeDomain.REAL_TIME)

_SOLVERS = ThreadPoolExecutor(_THREADS)
_SOLVING: dict[bytes, Future[Estimate]] = {}


class EstimateInBackground(beam.PTransform):
    """Makes one estimate from each sample, without holding a bundle open."""

    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = pools

    def expand(self, samples: beam.PCollection) -> beam.PCollection:
        packed = typed(stage_panes(samples) | "Ungroup" >> beam.ParDo(_Ungroup()), tuple[str, bytes])
        unwindowed = packed | "LeaveStageWindows" >> beam.WindowInto(beam.window.GlobalWindows())
        return typed(unwindowed | "Solve" >> beam.ParDo(Solve(self._pools)), Estimate)


class _Ungroup(beam.DoFn):
    def process(self, pane: tuple[str, Iterable[StageSample]]) -> Iterator:
        for staged in pane[1]:
            yield beam.window.TimestampedValue((pane[0], pack(staged.sample)), Timestamp(micros=staged.timestamp))


class Solve(beam.DoFn):
    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = pools

    def process(
        self,
        element: tuple[str, bytes],
        samples: Any = beam.DoFn.StateParam(_SAMPLES),
        digests: Any = beam.DoFn.StateParam(_DIGESTS),
        timer: Any = beam.DoFn.TimerParam(_LOOK),  # noqa: B008
    ) -> Iterator:
        samples.add(element[1])
        digests.add(digest := self._begin(element[1]))
        wait([_SOLVING[digest]], _PATIENCE_SECONDS)
        yield from self._collect(samples, digests, timer)

    @userstate.on_timer(_LOOK)
    def look(
        self,
        samples: Any = beam.DoFn.StateParam(_SAMPLES),
        digests: Any = beam.DoFn.StateParam(_DIGESTS),
        timer: Any = beam.DoFn.TimerParam(_LOOK),  # noqa: B008
    ) -> Iterator:
        yield from self._collect(samples, digests, timer)

    def _collect(self, samples: Any, digests: Any, timer: Any) -> Iterator[Estimate]:
        """Yield the key's estimates if all are done, or else set the timer. A key seldom has more than one."""
        waiting = set(digests.read())
        if not waiting <= _SOLVING.keys():  # This happens after a restore, or a move to this worker.
            for sample in samples.read():
                self._begin(sample)
        if not all(_SOLVING[digest].done() for digest in waiting):
            timer.set(Timestamp.now() + _LOOK_AGAIN_SECONDS)
            return
        samples.clear()
        digests.clear()
        for digest in waiting:
            estimate = _SOLVING.pop(digest).result()
            counters.ESTIMATE_MILLISECONDS.update(round(estimate.seconds * 1000))
            yield estimate

    def _begin(self, packed: bytes) -> bytes:
        digest = hashlib.sha256(packed).digest()
        if digest not in _SOLVING:
            sample = unpack(packed, Sample)
            _SOLVING[digest] = _SOLVERS.submit(estimate_stage, make_policy(self._pools[sample.pool]), sample)
        return digest
