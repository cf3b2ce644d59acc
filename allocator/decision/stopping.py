"""Describe a pool that has stopped because its own code raised an exception."""

from __future__ import annotations

import json

import msgspec

from allocator.errors import shown


class Stopped(msgspec.Struct):
    """Why a pool rejects every request, until an amendment lets it try again."""

    cause: str
    request: str | None = None  # This is the id of the request that was being decided, or else of the next one.
    before_start: bool = False

    def warning(self, pool: str) -> str:
        # An id that was used at an earlier stop would be a duplicate.
        resume = json.dumps({"id": f"resume-{(self.request or '')[-40:]}", "pool": pool, "amend": {}})
        return (
            f"The pool has stopped{self._why}. It rejects every request as `stopped`. "
            f"Mend its policy, after a clean stop if this is a stream, and then send any amendment, such as {resume}."
        )

    @property
    def past_warning(self) -> str:
        return f"The pool had stopped{self._why}, until an amendment resumed it."

    @property
    def _why(self) -> str:
        return f"{f' at the request {shown(self.request)}' if self.request else ''}, as its code raised {self.cause}"
