"""Collect each stage's sample, and mark the position at which its estimate takes effect."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.pool import Pool
from allocator.forecast.weekly_sample import GOLDEN
from allocator.kernels.compilation import Floats, Indices, Longs
from allocator.lp import Program
from allocator.requests.options import Options, join_options
from allocator.requests.texts import Texts
from allocator.sequencing.steps import Adopt, EndStage, Step
from allocator.sequencing.thinning import SEGMENT_BYTES, fitting_share
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

# A larger sample is thinned. With the contracts of a million resources, this stays under Dataflow's 80 MB for a value.
MOST_SAMPLE_BYTES = 48 << 20
# A request's bytes beyond this count three times, since prices gain less from more options than from more requests.
_USUAL_REQUEST_BYTES = 1024
_MOST_PICKED = 2_000_000  # More requests than this would not fit even with one option and one use each.


class Stage(NamedTuple):
    """A range of the log, ending at request `end`, from which one estimate is made.

    The sample is the last `carried` requests of the previous sample, followed by `size` requests spread over the stage.
    It is thinned evenly if those would take more than MOST_SAMPLE_BYTES. The estimate takes effect `lag` requests after
    the end, unless the pool sets `estimate_lag`.
    """

    end: int
    size: int
    lag: int
    carried: int = 0


class Sample(msgspec.Struct, frozen=True):
    """The sampled requests of a stage, with the floors and caps scaled down to their number."""

    pool: str
    stage: int
    horizon: float  # The whole horizon is expected to have this many requests.
    options: Options
    floor: Floats
    cap: Floats
    penalty: Floats
    must_assign: bool
    hours: Floats = msgspec.field(default_factory=lambda: np.empty(0))  # For planning, these are the requests' times.
    discarded: int = 0  # A pipeline's `stage` also counts this many samples of stages that were undone.
    shares: list[tuple[int, int, float, bool]] = []  # Each own "N% of NAME" has its owner, base, ratio and `is_cap`.
    attributes: Texts | None = None  # For planning with channels, these two are as in `TimedRequests`.
    brought: Indices | None = None

    @property
    def program(self) -> Program:
        return Program([self.options], self.floor, self.cap, self.must_assign, self.penalty)


# A schedule maps a stage's index and first request to the stage, or to None if no more estimates are wanted.
StageSchedule = Callable[[int, int], Stage | None]


def no_stages(index: int, start: int) -> None:
    """Ask for no samples. This is the schedule for reading a log without deciding it."""


class Stages:
    """Number the stages, and say where each one's estimate takes effect."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.index = 0  # This is the index of the open stage, and so the number of samples completed.
        self._due: list[tuple[int, int]] = []  # Each pending estimate has its position and its stage here.

    @property
    def due(self) -> list[int]:
        """Return the stages whose estimates have yet to take effect."""
        return [stage for _, stage in self._due]

    def adoptions(self, seq: int) -> list[Step]:
        """Return an Adopt step for each estimate that is due by `seq`."""
        steps: list[Step] = [Adopt(stage) for position, stage in self._due if position <= seq]
        self._due = [(position, stage) for position, stage in self._due if position > seq]
        return steps

    def _end(self, seq: int, lag: int) -> EndStage:
        """End the open stage. Its estimate takes effect `lag` requests after `seq`."""
        self._due.append((seq + lag, self.index))
        self.index += 1
        return EndStage(self.index - 1)

    def _lag(self, usual: int) -> int:
        return usual if self._pool.estimate_lag is None else self._pool.estimate_lag

    def _check_due(self) -> None:
        require(len(set(self.due)) == len(self.due) and all(stage < self.index for stage in self.due), "estimates due")


