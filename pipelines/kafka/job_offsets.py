"""What a stream on a cluster stores in Kafka's consumer groups, so that it outlives any job and any checkpoint.

GROUP holds how far the input has been read, and where reading began. GROUP.pool.NAME holds how many of a pool's
answers are in the output, and their checksum.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import msgspec

from allocator.errors import InputError
from pipelines.kafka.admin import Admin
from pipelines.kafka.client import Committed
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


def published_answers(admin: Admin, job: StreamConfig) -> dict[str, int]:
    return {pool: Published.read(admin.committed(pool_group(job, pool), job.output)).answers for pool in job.pools}


def group_offsets(admin: Admin, job: StreamConfig) -> dict[int, Committed]:
    return admin.committed(job.group, job.input)


def origin_in(committed: Mapping[int, Committed]) -> Offsets:
    """Empty unless a stream on a cluster set these offsets."""
    origin = {}
    for partition, (_, metadata) in committed.items():
        with suppress(msgspec.MsgspecError):
            origin[partition] = msgspec.json.decode(metadata, type=_InputMark).cluster_origin
    return origin


def refuse_a_clusters_group(job: StreamConfig) -> None:
    """For a stream on one machine. The offsets of such a group say what was read, and not what was answered."""
    with Admin(job.kafka) as admin:
        committed = group_offsets(admin, job)
    if origin_in(committed):
        raise InputError(
            f"Group {job.group!r} belongs to a stream on a cluster, and one machine cannot go on from there. "
            "Add the cluster's flags, or choose a new --group and --output."
        )


def store_progress(admin: Admin, job: StreamConfig, positions: Offsets, origin: Offsets) -> None:
    """The positions serve tools that show a group's lag. A restore takes its own from the checkpoint."""
    offsets = {
        partition: Committed(offset, msgspec.json.encode(_InputMark(origin.get(partition, 0))).decode())
        for partition, offset in positions.items()
    }
    admin.commit(job.group, job.input, offsets)
