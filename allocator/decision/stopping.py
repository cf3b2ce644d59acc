"""Describe a pool that has stopped because its own code raised an exception."""

from __future__ import annotations

import msgspec

from allocator.errors import shown


class Stopped(msgspec.Struct):
    """Why a pool rejects every request, until an amendment lets it try again."""

    cause: str
    request: str | None = None  # This is the id of the request that was being decided, or else of the next one.
    before_start: bool = False

    @property
    def warning(self) -> str:
        return (
            f"The pool has stopped{self._why}. It rejects every request as `stopped`. "
            "Mend its policy, after a clean stop if this is a stream, and then send any amendment, "
            'such as {"id": "resume", "amend": {}}.'
        )

    @property
    def past_warning(self) -> str:
        return f"The pool had stopped{self._why}, until an amendment resumed it."

    @property
    def _why(self) -> str:
        return f"{f' at the request {shown(self.request)}' if self.request else ''}, as its code raised {self.cause}"
