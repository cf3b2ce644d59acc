"""Number a pool's samples in the order in which they are given, which a pipeline's estimates rely on.

A sample's number is its stage's index, until the pool goes back to a mark and so ends some stages a second time.
"""

from allocator.sequencing.steps import Adopt
from allocator.state.packing import Count, pack, unpack


class StageNumbers:
    def __init__(self) -> None:
        self.discarded = 0  # This many samples belong to stages that were undone.
        self._pending: dict[int, int] = {}  # These stages await their estimates, under numbers that differ.

    def give(self, index: int) -> int:
        """Return the number for the sample of a stage that has just ended."""
        if self.discarded:
            self._pending[index] = index + self.discarded
        return index + self.discarded

    def of(self, index: int) -> int:
        return self._pending.get(index, index)

    def adoption(self, index: int) -> Adopt:
        number = self._pending.pop(index, index)
        return Adopt(number, number - index)

    def state(self) -> bytes:
        return pack((self.discarded, self._pending))

    def load(self, state: bytes | None) -> None:
        """Restore what `state` returned. Formats 1 and 2 have none."""
        self.discarded, self._pending = unpack(state, tuple[Count, dict[Count, Count]]) if state else (0, {})
