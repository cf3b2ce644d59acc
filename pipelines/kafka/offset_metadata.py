"""A stream stores metadata in Kafka beside each committed offset. With it, lost state is noticed and rebuilt."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from allocator import __version__
from pipelines.kafka.client import Committed
from pipelines.kafka.stream_config import Offsets, Waiting

RELEASE = __version__


class _Metadata(msgspec.Struct, omit_defaults=True):
    """This is a stored format. A later release may add fields, but must not rename any."""

    origin: int
    digest: str = msgspec.field(name="answers")
    release: str
    waiting: Waiting = {}


class GroupProgress(NamedTuple):
    """A group began to read at `origin`, and has committed `offsets`.

    `digest` sums up all output so far. It is None where something other than a stream set the offsets.
    The `waiting` records lie before the offsets, and are still to be answered.
    """

    offsets: Offsets
    origin: Offsets
    digest: str | None
    release: str | None = None
    waiting: Waiting = {}  # noqa: RUF012


def with_metadata(offsets: Offsets, origin: Offsets, digest: str, waiting: Waiting) -> dict[int, Committed]:
    """Return the offsets as a stream commits them."""
    metadata = {partition: _Metadata(origin.get(partition, 0), digest, RELEASE, waiting) for partition in offsets}
    return {each: Committed(offset, msgspec.json.encode(metadata[each]).decode()) for each, offset in offsets.items()}


def group_progress(committed: Mapping[int, Committed]) -> GroupProgress:
    """Read a group's committed offsets and their metadata."""
    offsets = {partition: each.offset for partition, each in committed.items()}
    try:
        stored = {
            partition: msgspec.json.decode(each.metadata, type=_Metadata) for partition, each in committed.items()
        }
    except msgspec.MsgspecError:
        return GroupProgress(offsets, {}, None)
    origin = {partition: each.origin for partition, each in stored.items()}
    signed = [(each.digest, each.release, each.waiting) for each in stored.values()]
    agreed = signed and signed.count(signed[0]) == len(signed)
    return GroupProgress(offsets, origin, *signed[0]) if agreed else GroupProgress(offsets, origin, None)
