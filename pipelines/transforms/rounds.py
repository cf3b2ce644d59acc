"""Run one pipeline again and again on Beam's local runner, keeping its Beam state from round to round.

That runner holds each PCollection whole in memory, and starts a step only when the one before has ended.
Rounds give it bounded memory on a long log, and prompt answers on a stream. The pipeline is built and
optimised once and its workers stay up, so a round costs milliseconds.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable
from functools import cache, partial
from types import TracebackType
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.portability import python_urns
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, execution, worker_handlers
from apache_beam.runners.worker.statesampler import set_current_tracker
from apache_beam.transforms.window import GlobalWindows

from pipelines.transforms.elements import InputChunk, PackedCoder

_IMPULSE_CODER = beam.coders.WindowedValueCoder(beam.coders.BytesCoder(), beam.coders.coders.GlobalWindowCoder())


_ELEMENTS: dict[
    str, list[object]
] = {}  # of the present round. Beam copies a coder to its worker, so they are kept here


class _InPlaceCoder(beam.coders.Coder):
    """For a worker in this process. The runner copies an element's bytes five times between two steps."""

    def __init__(self) -> None:
        self.token = uuid.uuid4().hex

    def encode(self, value: object) -> bytes:
        elements = _ELEMENTS.setdefault(self.token, [])
        elements.append(value)
        return b"%d" % (len(elements) - 1)

    def decode(self, data: bytes) -> Any:
        return _ELEMENTS[self.token][int(data)]

    def estimate_size(self, value: object) -> int:
        return 1


class Rounds:
    """Build on `feeds`, then call `run` inside a `with` block. Any Impulse in the pipeline gets each round's input."""

    def __init__(self, options: PipelineOptions) -> None:
        direct = options.view_as(DirectOptions)
        self.in_process = direct.direct_running_mode == "in_memory" and direct.direct_num_workers == 1
        self._coder = _InPlaceCoder() if self.in_process else PackedCoder(InputChunk)
        self._runner = _RoundsRunner(self._coder if self.in_process else None)
        self._pipeline = beam.Pipeline(self._runner, options)
        # Beam asks for a view at every transform, and builds an argument parser for each. Views share their values.
        vars(self._pipeline.options)["view_as"] = cache(self._pipeline.options.view_as)
        self.feeds: beam.PCollection = (
            self._pipeline | beam.Impulse() | "Unpack" >> beam.Map(_decoded, self._coder).with_output_types(InputChunk)
        )

    def __enter__(self) -> Rounds:
        self._runner.run_pipeline(self._pipeline, self._pipeline.options)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._runner.workers.close_all()

    def run(self, feeds: Iterable[InputChunk]) -> None:
        """Returns when all that follows from these feeds has been done."""
        try:
            self._runner.run_round(map(self._coder.encode, feeds))
        finally:
            if self.in_process:
                _ELEMENTS.pop(self._coder.token, None)


def _decoded(data: bytes, coder: Any) -> InputChunk:
    return coder.decode(data)


def _unmonitored(get_processor: Callable[..., Any], *ids: str) -> Any:
    """Nothing reads a round's step timings. Their thread and their report would be over half of a small round."""
    processor = get_processor(*ids)
    sampler = processor.state_sampler
    sampler.start = partial(set_current_tracker, sampler)
    sampler.stop_if_still_running = partial(set_current_tracker, None)
    processor.monitoring_infos = list
    return processor


class _RoundsRunner(FnApiRunner):
    def __init__(self, in_place: _InPlaceCoder | None) -> None:
        super().__init__()
        self._in_place = in_place

    def create_stages(self, pipeline: Any) -> Any:
        for coder in pipeline.components.coders.values() if self._in_place else ():
            if (
                coder.spec.urn == python_urns.PICKLED_CODER
                and f"{PackedCoder.__name__}$".encode() in coder.spec.payload
            ):
                coder.CopyFrom(self._in_place.to_runner_api(None))  # type: ignore[union-attr]
        return super().create_stages(pipeline)

    def run_stages(self, stage_context: Any, stages: list[Any]) -> None:
        """Where FnApiRunner would run the stages once and stop its workers, only get ready."""
        # The workers' state cache starts afresh in each bundle, and sizing its entries takes most of a small round.
        worker_handlers.STATE_CACHE_SIZE_MB = 0
        self._context, self._stages = stage_context, stages
        self._payloads = [(step.spec, step.spec.payload) for stage in stages for step in stage.transforms]
        self.workers = worker_handlers.WorkerHandlerManager(stage_context.components.environments, self._provision_info)
        for environment in {stage.environment for stage in stages} if self._in_place else ():
            for worker in self.workers.get_worker_handlers(environment, 1):
                if isinstance(worker, worker_handlers.EmbeddedWorkerHandler):
                    processors = worker.bundle_processor_cache
                    vars(processors)["get"] = partial(_unmonitored, partial(type(processors).get, processors))

    def run_round(self, elements: Iterable[bytes]) -> None:
        for spec, payload in self._payloads:  # setting a round up overwrites them
            spec.payload = payload
        context = self._context
        this_round = execution.FnApiRunnerExecutionContext(
            self._stages,
            self.workers,
            context.components,
            context.safe_coders,
            context.data_channel_coders,
            self._num_workers,
        )
        this_round.setup()
        ready = this_round.queues.ready_inputs
        stage, impulse = ready.deque()
        (buffer,) = impulse.data.values()
        buffer.clear()
        buffer.reset()
        for element in elements:
            buffer.append(_IMPULSE_CODER.get_impl().encode_nested(GlobalWindows.windowed_value(element)))
        ready.enque((stage, impulse))
        while len(ready):
            stage, bundle = ready.deque()
            self._execute_bundle(this_round, this_round.bundle_manager_for(this_round.stages[stage]), bundle)
            if not len(ready):
                self._schedule_ready_bundles(this_round)