class StageSampler(Stages):
    """Follow a policy's schedule of stages, and collect the sample of the open one."""

    def __init__(self, pool: Pool, schedule: StageSchedule) -> None:
        super().__init__(pool)
        self._schedule = schedule
        self._segments: list[Options] = []
        self._packed: list[bytes] = []  # This caches the leading segments as they were last saved.
        self._open(0, schedule(0, 0))

    def check(self, position: int, resources: int) -> None:
        """Raise ValueError unless this policy could have reached the loaded state at that position."""
        require(self._start <= position < (self._stage.end if self._stage else sys.maxsize), "stage")
        require(not self._stage or self._schedule(self.index, self._start), "stage")
        self._check_due()
        require(all(segment.is_sound(resources) for segment in self._segments), "sample")
        require(sum(segment.requests for segment in self._segments) == len(self._kept_ranks(position)), "sample")

    def requests_until_step(self, seq: int) -> int:
        """Return how many requests from `seq` on come before a stage ends or an estimate takes effect."""
        return min([self._stage.end if self._stage else sys.maxsize, *(position for position, _ in self._due)]) - seq

    def collect(self, seq: int, options: Options) -> None:
        """Add to the sample those requests, numbered from `seq`, whose positions were picked."""
        low, high = np.searchsorted(self._picks, [seq, seq + options.requests])
        picks = self._picks[low:high]
        if self._share < 1:
            picks = picks[_ranks(low, high) <= self._share]
        if len(picks):
            self._append(options.take(picks - seq))
        if self._bytes > MOST_SAMPLE_BYTES:
            self._thin(seq + options.requests)

    def close(self, seq: int) -> tuple[EndStage, Options] | None:
        """Return the EndStage step and the sample if a stage ends at `seq`, and open the next stage."""
        if self._stage is None or seq < self._stage.end:
            return None
        ended, sample = self._end(seq, self._lag(self._stage.lag)), join_options(self._segments)
        self._open(seq, following := self._schedule(self.index, seq))
        self._carried = min(following.carried if following else 0, sample.requests)
        if self._carried:
            self._append(sample.between(sample.requests - self._carried, sample.requests))
        return ended, sample

    def state(self) -> Parts:
        self._packed += map(pack, self._segments[len(self._packed) :])
        segments = {str(place): segment for place, segment in enumerate(self._packed)}
        thinning = {"thinning": pack((self._share, self._carried))} if self._share < 1 else {}
        return {"open": pack((self.index, self._start, self._stage, self._due))} | thinning | nested("sample", segments)

    def load(self, parts: Parts, position: int) -> None:
        self.index, start, stage, self._due = unpack(
            parts["open"], tuple[Count, Count, Stage | None, list[tuple[Count, Count]]]
        )
        require(not stage or (min(stage) >= 0 and stage.size and start < stage.end < 2**62), "stage")
        self._open(start, stage)
        segments = within("sample", parts)
        self._packed = [segments[str(place)] for place in range(len(segments))]
        self._segments = [unpack(segment, Options) for segment in self._packed]
        self._bytes = sum(int(_counted_bytes(segment).sum()) for segment in self._segments)
        if "thinning" in parts:
            self._share, self._carried = unpack(parts["thinning"], tuple[float, Count])
            require(0 < self._share < 1 and self._carried <= MOST_SAMPLE_BYTES // 4, "sample")
        else:
            held = sum(segment.requests for segment in self._segments)
            self._carried = max(held - int(np.searchsorted(self._picks, position)), 0)

    def _append(self, segment: Options) -> None:
        segments = self._segments
        segments.append(segment)
        self._bytes += int(_counted_bytes(segment).sum())
        while len(segments) > 1 and segments[-2].nbytes <= min(segments[-1].nbytes, SEGMENT_BYTES):
            segments[-2:] = [join_options(segments[-2:])]
            del self._packed[len(segments) - 1 :]

    def _thin(self, position: int) -> None:
        """Drop requests until the sample, which reaches up to this position, fits again."""
        ranks, segments = self._kept_ranks(position), self._segments[::-1]
        sizes = np.concatenate([_counted_bytes(segment) for segment in self._segments])
        self._share = fitting_share(ranks, sizes, self._share, MOST_SAMPLE_BYTES)
        self._clear()
        while segments:  # Each is let go as soon as it is copied.
            own, ranks = np.split(ranks, [segments[-1].requests])
            self._append(segments.pop().take(np.flatnonzero(own <= self._share)))

    def _kept_ranks(self, position: int) -> Floats:
        """Return the rank of each request that the sample holds at this position."""
        ranks = _ranks(-self._carried, int(np.searchsorted(self._picks, position)))
        return ranks[ranks <= self._share]

    def _clear(self) -> None:
        self._segments, self._packed, self._bytes = [], [], 0

    def _open(self, start: int, stage: Stage | None) -> None:
        self._start, self._stage, self._share, self._carried = start, stage, 1.0, 0
        self._clear()
        self._picks = (
            _stratified_positions(start, stage, [self._pool.seed, self.index]) if stage else np.empty(0, np.int64)
        )


def _counted_bytes(options: Options) -> Longs:
    sizes = options.request_bytes()
    return sizes + 2 * np.maximum(sizes - _USUAL_REQUEST_BYTES, 0)


def _ranks(first: int, stop: int) -> Floats:
    """Rank these picks for thinning, in step with no period of the log. Carried requests have negative numbers."""
    return 1 - np.arange(first, stop) * GOLDEN % 1


def _stratified_positions(start: int, stage: Stage, seed: list[int]) -> Longs:
    """Pick one seeded position from each of `size` equal strata, so that no periodic pattern biases the sample."""
    length = stage.end - start
    size = min(stage.size, length, _MOST_PICKED)
    steps = np.arange(size + 1)
    edges = start + steps * (length // size) + steps * (length % size) // size
    bits = np.random.PCG64(seed).random_raw(size)  # NumPy keeps this raw stream the same in every release.
    return edges[:-1] + (bits >> np.uint64(1)).astype(np.int64) % np.diff(edges)
