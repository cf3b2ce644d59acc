"""A stream stores metadata in Kafka beside each committed offset. With it, lost state is noticed and rebuilt."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from allocator import __version__
from pipelines.kafka.client import Committed
from pipelines.kafka.stream_config import Offsets

RELEASE = __version__


class _Metadata(msgspec.Struct):
    """This is a stored format. A later release may add fields, but must not rename any."""

    origin: int
    digest: str = msgspec.field(name="answers")
    release: str


class GroupProgress(NamedTuple):
    """A group began to read at `origin`, and has committed `offsets`.

    `digest` sums up all output so far. It is None where something other than a stream set the offsets.
    """

    offsets: Offsets
    origin: Offsets
    digest: str | None
    release: str | None = None


def with_metadata(offsets: Offsets, origin: Offsets, digest: str) -> dict[int, Committed]:
    """Return the offsets as a stream commits them."""
    return {
        partition: Committed(offset, msgspec.json.encode(_Metadata(origin.get(partition, 0), digest, RELEASE)).decode())
        for partition, offset in offsets.items()
    }


def group_progress(committed: Mapping[int, Committed]) -> GroupProgress:
    """Read a group's committed offsets and their metadata."""
    offsets = {partition: each.offset for partition, each in committed.items()}
    try:
        stored = {
            partition: msgspec.json.decode(each.metadata, type=_Metadata) for partition, each in committed.items()
        }
    except msgspec.MsgspecError:
        return GroupProgress(offsets, {}, None)
    signed = {(each.digest, each.release) for each in stored.values()}
    origin = {partition: each.origin for partition, each in stored.items()}
    return GroupProgress(offsets, origin, *signed.pop()) if len(signed) == 1 else GroupProgress(offsets, origin, None)
