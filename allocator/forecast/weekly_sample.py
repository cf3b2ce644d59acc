"""Keep a bounded sample of past requests for each hour of the week, and draw from it the requests still to come.

Times here are local, in hours since 1970. A sampled request's time is its hour plus a random fraction, so keeping the
latest ones keeps a uniform sample of the latest hours.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from allocator.forecast.traffic import WEEK
from allocator.kernels.compilation import Floats, Indices, Longs
from allocator.requests.options import Options, join_options, offsets
from allocator.requests.texts import Texts
from allocator.state.packing import Parts, pack, require, unpack

PER_HOUR = 256  # More requests for each hour of the week give steadier prices, and a larger state.
SIZE_PER_HOUR = 8192  # An hour keeps fewer if their options and uses exceed this, but at least one.
ATTRIBUTE_BYTES_PER_HOUR = 64 << 10  # The same holds for their attributes.
MOST_BYTES = 20 << 20  # Only hours whose one request is larger than that can fill this. The oldest are then dropped.
MOST_DRAWN_BYTES = 32 << 20  # A draw may repeat an hour's few large requests many times, so it has its own limit.
ENOUGH = 16  # This many requests, or half of those that are expected, can stand for their hour.
GOLDEN = 0.6180339887498949  # The multiples of this number fall more evenly between 0 and 1 than random draws do.

Hour = TypeVar("Hour", int, Longs)


class TimedRequests(NamedTuple):
    """Sampled requests. In a pool with channels they keep their attributes, so that they can be matched again."""

    options: Options
    hours: Floats
    attributes: Texts | None = None
    brought: Indices | None = None  # So many of each request's options came with it, and not from the channels.

    @property
    def nbytes(self) -> int:
        return self.options.nbytes + int(self.attribute_bytes().sum())

    def attribute_bytes(self) -> Indices:
        attributes = self.attributes or Texts.empty(len(self.hours))
        return attributes.stop - attributes.start

    def take(self, rows: Longs) -> TimedRequests:
        taken = TimedRequests(self.options.take(rows), self.hours[rows])
        if self.attributes is None or self.brought is None:
            return taken
        return taken._replace(attributes=self.attributes.take(rows).compact(), brought=self.brought[rows])


def joined(parts: Sequence[TimedRequests]) -> TimedRequests:
    hours = np.concatenate([np.empty(0), *(part.hours for part in parts)])
    whole = TimedRequests(join_options([part.options for part in parts]), hours)
    if all(part.attributes is None for part in parts):
        return whole
    data = b"".join(part.attributes.compact().data for part in parts if part.attributes)
    first = offsets(np.concatenate([part.attribute_bytes() for part in parts]))
    brought = [np.diff(part.options.first_option) if part.brought is None else part.brought for part in parts]
    return whole._replace(attributes=Texts(data, first[:-1], first[1:]), brought=np.concatenate(brought))


def hour_of_week(hours: Floats) -> Longs:
    return np.floor(hours).astype(np.int64) % WEEK


def uniform(numbers: Longs, seed: int) -> Floats:
    """Return a pseudo-random fraction for each number, by a hash, so that it does not depend on the cut into blocks."""
    bits = numbers.astype(np.uint64) + np.uint64((seed * 0x9E3779B97F4A7C15 + 1) % 2**64)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return (bits >> np.uint64(40)) / 2.0**24


class Draw(NamedTuple):
    """Past requests that stand for future ones."""

    requests: TimedRequests
    choices: Floats  # Each was drawn from this many.
    same_weekday: np.ndarray  # These come from the very hour of the week that they stand for.


class DrawTooLargeError(Exception):
    """The requests for so many times would take too much memory. About `fitting` of them would not."""

    def __init__(self, fitting: int) -> None:
        self.fitting = fitting


class WeeklySample:
    """The latest sampled requests of each hour of the week."""

    def __init__(self, cleaned: Callable[[Options], Options] = lambda options: options) -> None:
        """`cleaned` is applied to the whole sample as it is read, since only the whole can show what is an outlier."""
        self._cleaned = cleaned
        self._hours: dict[int, TimedRequests] = {}
        self._packed: Parts = {}  # An hour is packed again only after it has changed.
        self._whole: TimedRequests | None = None

    @property
    def requests(self) -> TimedRequests:
        """Return the whole sample, ordered by the hour of the day and then by the weekday."""
        if self._whole is None:
            whole = joined([self._hours[hour] for hour in sorted(self._hours, key=_rank)])
            self._whole = whole._replace(options=self._cleaned(whole.options))
        return self._whole

    def add(self, new: TimedRequests) -> None:
        """Add requests, and drop the oldest of each hour that has too many, and of the whole if it is too large."""
        self._add(new)
        self._trim()

    @classmethod
    def of(cls, blocks: Iterable[TimedRequests]) -> WeeklySample:
        """Return the sample that one `add` of all these requests would give, without holding them all."""
        sample, dropped = cls(), np.full(WEEK, -np.inf)
        for block in blocks:  # A small request must not fill the gap that a later and larger one has left.
            for hour, time in sample._add(block.take(np.flatnonzero(block.hours > dropped[hour_of_week(block.hours)]))):
                dropped[hour] = time
        sample._trim()
        return sample

    def _add(self, new: TimedRequests) -> list[tuple[int, float]]:
        """Add requests to their hours. Return each hour that dropped some, with the time of the latest of those."""
        dropped = []
        for hour, part in by_hour(new):
            both = joined([self._hours[hour], part]) if hour in self._hours else part
            latest, first = np.argsort(-both.hours, kind="stable"), both.options.first_option
            size = np.cumsum(np.diff(first + both.options.first_use[first])[latest[:PER_HOUR]])
            fitting = np.cumsum(both.attribute_bytes()[latest[:PER_HOUR]]) <= ATTRIBUTE_BYTES_PER_HOUR
            kept = max(int((fitting & (size <= SIZE_PER_HOUR)).sum()), 1)
            self._hours[hour] = both.take(latest[:kept])
            dropped += [(hour, time) for time in both.hours[latest[kept : kept + 1]].tolist()]
            self._packed.pop(str(hour), None)
            self._whole = None
        return dropped

    def _trim(self) -> None:
        excess = sum(_counted_bytes(part) for part in self._hours.values()) - MOST_BYTES
        while excess > 0:
            oldest = min(self._hours, key=lambda hour: self._hours[hour].hours[0])
            excess -= _counted_bytes(self._hours.pop(oldest))
            self._packed.pop(str(oldest), None)
            self._whole = None

    def forget(self, before: float) -> None:
        """Drop the requests from before this time."""
        recent = self.requests.take(np.flatnonzero(self.requests.hours >= before))
        self._hours, self._packed, self._whole = {}, {}, None
        self.add(recent)

    def change(self, changed: Callable[[TimedRequests], TimedRequests]) -> None:
        """Replace each hour's requests by what a function makes of them."""
        hours, self._hours, self._packed, self._whole = self._hours, {}, {}, None
        for part in hours.values():
            self._add(changed(part))
        self._trim()

    def draw(self, hours: Floats, hourly: Floats, turn: float) -> Draw:
        """Return a request for each of these times, whose hours expect `hourly` requests.

        It comes from the same hour of the week if that has been seen, else from the same hour of the day, else from
        any. `turn` rotates the choice, so that successive plans do not share one sample's errors.
        """
        counts = np.zeros(WEEK + 1, np.int64)
        for hour, part in self._hours.items():
            counts[_rank(hour) + 1] = len(part.hours)
        first, rank = np.cumsum(counts), _rank(hour_of_week(hours))
        enough = np.clip(hourly / 2, 1, ENOUGH)
        same_weekday, any_day = counts[rank + 1] >= enough, rank - rank % 7
        same_hour = first[any_day + 7] - first[any_day] >= enough
        low = np.where(same_weekday, first[rank], np.where(same_hour, first[any_day], 0))
        choices = np.where(same_weekday, first[rank + 1], np.where(same_hour, first[any_day + 7], first[-1])) - low
        # The draws from one range are spread evenly over it, so none repeats before the others have been taken.
        ranges = np.where(same_weekday, rank, np.where(same_hour, WEEK + any_day, 2 * WEEK))
        order, draws = np.argsort(ranges.astype(np.int16), kind="stable"), np.bincount(ranges)
        place = np.empty(len(hours))
        place[order] = np.arange(len(hours)) - (np.cumsum(draws) - draws)[ranges[order]]
        spread = (turn + place * GOLDEN) % 1 * choices
        rows, options = low + spread.astype(np.int64), self.requests.options
        size = int(options.request_bytes()[rows].sum())
        if size > MOST_DRAWN_BYTES and len(rows) > 1:
            raise DrawTooLargeError(max(len(rows) * MOST_DRAWN_BYTES // size // 2, 1))
        drawn = TimedRequests(options.take(rows), self.requests.hours[rows])
        return Draw(drawn, choices.astype(np.float64), same_weekday)

    def state(self) -> Parts:
        for hour in sorted(self._hours.keys() - set(map(int, self._packed))):
            self._packed[str(hour)] = pack(self._hours[hour])
        return dict(self._packed)

    def load(self, parts: Parts, resources: int) -> None:
        self._hours, self._packed = {int(hour): unpack(part, TimedRequests) for hour, part in parts.items()}, parts
        for hour, part in self._hours.items():
            require(
                is_sound(part, resources) and len(part.hours) and (hour_of_week(part.hours) == hour).all(), "sample"
            )


def is_sound(requests: TimedRequests, resources: int) -> bool:
    """Tell whether stored requests can safely be given to kernels."""
    options, hours, attributes, brought = requests
    if not (options.is_sound(resources) and options.requests == len(hours) and (np.abs(hours) < 1e8).all()):
        return False
    if attributes is None or brought is None:
        return attributes is None and brought is None
    start, stop = attributes.start, attributes.stop
    return len(start) == len(stop) == len(brought) == len(hours) and bool(
        ((start >= 0) & (start <= stop) & (stop <= len(attributes.data))).all()
        and ((brought >= 0) & (brought <= np.diff(options.first_option))).all()
    )


def as_floats(requests: TimedRequests) -> dict[str, Any]:
    """Return the requests as an estimate holds them. Eight bytes of their attributes make one float."""
    columns = {"hours": requests.hours, **requests.options._asdict()}
    if requests.attributes is None:
        return columns
    data = requests.attributes.compact().data
    words = np.frombuffer(data + bytes(-len(data) % 8), "<f8")
    return columns | {"attributes": words, "attribute_bytes": requests.attribute_bytes(), "brought": requests.brought}


def from_floats(columns: dict[str, Floats]) -> TimedRequests:
    types = np.int32, np.float64, np.int32, np.int32, np.float64
    arrays: list[Any] = [columns[name].astype(kind) for name, kind in zip(Options._fields, types, strict=True)]
    requests = TimedRequests(Options(*arrays), columns["hours"])
    if "attributes" not in columns:
        return requests
    first = offsets(columns["attribute_bytes"].astype(np.int32))
    attributes = Texts(columns["attributes"].tobytes(), first[:-1], first[1:])
    return requests._replace(attributes=attributes, brought=columns["brought"].astype(np.int32))


def by_hour(requests: TimedRequests) -> list[tuple[int, TimedRequests]]:
    """Split requests by their hour of the week."""
    hour = hour_of_week(requests.hours)
    return [(each, requests.take(np.flatnonzero(hour == each))) for each in np.unique(hour).tolist()]


def _counted_bytes(hour: TimedRequests) -> int:
    """Return what an hour counts toward MOST_BYTES, which leaves out the attributes that it is allowed anyway."""
    return max(hour.options.nbytes, hour.nbytes - ATTRIBUTE_BYTES_PER_HOUR)


def _rank(hour: Hour) -> Hour:
    return hour % 24 * 7 + hour // 24
