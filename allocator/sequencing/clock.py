"""A pool's clock, which is the latest time among the records that it has believed."""

from collections.abc import Iterable

import numpy as np

from allocator.contracts.local_time import DAY
from allocator.contracts.pool import Pool
from allocator.contracts.windows import Calendar, calendar_of, window_at
from allocator.kernels.compilation import Longs
from allocator.requests.times import NO_TIME, checked_times
from allocator.sequencing.steps import NewWindow, Step
from allocator.state.packing import Count, pack, require, unpack


class Clock:
    """Track the latest time, and the next edge of a window."""

    def __init__(self, pool: Pool) -> None:
        self.latest = int(NO_TIME)
        self.leaps = 0  # This many records in a row have been refused for lying far ahead.
        self._day = calendar_of("day", None, pool.zone)
        self.follow(())

    def follow(self, calendars: Iterable[Calendar]) -> None:
        """Watch for the end of each local day, and of each window of these calendars."""
        self._ends = dict.fromkeys((self._day, *(each for each in calendars if each.period)), int(NO_TIME))
        self.next_edge = int(NO_TIME)  # The first of the current windows ends then.
        if self.latest != NO_TIME:
            self._find_edges()

    def monotonic(self, times: Longs) -> Longs:
        """Return the clock's reading after each of these times, without moving the clock."""
        return np.maximum.accumulate(np.maximum(times, self.latest))

    def move_to(self, time: int) -> list[Step]:
        """Advance the clock, and return a step if a window has ended."""
        previous, self.latest, self.leaps = self.latest, max(self.latest, time), 0
        if self.latest < self.next_edge:
            return []
        self._find_edges()
        return [NewWindow(self.latest, None if previous == NO_TIME else previous)]

    def state(self) -> bytes:
        return pack((self.latest, self._ends[self._day], self.leaps))

    def load(self, state: bytes) -> None:
        """Restore the time. Call `follow` next."""
        self.latest, midnight, self.leaps = unpack(state, tuple[int, int, Count])
        begun = checked_times(np.array(self.latest)) == self.latest and 0 < midnight - self.latest < 2 * DAY
        require(self.latest == midnight == NO_TIME or begun, "clock")

    def _find_edges(self) -> None:
        for calendar, end in self._ends.items():
            if end <= self.latest:
                self._ends[calendar] = int(window_at(calendar, self.latest)[1])
        self.next_edge = min(self._ends.values())
