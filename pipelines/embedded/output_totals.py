"""Keep totals of a stream's output, by which a second run proves that it decides as the first did."""

from __future__ import annotations

import zlib
from collections.abc import Iterable

import msgspec

from allocator.decision.assignments import AssignmentBlock
from allocator.requests.dead_letters import DeadLetter
from pipelines.kafka.client import Message


class OutputTotals(msgspec.Struct):
    """Count `dead_letters` by reason, and the rest by pool. Checkpoints store these fields under their names.

    Nothing here depends on how the log was cut into rounds, or on how pools were interleaved.
    """

    requests: dict[str, int] = {}
    assigned: dict[str, int] = {}
    checksums: dict[str, int] = {}
    dead_letters: dict[str, int] = {}

    def add_assignments(self, block: AssignmentBlock, messages: Iterable[Message], explained: bool) -> None:
        """Count a block. Its explanations are left out of the checksum, so `--explain` may change between runs."""
        if explained:
            plain = b"".join(msgspec.structs.replace(each, explain=None).to_json() for each in block)
        else:
            plain = b"".join([value for _, value in messages])
        self.requests[block.pool] = self.requests.get(block.pool, 0) + len(block)
        self.assigned[block.pool] = self.assigned.get(block.pool, 0) + block.assigned
        self.checksums[block.pool] = zlib.crc32(plain, self.checksums.get(block.pool, 0))

    def add_dead_letters(self, letters: Iterable[DeadLetter]) -> None:
        for letter in letters:
            self.dead_letters[letter.reason] = self.dead_letters.get(letter.reason, 0) + 1

    def copy(self) -> OutputTotals:
        return OutputTotals(*map(dict, msgspec.structs.astuple(self)))

    @property
    def total_requests(self) -> int:
        return sum(self.requests.values())

    @property
    def digest(self) -> str:
        """Return the totals as a short text. Kafka keeps it from one release to the next, so its form is fixed."""
        checksum = zlib.crc32(msgspec.json.encode(sorted(self.checksums.items())))
        return f"{self.total_requests}/{sum(self.dead_letters.values())}/{checksum:08x}"
