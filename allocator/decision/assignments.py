"""The allocator's output: single assignments, and blocks of them in columns."""

from collections.abc import Iterator
from itertools import repeat
from typing import NotRequired, TypedDict

import msgspec

from allocator.decision.cap_guard import REASONS
from allocator.kernels.compilation import Bytes, Floats, Indices
from allocator.requests.names import Names
from allocator.requests.texts import Texts


class OptionScore(TypedDict):
    """One option in an explanation, with the resource that kept it from being taken if there was one."""

    channel: str
    revenue: float
    score: float
    blocked_by: NotRequired[str]


Explanation = list[OptionScore]


class Assignment(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """The decision on one request. A rejection has no channel, a revenue of 0 and a reason."""

    id: str
    pool: str
    seq: int
    channel: str | None
    revenue: float
    reason: str | None
    period: str | None = None
    explain: Explanation | None = None

    def to_json(self) -> bytes:
        return msgspec.json.encode(self)


class AssignmentBlock(msgspec.Struct, frozen=True):
    """One pool's consecutive assignments from `seq` on, in columns. Iterating yields each Assignment."""

    pool: str
    seq: int
    _ids: Texts
    _channel: Indices  # Each is an index into `_names`, or -1 for a rejection.
    _names: Names
    _revenue: Floats
    _reason: Bytes
    _period: str | None = None
    _explain: list[Explanation] | None = None

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def assigned(self) -> int:
        """Return how many of the requests were given a channel."""
        return int((self._channel >= 0).sum())

    def __iter__(self) -> Iterator[Assignment]:
        return map(
            Assignment,
            self._ids.strings(),
            repeat(self.pool),
            range(self.seq, self.seq + len(self)),
            map([*self._names, None].__getitem__, self._channel.tolist()),
            self._revenue.tolist(),
            map(REASONS.__getitem__, self._reason.tolist()),
            repeat(self._period),
            self._explain or repeat(None),
        )

    def to_json_lines(self) -> bytes:
        return msgspec.json.Encoder().encode_lines(self)
