"""What a stream stores in Kafka beside each committed offset. With it, lost state is noticed and can be rebuilt."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import version
from typing import NamedTuple

import msgspec

from pipelines.kafka.groups import Committed
from pipelines.kafka.stream_config import Offsets

RELEASE = version("twosided-allocator")


class _Mark(msgspec.Struct):
    """A later release may add fields."""

    origin: int
    answers: str
    release: str


class GroupPlace(NamedTuple):
    """`digest` is of all answers up to `offsets`. It is None where something other than a stream set them."""

    offsets: Offsets
    origin: Offsets
    digest: str | None
    release: str | None = None


def marked(offsets: Offsets, origin: Offsets, digest: str) -> dict[int, Committed]:
    return {
        partition: Committed(offset, msgspec.json.encode(_Mark(origin.get(partition, 0), digest, RELEASE)).decode())
        for partition, offset in offsets.items()
    }


def group_place(committed: Mapping[int, Committed]) -> GroupPlace:
    offsets = {partition: each.offset for partition, each in committed.items()}
    try:
        marks = {partition: msgspec.json.decode(each.metadata, type=_Mark) for partition, each in committed.items()}
    except msgspec.MsgspecError:
        return GroupPlace(offsets, {}, None)
    signed = {(mark.answers, mark.release) for mark in marks.values()}
    origin = {partition: mark.origin for partition, mark in marks.items()}
    return GroupPlace(offsets, origin, *signed.pop()) if len(signed) == 1 else GroupPlace(offsets, origin, None)
