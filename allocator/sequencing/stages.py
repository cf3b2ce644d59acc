"""Collect each stage's sample, and mark where its estimate takes effect."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Program
from allocator.requests.options import Options, join_options
from allocator.sequencing.steps import Adopt, EndStage, Step
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

_MOST_PICKS = 10_000_000  # in a stored stage; making more would take gigabytes
_SMALL_PIECE = 2048  # requests; smaller pieces of a sample are merged, so that the state has few parts


class Stage(NamedTuple):
    """A stretch of the log, up to request `end`, on which one estimate is made.

    The sample is `size` requests spread over the stage, after the last `carried` of the sample before.
    The estimate takes effect `lag` requests after the end, unless the pool sets `estimate_lag`.
    """

    end: int
    size: int
    lag: int
    carried: int = 0


class Sample(msgspec.Struct, frozen=True):
    """A stage's requests, with the floors and caps scaled down to that many."""

    pool: str
    stage: int
    horizon: float  # the requests that the whole horizon is expected to have
    options: Options
    floor: Floats
    cap: Floats
    penalty: Floats
    must_assign: bool

    @property
    def program(self) -> Program:
        return Program([self.options], self.floor, self.cap, self.must_assign, self.penalty)


# Gives the stage of this index that begins at this request, or None if no more estimates are wanted.
StageSchedule = Callable[[int, int], Stage | None]


def no_stages(index: int, start: int) -> None:
    """Ask for no samples. This is the schedule for reading a log without deciding it."""


class Stages:
    def __init__(self, pool: Pool, schedule: StageSchedule) -> None:
        self._pool, self._schedule = pool, schedule
        self.index = 0  # of the open stage, and so the number of samples given out
        self._due: list[tuple[int, int]] = []  # (position, stage) of each estimate still to take effect
        self._pieces: list[Options] = []
        self._packed: list[bytes] = []  # the first pieces, as last saved
        self._open(0, schedule(0, 0))

    @property
    def due(self) -> list[int]:
        """The stages whose estimates are still to take effect."""
        return [stage for _, stage in self._due]

    def check(self, position: int, resources: int) -> None:
        """After `load`: the state must be one that this policy could have reached at that position."""
        require(self._start <= position < (self._stage.end if self._stage else sys.maxsize), "stage")
        require(not self._stage or self._schedule(self.index, self._start), "stage")
        require(len(set(self.due)) == len(self.due) and all(stage < self.index for stage in self.due), "estimates due")
        require(all(piece.is_sound(resources) for piece in self._pieces), "sample")
        require(sum(piece.requests for piece in self._pieces) >= np.searchsorted(self._picks, position), "sample")

    def room(self, seq: int) -> int:
        """How many requests from `seq` on come before the next stage end or estimate."""
        return min([self._stage.end if self._stage else sys.maxsize, *(position for position, _ in self._due)]) - seq

    def collect(self, seq: int, options: Options) -> None:
        low, high = np.searchsorted(self._picks, [seq, seq + options.requests])
        if low < high:
            self._pieces.append(options.take(self._picks[low:high] - seq))
            while len(self._pieces) > 1 and self._pieces[-2].requests <= min(self._pieces[-1].requests, _SMALL_PIECE):
                self._pieces[-2:] = [join_options(self._pieces[-2:])]
                del self._packed[len(self._pieces) - 1 :]

    def close(self, seq: int) -> tuple[EndStage, Options] | None:
        """If a stage ends at `seq`: its step and its sample."""
        if self._stage is None or seq < self._stage.end:
            return None
        ended, sample = EndStage(self.index), join_options(self._pieces)
        lag = self._pool.estimate_lag
        self._due.append((seq + (self._stage.lag if lag is None else lag), self.index))
        self.index += 1
        self._open(seq, following := self._schedule(self.index, seq))
        carried = min(following.carried if following else 0, sample.requests)
        self._pieces = [sample.between(sample.requests - carried, sample.requests)] if carried else []
        self._packed = []
        return ended, sample

    def adoptions(self, seq: int) -> list[Step]:
        steps: list[Step] = [Adopt(stage) for position, stage in self._due if position <= seq]
        self._due = [(position, stage) for position, stage in self._due if position > seq]
        return steps

    def state(self) -> Parts:
        self._packed += map(pack, self._pieces[len(self._packed) :])
        pieces = {str(place): piece for place, piece in enumerate(self._packed)}
        return {"open": pack((self.index, self._start, self._stage, self._due))} | nested("sample", pieces)

    def load(self, parts: Parts) -> None:
        self.index, start, stage, self._due = unpack(
            parts["open"], tuple[Count, Count, Stage | None, list[tuple[Count, Count]]]
        )
        if stage:
            require(min(stage) >= 0 and stage.end < 2**62 and min(stage.size, stage.end - start) < _MOST_PICKS, "stage")
        self._open(start, stage)
        pieces = within("sample", parts)
        self._packed = [pieces[str(place)] for place in range(len(pieces))]
        self._pieces = [unpack(piece, Options) for piece in self._packed]

    def _open(self, start: int, stage: Stage | None) -> None:
        if stage and not (stage.end > start and stage.size > 0 and stage.lag >= 0):
            raise ValueError(f"the policy's stage {self.index} must end after {start} and have a sample: {stage}")
        self._start, self._stage = start, stage
        self._picks = _spread(start, stage, [self._pool.seed, self.index]) if stage else np.empty(0, np.int64)


def _spread(start: int, stage: Stage, seed: list[int]) -> Longs:
    """One seeded pick from each of `size` equal stretches, so that no rhythm in the log biases the sample."""
    length = stage.end - start
    size = min(stage.size, length)
    steps = np.arange(size + 1)
    edges = start + steps * (length // size) + steps * (length % size) // size
    chance = np.random.PCG64(seed).random_raw(size)  # NumPy keeps the raw stream the same in every release
    return edges[:-1] + (chance >> np.uint64(1)).astype(np.int64) % np.diff(edges)
