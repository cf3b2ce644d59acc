"""Keep the records that could not be used, with their bytes and the reason."""

from base64 import b64encode
from collections.abc import Iterable

import msgspec

from allocator.errors import InputError


class DeadLetter(msgspec.Struct, frozen=True):
    """A refused record. `reason` is bad_json, bad_field, unknown_pool, duplicate or too_large."""

    reason: str
    detail: str
    source: str
    raw: bytes

    def to_json(self) -> bytes:
        record = {"reason": self.reason, "detail": self.detail, "source": self.source}
        try:
            record["raw"] = self.raw.decode()
        except UnicodeDecodeError:
            record["raw_base64"] = b64encode(self.raw).decode()
        return msgspec.json.encode(record)


def in_order(letters: Iterable[DeadLetter]) -> list[DeadLetter]:
    """Sort one chunk's dead letters by the line or row at the end of their source."""
    return sorted(letters, key=lambda letter: int(letter.source.rpartition(":")[2]))


class BadRecord(InputError):
    """A record that is refused, and changes nothing. In a log it becomes a dead letter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail

    def __str__(self) -> str:
        return self.detail
