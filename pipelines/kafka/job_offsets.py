"""What a stream on a cluster stores in Kafka's consumer groups, so that it outlives any job and any checkpoint.

GROUP holds how far the input has been read, and where reading began. GROUP.pool.NAME holds how many of a pool's
answers are in the output, and their checksum.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import msgspec
from kafka.protocol.consumer import OffsetCommitRequest
from kafka.protocol.metadata import CoordinatorType

from allocator.errors import InputError
from pipelines.kafka.cluster import Cluster, check
from pipelines.kafka.groups import Committed, committed_offsets, fetch_offsets
from pipelines.kafka.stream_config import Offsets, StreamConfig


class _InputMark(msgspec.Struct):
    """A later release may add fields, here and in the next."""

    cluster_origin: int


class _OutputMark(msgspec.Struct):
    checksum: int


class Published(NamedTuple):
    """A pool's first `answers` assignments."""

    answers: int = 0
    checksum: int = 0

    @classmethod
    def read(cls, committed: Mapping[int, Committed]) -> Published:
        if 0 not in committed:
            return cls()
        return cls(committed[0].offset, msgspec.json.decode(committed[0].metadata, type=_OutputMark).checksum)

    def as_offsets(self) -> dict[int, Committed]:
        return {0: Committed(self.answers, msgspec.json.encode(_OutputMark(self.checksum)).decode())}


def pool_group(job: StreamConfig, pool: str) -> str:
    return f"{job.group}.pool.{pool}"


def published_answers(cluster: Cluster, job: StreamConfig) -> dict[str, int]:
    answers = {}
    for pool in job.pools:
        fetch = partial(fetch_offsets, cluster, pool_group(job, pool), job.output, stable=False)
        answers[pool] = Published.read(cluster.retry(fetch, f"reading how far pool {pool!r} is")).answers
    return answers


def group_offsets(cluster: Cluster, job: StreamConfig) -> dict[int, Committed]:
    fetch = partial(fetch_offsets, cluster, job.group, job.input, stable=False)
    return cluster.retry(fetch, f"reading the offsets of group {job.group!r}")


def origin_in(committed: Mapping[int, Committed]) -> Offsets:
    """Empty unless a stream on a cluster set these offsets."""
    origin = {}
    for partition, (_, metadata) in committed.items():
        with suppress(msgspec.MsgspecError):
            origin[partition] = msgspec.json.decode(metadata, type=_InputMark).cluster_origin
    return origin


def refuse_a_clusters_group(job: StreamConfig) -> None:
    """For a stream on one machine. The offsets of such a group say what was read, and not what was answered."""
    if origin_in(committed_offsets(job.kafka, job.group, job.input)):
        raise InputError(
            f"Group {job.group!r} belongs to a stream on a cluster, and one machine cannot go on from there. "
            "Add the cluster's flags, or choose a new --group and --output."
        )


def store_progress(cluster: Cluster, job: StreamConfig, positions: Offsets, origin: Offsets) -> None:
    """The positions serve tools that show a group's lag. A restore takes its own from the checkpoint."""
    entry = OffsetCommitRequest.OffsetCommitRequestTopic
    partitions = [
        entry.OffsetCommitRequestPartition(
            partition_index=partition,
            committed_offset=offset,
            committed_metadata=msgspec.json.encode(_InputMark(origin.get(partition, 0))).decode(),
        )
        for partition, offset in positions.items()
    ]
    request = OffsetCommitRequest(
        group_id=job.group,
        generation_id_or_member_epoch=-1,
        member_id="",
        topics=[entry(name=job.input, partitions=partitions)],
        min_version=5,
        max_version=8,
    )

    def commit() -> None:
        for part in cluster.ask(cluster.coordinator(CoordinatorType.GROUP, job.group), request).topics[0].partitions:
            check(part.error_code)

    cluster.retry(commit, f"committing for group {job.group!r}")
