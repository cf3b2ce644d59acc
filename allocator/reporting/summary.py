"""Define `summary.json`, and read it back from a run folder or a stream's state folder."""

from __future__ import annotations

from typing import TYPE_CHECKING, NotRequired, TypedDict, cast

import msgspec

from allocator.errors import InputError
from allocator.formats.files import Files

if TYPE_CHECKING:  # Showing a stored status must not load the compiler.
    from allocator.decision.pool_status import Status

SUMMARY = "summary.json"
NEW_RUN = ".unfinished/new"  # A run is written here. Once it has its summary, it is whole and replaces the earlier one.
FORMAT = 1


class StreamStatus(TypedDict):
    """Where a stream had got to in its input topic at its last checkpoint."""

    group: str
    input: str
    offsets: dict[int, int]  # These are by partition. JSON writes the partitions as strings.
    stopped: bool  # The stream stopped cleanly at this checkpoint.
    time: str


class Summary(TypedDict):
    """The content of `summary.json`."""

    format: int
    requests: int
    dead_letters: int
    dead_letters_by_reason: dict[str, int]
    warnings: list[str]
    stream: NotRequired[StreamStatus]  # Only a stream's summary has this.
    pools: dict[str, Status]


class _StoredPrice(msgspec.Struct):
    price: float | None


class _StoredPool(msgspec.Struct):
    resources: dict[str, _StoredPrice]


class _StoredSummary(msgspec.Struct):
    """A warm start reads this part of a summary, so it is checked in advance."""

    pools: dict[str, _StoredPool]


def read_summary(folder: str, files: Files) -> Summary:
    """Read a folder's summary. Raise InputError if it is missing, damaged or from a later release."""
    path = f"{folder.rstrip('/')}/{SUMMARY}"
    try:
        with files.open(path) as file:
            summary = msgspec.json.decode(file.read(), type=dict)
        if msgspec.convert(summary.get("format"), int) > FORMAT:
            raise InputError(f"{path}: written by a later release, in format {summary['format']}. Upgrade to read it.")
        msgspec.convert(summary, _StoredSummary)
    except (FileNotFoundError, NotADirectoryError):
        if SUMMARY in files.names(new_run := f"{folder.rstrip('/')}/{NEW_RUN}"):
            return read_summary(new_run, files)
        raise InputError(
            f"{folder}: no {SUMMARY} there. Name the folder of a finished run, or a stream's state."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}.") from None
    except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a run's summary: {error}.") from None
    return cast(Summary, summary)
