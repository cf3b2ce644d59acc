"""Keep a streaming job's progress in Kafka's consumer groups, where it outlives any job and any checkpoint.

GROUP holds how far the input has been read, and where reading began. GROUP.pool.NAME holds how many of a pool's
assignments are in the output, and their checksum.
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


class _InputMetadata(msgspec.Struct):
    """The offset metadata of the input. A later release may add fields, here and in the output's."""

    cluster_origin: int


class _OutputMetadata(msgspec.Struct):
    checksum: int


class Published(NamedTuple):
    """The count and the checksum of a pool's first assignments."""

    assignments: int = 0
    checksum: int = 0

    @classmethod
    def read(cls, committed: Mapping[int, Committed]) -> Published:
        if 0 not in committed:
            return cls()
        return cls(committed[0].offset, msgspec.json.decode(committed[0].metadata, type=_OutputMetadata).checksum)

    def as_offsets(self) -> dict[int, Committed]:
        return {0: Committed(self.assignments, msgspec.json.encode(_OutputMetadata(self.checksum)).decode())}


def pool_group(config: StreamConfig, pool: str) -> str:
    return f"{config.group}.pool.{pool}"


def published_count(admin: Admin, config: StreamConfig) -> int:
    """Return how many assignments of all pools are in the output."""
    groups = (pool_group(config, pool) for pool in config.pools)
    return sum(Published.read(admin.committed(group, config.output)).assignments for group in groups)


def group_offsets(admin: Admin, config: StreamConfig) -> dict[int, Committed]:
    return admin.committed(config.group, config.input)


def origin_in(committed: Mapping[int, Committed]) -> Offsets:
    """Return where the group's first job began to read. It is empty unless a streaming job set these offsets."""
    origin = {}
    for partition, (_, metadata) in committed.items():
        with suppress(msgspec.MsgspecError):
            origin[partition] = msgspec.json.decode(metadata, type=_InputMetadata).cluster_origin
    return origin


def refuse_a_jobs_group(config: StreamConfig) -> None:
    """Keep an embedded stream off a job's group, whose offsets say what was read and not what was assigned."""
    with Admin(config.kafka) as admin:
        committed = group_offsets(admin, config)
    if origin_in(committed):
        raise InputError(
            f"Group {config.group!r} belongs to a stream on a cluster or on Prism, and only such a job can go on. "
            "Add that job's --runner and flags, or choose a new --group and --output."
        )


def store_progress(admin: Admin, config: StreamConfig, positions: Offsets, origin: Offsets) -> None:
    """Commit the positions for tools that show a group's lag. A restore takes its own from the checkpoint."""
    offsets = {
        partition: Committed(offset, msgspec.json.encode(_InputMetadata(origin.get(partition, 0))).decode())
        for partition, offset in positions.items()
    }
    admin.commit(config.group, config.input, offsets)
