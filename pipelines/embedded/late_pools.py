"""Let a pool whose work is slow, as when it solves a large LP, fall behind on a thread while the others go on."""

from __future__ import annotations

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from threading import Thread
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from allocator.requests.blocks import Block
from pipelines.kafka.stream_config import Waiting

MOST_LATE = 4  # Each late pool takes a thread, and room in the offsets' metadata. With more, all wait.

Result = TypeVar("Result")


class _Turn(NamedTuple):
    """Some blocks of one pool, and the future list of their results."""

    blocks: list[Block]
    results: Future


class LatePools(Generic[Result]):
    """Pass each pool's blocks to `decide` in their order, on one thread at a time. So timing changes no result."""

    def __init__(self, decide: Callable[[Block], Result]) -> None:
        self._decide = decide
        self._queued: dict[str, list[Block]] = {}
        self._turns: dict[str, _Turn] = {}

    @property
    def waiting(self) -> Waiting:
        """Return how many of each pool's latest records have had no result yet."""
        waiting: Waiting = {}
        for pool, blocks in [*self._queued.items(), *((pool, turn.blocks) for pool, turn in self._turns.items())]:
            waiting[_key(pool)] = waiting.get(_key(pool), 0) + sum(len(block.requests) for block in blocks)
        return waiting

    def add(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._queued.setdefault(block.pool, []).append(block)

    def decide_all_but(self, waiting: Waiting) -> list[Result]:
        """Return the results of all but so many of each pool's latest records, however long that takes."""
        results = self._collect(wait=True)
        for pool in list(self._queued):
            due, held = _split(self._queued.pop(pool), waiting.get(_key(pool), 0))
            self.add(held)
            results += map(self._decide, due)
        return results

    def decide_promptly(self, patience: float) -> list[Result]:
        """Return the results that are ready. A pool that takes over `patience` seconds is left to go on alone."""
        results = self._collect(wait=False)
        room = MOST_LATE - len(self._turns)
        turns = {
            pool: _Turn(self._queued.pop(pool), Future()) for pool in list(self._queued) if pool not in self._turns
        }
        self._turns |= turns
        queue = deque(turns.values())
        while queue:
            # An executor's threads are joined at exit, so a second signal would have to wait for an LP.
            left, worker = len(queue) - 1, Thread(target=self._work, args=[queue], name="pools", daemon=True)
            worker.start()
            worker.join(patience)
            while worker.is_alive() and (len(queue) < left or not room):
                left = len(queue)
                worker.join(patience)
            queue, room = deque(_drained(queue)), room - 1  # A slow worker is left with only the turn that it is in.
        return results + self._collect(wait=False)

    def _work(self, queue: deque[_Turn]) -> None:
        for turn in _drained(queue):
            try:
                turn.results.set_result([self._decide(block) for block in turn.blocks])
            except BaseException as error:
                turn.results.set_exception(error)

    def _collect(self, *, wait: bool) -> list[Result]:
        over = [pool for pool, turn in self._turns.items() if wait or turn.results.done()]
        return [result for pool in over for result in self._turns.pop(pool).results.result()]


@cache
def _key(pool: str) -> str:
    """Return a short name for a pool, because Kafka limits the size of an offset's metadata. It is a stored format."""
    return hashlib.sha256(pool.encode()).hexdigest()[:16]


def _drained(queue: deque[_Turn]) -> Iterator[_Turn]:
    """Take turns from a queue until it is empty. Two threads may do so at once, and each turn goes to one."""
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def _split(blocks: list[Block], last: int) -> tuple[list[Block], list[Block]]:
    """Return the blocks without their `last` records, and those records."""
    held = []
    while blocks and last:
        block = blocks.pop()
        if (size := len(block.requests)) > last:
            blocks.append(block.take(np.arange(size - last)))
            block = block.take(np.arange(size - last, size))
        held.append(block)
        last -= len(block.requests)
    return blocks, held[::-1]
