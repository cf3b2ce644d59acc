"""Sample every hour of a horizon in time for the planner, in stages that end by the clock."""

import math

import msgspec
import numpy as np

from allocator.contracts.local_time import HOUR, utc_offset
from allocator.contracts.pool import Pool
from allocator.forecast.traffic import WEEK
from allocator.forecast.weekly_sample import PER_HOUR, TimedRequests, is_sound, joined, uniform
from allocator.sequencing.stages import Sample, Stage, Stages
from allocator.sequencing.steps import EndStage
from allocator.sequencing.thinning import SEGMENT_BYTES, fitting_share
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

STAGE_HOURS = 6  # A stage lasts this long at most. Shorter notices a change sooner, and makes more estimates.
LONGEST_LAG = 2000
MOST_HOUR_BYTES = 4 << 20  # A stage's sample of one hour is thinned to this, which is far more than the planner keeps.


class _Place(msgspec.Struct):
    """Where the sampling began, where the open stage did, and where the current hour did."""

    began: Count = 0
    start: Count = 0
    closes: float = math.inf  # The open stage ends at this local hour, unless the log doubles first.
    hour: int = 0
    hour_start: Count = 0
    share: float = 1.0  # The current hour has been thinned to this share.


class HourlySampler(Stages):
    """Collect about PER_HOUR random requests of each hour. A stage ends on the hour, or once the log has doubled."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._place = _Place()
        self._segments: list[TimedRequests] = []
        self._packed: list[bytes] = []  # This caches the leading segments as they were last saved.
        self._hour_bytes = 0  # The current hour's requests take at most this much of the open sample.

    def requests_until_step(self, position: int) -> int:
        """Return how many requests come before the log has doubled or an estimate takes effect."""
        return min([self._doubled, *(due for due, _ in self._due)]) - position

    def begin_with(self, history: TimedRequests, now: float) -> tuple[EndStage, Sample]:
        """Make a first stage of the history, moved back by whole weeks if it is not older than the hour `now`."""
        weeks = max(math.ceil((history.hours.max() // 1 - now // 1) / WEEK), 0)
        return self._ended(0, 0, history._replace(hours=history.hours - weeks * WEEK))

    def collect(self, position: int, requests: TimedRequests, time: int) -> None:
        """Sample requests of one hour. One is kept if its random fraction may be among the hour's PER_HOUR highest."""
        place = self._place
        if (hour := self._hour_of(time)) != place.hour:
            place.hour, place.hour_start, place.share = hour, position, 1.0
        if position == place.start:
            place.closes = float(hour + STAGE_HOURS)
        positions = np.arange(position, position + requests.options.requests)
        fraction = uniform(positions, self._pool.seed)
        rank = 1 - fraction
        kept = np.flatnonzero((rank * (positions - place.hour_start) <= PER_HOUR) & (rank <= place.share))
        if len(kept):
            self._append(requests._replace(hours=hour + fraction).take(kept))
        if self._hour_bytes > MOST_HOUR_BYTES:
            self._thin()

    def close(self, position: int, time: int) -> tuple[EndStage, Sample] | None:
        """Return the step and the sample if the open stage ends before a request at this position and time."""
        place = self._place
        if position < self._doubled and self._hour_of(time) < place.closes:
            return None
        lag, sample = self._lag(min((position - place.start) // 10, LONGEST_LAG)), joined(self._segments)
        self._segments, self._packed, self._hour_bytes = [], [], 0
        place.start, place.closes, place.share = position, math.inf, 1.0
        return self._ended(position, lag, sample)

    def state(self) -> Parts:
        self._packed += map(pack, self._segments[len(self._packed) :])
        segments = {str(place): segment for place, segment in enumerate(self._packed)}
        return {"place": pack((self.index, self._due, self._place))} | nested("timed", segments)

    def load(self, parts: Parts, position: int) -> None:
        """Restore what `state` returned. A sample of format 1 has no times, so the sampling begins anew."""
        due = list[tuple[Count, Count]]
        if "open" in parts:
            self.index, _, _, self._due = unpack(parts["open"], tuple[Count, Count, Stage | None, due])
            self._place = _Place(position, position, hour_start=position)
            return
        self.index, self._due, self._place = unpack(parts["place"], tuple[Count, due, _Place])
        segments = within("timed", parts)
        self._packed = [segments[str(place)] for place in range(len(segments))]
        self._segments = [unpack(segment, TimedRequests) for segment in self._packed]
        self._hour_bytes = sum(segment.nbytes for segment in self._segments)

    def check(self, position: int, resources: int) -> None:
        """Raise ValueError unless the loaded state could have been reached at that position."""
        self._check_due()
        require(self._place.began <= self._place.start <= position < self._doubled, "stage")
        require(0 < self._place.share <= 1, "sample")
        require(all(is_sound(segment, resources) for segment in self._segments), "sample")

    def _append(self, segment: TimedRequests) -> None:
        segments = self._segments
        segments.append(segment)
        self._hour_bytes += segment.nbytes
        while len(segments) > 1 and segments[-2].nbytes <= min(segments[-1].nbytes, SEGMENT_BYTES):
            segments[-2:] = [joined(segments[-2:])]
            del self._packed[len(segments) - 1 :]

    def _thin(self) -> None:
        """Drop requests of the current hour until those fit. The earlier hours' segments stay as they were saved."""
        place = self._place
        current = [segment.hours // 1 == place.hour for segment in self._segments]
        first = next((index for index, flags in enumerate(current) if flags.any()), len(current) - 1)
        latest, is_current = joined(self._segments[first:]), np.concatenate(current[first:])
        ranks, sizes = 1 - latest.hours % 1, (latest.options.request_bytes() + latest.attribute_bytes()) * is_current
        share = fitting_share(ranks, sizes, place.share, MOST_HOUR_BYTES)
        if share < place.share:
            del self._segments[first:], self._packed[first:]
            self._append(latest.take(np.flatnonzero(~is_current | (ranks <= share))))
        place.share, self._hour_bytes = share, int(sizes[ranks <= share].sum())

    @property
    def _doubled(self) -> int:
        return self._place.start + max(self._place.start - self._place.began, 1)

    def _hour_of(self, time: int) -> int:
        return (time + utc_offset(time, self._pool.zone)) // HOUR

    def _ended(self, position: int, lag: int, requests: TimedRequests) -> tuple[EndStage, Sample]:
        ended, pool, none = self._end(position, lag), self._pool, np.zeros(0)
        sample = Sample(
            pool.name, ended.stage, 0.0, requests.options, none, none, none, pool.must_assign, requests.hours
        )
        return ended, msgspec.structs.replace(sample, attributes=requests.attributes, brought=requests.brought)
