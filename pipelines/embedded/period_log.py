"""Keep a stream's closed periods in a file of JSON lines, where each is written once."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from allocator.errors import InputError
from allocator.formats.files import Files

if TYPE_CHECKING:  # Showing a stored status must not load the compiler.
    from allocator.decision.pool_status import HorizonStatus, Status

PERIODS = "periods.jsonl"
# The periods in so much of the file's end stay in the summary too: about four months of days for five resources.
LISTED_BYTES = 128 << 10


class _Place(msgspec.Struct):
    """A line has these keys before those of the period's status, and `period` is the first of those."""

    pool: str
    number: int
    period: str


class PeriodLog:
    """Make the lines of the file, and remember which periods it has and which are the latest."""

    def __init__(self) -> None:
        self._written: dict[str, int] = {}
        self._latest: deque[tuple[str, bytes]] = deque()
        self._latest_bytes = 0

    def resume(self, path: Path, checkpointed: int) -> None:
        """Read the file's end. What follows the `checkpointed` bytes was written just before a crash."""
        with suppress(FileNotFoundError), path.open("r+b") as file:
            size = file.seek(0, os.SEEK_END)
            # A file that is shorter than the checkpoint knew it has been moved away, and begun again.
            if file.seek(max(min(checkpointed if checkpointed <= size else 0, size - LISTED_BYTES) - 1, 0)):
                file.readline()
            for line in file:
                if not line.endswith(b"\n"):
                    file.truncate(size - len(line))
                elif place := _place_of(line):
                    self._note(place.pool, place.number, line)

    def new_lines(self, pool: str, closed: Iterable[tuple[int, HorizonStatus]]) -> Iterator[bytes]:
        """Yield a line for each of these periods that the file does not have."""
        for number, status in closed:
            if number >= self._written.get(pool, 0):
                line = msgspec.json.encode({"pool": pool, "number": number, **status}) + b"\n"
                self._note(pool, number, line)
                yield line

    def with_latest(self, pools: Mapping[str, Status]) -> dict[str, Status]:
        """Return the statuses, with the latest closed periods back in their `periods`."""
        return _with_periods(pools, self._latest)

    def _note(self, pool: str, number: int, line: bytes) -> None:
        self._written[pool] = number + 1
        self._latest.append((pool, line))
        self._latest_bytes += len(line)
        while self._latest_bytes > LISTED_BYTES:
            self._latest_bytes -= len(self._latest.popleft()[1])


def with_all_periods(pools: Mapping[str, Status], folder: str, files: Files) -> dict[str, Status]:
    """Return a summary's statuses, with every period that its folder's file has in their `periods`."""
    path = f"{folder.rstrip('/')}/{PERIODS}"
    try:
        with files.open(path) as file:
            return _with_periods(pools, ((place.pool, line) for line in file if (place := _place_of(line))))
    except FileNotFoundError:
        return dict(pools)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}.") from None


def _place_of(line: bytes) -> _Place | None:
    """Return None for a line that is torn or damaged. Its period then stays counted in `earlier_periods`."""
    try:
        return msgspec.json.decode(line.decode(), type=_Place)
    except (ValueError, RecursionError):
        return None


def _with_periods(pools: Mapping[str, Any], lines: Iterable[tuple[str, bytes]]) -> dict[str, Status]:
    found: dict[str, dict[str, object]] = {name: {} for name, status in pools.items() if "earlier_periods" in status}
    for pool, line in lines:
        if pool in found:
            status = msgspec.json.decode(line)
            del status["pool"], status["number"]
            if status["period"] < pools[pool]["periods"][0]["period"]:  # The file may be ahead of the status.
                found[pool][status["period"]] = status
    result = dict(pools)
    for name, periods in found.items():
        result[name] = status = {**pools[name], "periods": [*periods.values(), *pools[name]["periods"]]}
        status["earlier_periods"] -= len(periods)
        if status["earlier_periods"] <= 0:
            del status["earlier_periods"]
    return result
