"""A pool's clock, which is the latest time among its records and never runs backwards."""

import math
from collections.abc import Iterable

import numpy as np

from allocator.contracts.local_time import DAY, local
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.windows import Calendar, calendar_of, window_at
from allocator.kernels.compilation import Longs
from allocator.requests.dead_letters import BadRecord
from allocator.requests.times import NO_TIME, checked_times
from allocator.sequencing.steps import NewWindow, Step
from allocator.state.packing import Count, pack, require, unpack

MAX_JUMP_DAYS = 180  # This is longer than any likely gap in traffic, and shorter than a mistyped year.
CONFIRMATIONS = 3  # A longer jump is accepted at this many records in a row. The earlier ones become dead letters.


class Clock:
    """Track the latest time, and refuse a lone time that lies far ahead.

    One such mistake would close every period up to it for good, so several records in a row must confirm the jump.
    """

    def __init__(self, pool: Pool) -> None:
        self._zone = pool.zone
        self._opens, self._closes = span_of(pool, pool.zone)
        self.latest, self._jumps = int(NO_TIME), 0
        self._day = calendar_of("day", None, pool.zone)
        self.follow(())

    def follow(self, calendars: Iterable[Calendar]) -> None:
        """Watch for the end of each local day, and of each window of these calendars."""
        self._ends = dict.fromkeys((self._day, *(each for each in calendars if each.period)), int(NO_TIME))
        self.next_edge = int(NO_TIME)  # The first of the current windows ends then.
        if self.latest != NO_TIME:
            self._find_edges()

    @property
    def trusted_until(self) -> float:
        """Return the time up to which records need no `check`, in whatever order they come."""
        if not self._running:
            return self._opens - 1
        return self.latest + MAX_JUMP_DAYS * DAY if self.latest < self._closes else math.inf

    def check(self, time: int) -> None:
        """Raise BadRecord if this time jumps far ahead and too few records have confirmed the jump."""
        reference = self.latest if self._running else self._closes
        if time > max(self.trusted_until, reference + MAX_JUMP_DAYS * DAY) and self._jumps < CONFIRMATIONS - 1:
            self._jumps += 1
            raise BadRecord(
                "bad_field",
                f"time: {local(time, self._zone).date()} is more than {MAX_JUMP_DAYS} days after "
                f"{local(reference, self._zone).date()}; mend it, or if it is right send it again: "
                f"such a leap is believed at the {CONFIRMATIONS}rd record in a row",
            )

    def monotonic(self, times: Longs) -> Longs:
        """Return the clock's reading after each of these times, without moving the clock."""
        return np.maximum.accumulate(np.maximum(times, self.latest))

    def move_to(self, time: int) -> list[Step]:
        """Advance the clock, and return a step if a window has ended."""
        previous, self.latest, self._jumps = self.latest, max(self.latest, time), 0
        if self.latest < self.next_edge:
            return []
        self._find_edges()
        return [NewWindow(self.latest, None if previous == NO_TIME else previous)]

    def state(self) -> bytes:
        return pack((self.latest, self._ends[self._day], self._jumps))

    def load(self, state: bytes) -> None:
        """Restore the time. Call `follow` next."""
        self.latest, midnight, self._jumps = unpack(state, tuple[int, int, Count])
        begun = checked_times(np.array(self.latest)) == self.latest and 0 < midnight - self.latest < 2 * DAY
        require(self.latest == midnight == NO_TIME or begun, "clock")

    def _find_edges(self) -> None:
        for calendar, end in self._ends.items():
            if end <= self.latest:
                self._ends[calendar] = int(window_at(calendar, self.latest)[1])
        self.next_edge = min(self._ends.values())

    @property
    def _running(self) -> bool:
        return self.latest != NO_TIME and self.latest >= self._opens
