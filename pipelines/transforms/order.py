"""Restore an order that a shuffle has lost, and drop what a runner delivers twice."""

from __future__ import annotations

import heapq
from collections import defaultdict
from typing import Generic, NamedTuple, TypeVar

from allocator.state.packing import Parts, pack, unpack

Item = TypeVar("Item")


class Span(NamedTuple):
    """A span is the positions from `start` up to `stop` of one ordered source, whose first span starts at 0."""

    source: str
    start: int
    stop: int


class InOrder(Generic[Item]):
    """A reorder buffer. It releases an item once all positions before the item's span have been passed.

    An item may also have a gate: a number that the caller must have reached, such as a count of estimates.
    """

    def __init__(self, kind: type[Item]) -> None:
        self._kind = kind
        self.passed: dict[str, int] = defaultdict(int)
        self._queues: dict[str, list[tuple[int, int, int]]] = defaultdict(list)  # Heaps of (start, stop, gate).
        # An item is packed when it is first saved, so one that is due at once is never packed.
        self._items: dict[Span, Item | bytes] = {}

    @property
    def held(self) -> int:
        return len(self._items)

    def add(self, span: Span, item: Item, gate: int = 0) -> None:
        if span.stop > self.passed[span.source] and span not in self._items:
            heapq.heappush(self._queues[span.source], (span.start, span.stop, gate))
            self._items[span] = item

    def pop(self, source: str, reached: int = 0) -> tuple[Item, int] | None:
        """Return the next item that is due, and the position before which its content is a repeat."""
        queue = self._queues[source]
        while queue and queue[0][0] <= (passed := self.passed[source]) and queue[0][2] <= reached:
            start, stop, _ = heapq.heappop(queue)
            item = self._items.pop(Span(source, start, stop))
            if stop > passed:
                self.passed[source] = stop
                return (unpack(item, self._kind) if isinstance(item, bytes) else item), passed
        return None

    def state(self) -> Parts:
        packed = {span: item if isinstance(item, bytes) else pack(item) for span, item in self._items.items()}
        self._items = dict(packed)
        return {"order": pack((self.passed, self._queues))} | {_name(span): item for span, item in packed.items()}

    def load(self, parts: Parts) -> None:
        passed, queues = unpack(parts["order"], tuple[dict[str, int], dict[str, list[tuple[int, int, int]]]])
        self.passed.update(passed)
        self._queues.update(queues)
        spans = [Span(source, start, stop) for source, queue in queues.items() for start, stop, _ in queue]
        self._items = {span: parts[_name(span)] for span in spans}


def _name(span: Span) -> str:
    return f"{span.start}-{span.stop}@{span.source}"
