"""Submit the stream to a cluster, and follow it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from threading import Event
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions, StandardOptions
from apache_beam.runners.runner import PipelineResult

from allocator.errors import InputError
from allocator.formats.wording import count_of
from allocator.policies.registry import make_policy
from pipelines.embedded.metrics import Metrics
from pipelines.jobs.beam_options import given_flags, runs_on_dataflow
from pipelines.jobs.following import FlinkHandle, Handle, follow
from pipelines.jobs.runner_errors import explained_failures
from pipelines.jobs.status_topic import standings_topic
from pipelines.jobs.stream_job import build_stream
from pipelines.jobs.watching import Watcher
from pipelines.kafka.admin import Admin
from pipelines.kafka.client import Committed
from pipelines.kafka.failures import InputLostError, RetryableError
from pipelines.kafka.job_offsets import group_offsets, origin_in, published_answers, store_progress
from pipelines.kafka.offset_metadata import group_progress
from pipelines.kafka.reader import Reader
from pipelines.kafka.source import Lane, lanes_of
from pipelines.kafka.stream_config import StreamConfig
from pipelines.kafka.topics import ensure_topic

_log = logging.getLogger(__name__)
_MOST_LANES = 256
_LANES_PER_SLOT = 2  # lanes are placed by their hash, so one for each slot would leave many slots without
# An answer waits for a bundle in each of six steps, and then for a checkpoint. Shorter costs more CPU.
_FLINK_DEFAULTS: dict[str, Any] = {
    "checkpointing_interval": 1000,
    "min_pause_between_checkpoints": 200,
    "max_bundle_time_mills": 100,
    "max_parallelism": 1024,  # a savepoint can be spread over so many slots, whatever the job began with
    "externalized_checkpoints_enabled": True,
    "retain_externalized_checkpoints_on_cancellation": True,
}


def stream_on_cluster(job: StreamConfig, options: PipelineOptions, stop: Event, tell: Callable[[str], None]) -> None:
    """Returns when the job ends, `stop` is set or a limit is reached. Dataflow needs no one to stay."""
    _check(job, options)
    if not runs_on_dataflow(options):
        options = _with_flink_defaults(job, options)
    handle = _handle(job, options)
    with ExitStack() as held:
        admin = held.enter_context(Admin(job.kafka))
        before = sum(published_answers(admin, job).values())
        lanes = _lanes(admin, job, options, before)
        watcher = None
        if job.metrics_port is not None:
            ensure_topic(job.kafka, str(standings_topic(job)))
            metrics = Metrics(job.pools)
            port = held.enter_context(metrics.served(job.metrics_host, job.metrics_port))
            tell(f"Metrics are at http://{job.metrics_host}:{port}/metrics")
            watcher = held.enter_context(Watcher(job, metrics))
            metrics.ready.set(1)
        held.enter_context(explained_failures())
        result = submit(job, lanes, options)
        tell(f"Submitted: from {job.input} to {job.output} as group {job.group}. Dead letters: {job.dead_letters}")
        if runs_on_dataflow(options) and not watcher:
            return

        def at_its_limit() -> bool:
            try:
                if watcher:
                    watcher.refresh()
                return bool(
                    job.max_requests and sum(published_answers(admin, job).values()) >= before + job.max_requests
                )
            except RetryableError as outage:  # the job rides it out, and so must its watcher
                _log.warning(outage)
                return False

        follow(result, handle, stop, at_its_limit, tell)
        tell(f"{count_of(sum(published_answers(admin, job).values()), 'answer')} in topic {job.output}.")


def submit(job: StreamConfig, lanes: list[Lane], options: PipelineOptions) -> PipelineResult:
    options.view_as(StandardOptions).streaming = True
    pipeline = beam.Pipeline(options=options)
    build_stream(pipeline, job, lanes, rolls_back=not runs_on_dataflow(options))
    return pipeline.run()


def _handle(job: StreamConfig, options: PipelineOptions) -> Handle:
    address = given_flags(options).get("flink_master", "[auto]")
    if not (runs_on_dataflow(options) or address.startswith("[")):
        return FlinkHandle(address, given_flags(options)["job_name"])
    if job.max_requests:
        raise InputError("--max-requests: only Flink's REST API can stop the job. Give its address as --flink_master.")
    return Handle()


def _check(job: StreamConfig, options: PipelineOptions) -> None:
    if job.state:
        raise InputError("--state: on a cluster the runner keeps the state. Leave it out; see --savepoint_path.")
    if job.idle_timeout:
        raise InputError("--idle-timeout: a cluster cannot tell idle from slow. Leave it out, or use --max-requests.")
    interval = given_flags(options).get("checkpointing_interval", "1")
    if not interval.isdecimal() or not int(interval):
        raise InputError("--checkpointing_interval: answers go out at checkpoints, so give milliseconds above 0.")
    for pool in () if _restores(options) else job.pools.values():
        make_policy(pool).check()


def _restores(options: PipelineOptions) -> bool:
    dataflow = options.view_as(GoogleCloudOptions)
    return bool(given_flags(options).get("savepoint_path") or dataflow.update or dataflow.create_from_snapshot)


def _lanes(admin: Admin, job: StreamConfig, options: PipelineOptions, published: int) -> list[Lane]:
    """A job without state begins where its group's first did, decides all again, and writes only what is new."""
    committed = group_offsets(admin, job)
    origin = origin_in(committed)
    with Reader(job.kafka, job.input, latest=job.latest) as reader:
        earliest, start, topic_id = reader.earliest_offsets(), reader.positions, reader.topic_id
    if not _restores(options):
        if not origin:
            _require_a_new_group(job, committed, published)
            origin = start | {partition: each.offset for partition, each in committed.items()}
            store_progress(admin, job, origin, origin)
        for partition, first in earliest.items():
            if first > origin.get(partition, 0):
                raise InputLostError(
                    f"Topic {job.input!r}, partition {partition} no longer holds all that group {job.group!r} has "
                    "read, so the state cannot be rebuilt. Start from a checkpoint, with --savepoint_path."
                )
    slots = int(given_flags(options).get("parallelism", 0))
    most = min(slots * _LANES_PER_SLOT, _MOST_LANES) if slots > 0 else _MOST_LANES
    return lanes_of(dict.fromkeys(earliest, 0) | origin, topic_id, most)


def _require_a_new_group(job: StreamConfig, committed: Mapping[int, Committed], published: int) -> None:
    if published or group_progress(committed).digest:
        raise InputError(
            f"Group {job.group!r} was used by a stream on one machine, or its offsets were moved. "
            "A cluster cannot go on from there. Give it a new --group and --output."
        )
    with Reader(job.kafka, job.output, latest=True) as reader:
        if any(reader.positions.values()) and not job.afresh:
            raise InputError(
                f"Topic {job.output!r} holds answers that are not group {job.group!r}'s. Pass the --group of the "
                "last run, or count from zero with --from earliest or --from latest."
            )


def _with_flink_defaults(job: StreamConfig, options: PipelineOptions) -> PipelineOptions:
    given = given_flags(options)
    defaults = [
        f"--{name}" if value is True else f"--{name}={value}"
        for name, value in (_FLINK_DEFAULTS | {"job_name": job.group}).items()
        if name not in given
    ]
    return PipelineOptions([*options._flags, *defaults])
