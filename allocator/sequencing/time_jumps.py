"""Tell a true gap in the traffic from a stray time, which the record alone cannot show.

A record whose time jumps must be answered at once, so it is believed. The pool's state is marked first, and if the
next records come back to the earlier time, the pool goes back to the mark. docs/horizons.md has the rules.
"""

from __future__ import annotations

from typing import Annotated

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, HOUR, local
from allocator.contracts.pool import Pool, span_of
from allocator.errors import shown
from allocator.formats.wording import count_of
from allocator.kernels.compilation import Longs
from allocator.requests.blocks import Requests
from allocator.requests.dead_letters import BadRecord
from allocator.requests.times import NO_TIME
from allocator.sequencing.steps import Forget, Mark, Notice, Step
from allocator.state.marks import Marks, Saved
from allocator.state.packing import Count, Parts, nested, pack, unpack, within

JUMP = 20 * HOUR  # This is longer than a quiet night, and shorter than a date that is one day out.
FAR = 36 * HOUR  # A log that has dates alone may well be one day out of order, so that is not far.
LEAP = 180 * DAY  # This is longer than any likely gap in traffic, and shorter than a mistyped year.
MARK_REQUESTS = 5  # A mark is forgotten after this many requests, so that many strays in a row are believed.
MOST_MARKS = 3
CONFIRMATIONS = 3  # A leap is believed at this many records in a row. The earlier ones become dead letters.
MANY = 10  # This many stray times in one day of the clock are no longer accidents.
MOST_REWINDS = 100  # Each costs a copy of the state, so one day of the clock has this many at most.

_Time = Annotated[int, msgspec.Meta(ge=-(2**55), le=2**55)]


class MarkNotes(msgspec.Struct):
    """Where a mark was made, and the first record after it."""

    seq: Count
    latest: _Time | None  # This is the clock at the mark. It is None before the pool's first record.
    first_id: str
    first_time: _Time
    amended: bool = False  # An amendment has come since.
    old_end: float | None = None  # The pool had this end, and has been extended since.


class _Tally(msgspec.Struct):
    marks: Count = 0
    day: int = 0  # The next two count within this day of the clock.
    rewinds: Count = 0
    behind: Count = 0
    many_behind: bool = False


class TimeJumps:
    """Judge the times that lie far from a pool's clock, and hold the sequencer's marks."""

    def __init__(self, pool: Pool) -> None:
        self._zone, (self._opens, self._closes) = pool.zone, span_of(pool, pool.zone)
        self.marks, self._tally = Marks[MarkNotes](), _Tally()

    def extend(self, end: float) -> None:
        for saved in self.marks.values():
            saved.notes.old_end = saved.notes.old_end or self._closes
        self._closes = end

    def count_usual(self, times: Longs, latest: int, seq: int) -> int:
        """Return how many of the leading times need no judgement, whichever of them turn out to be duplicates."""
        if latest == NO_TIME:
            return 0
        times = times[: self.requests_until_forgotten(seq)] if self.marks else times
        unusual = times > latest + JUMP
        if self.marks or not self._tally.many_behind:
            unusual |= times < np.maximum.accumulate(np.maximum(times, latest)) - (0 if self.marks else FAR)
        return int(unusual.argmax()) if unusual.any() else len(times)

    def requests_until_forgotten(self, seq: int) -> int:
        return min(saved.notes.seq for saved in self.marks.values()) + MARK_REQUESTS - seq

    def mark_for(self, time: int, latest: int) -> int | None:
        """Return the number of the mark from which this time follows better than it does from the clock."""
        if not self.marks:
            return None
        clocks = {notes.latest: number for number, (_, notes) in self.marks.items() if notes.latest is not None}
        if abs(time - latest) <= JUMP:  # After a pause, the true time may be within a jump of one that is a day out.
            return next((number for clock, number in clocks.items() if abs(time - clock) < latest - time), None)
        if fitting := [clock for clock in (latest, *clocks) if clock <= time + JUMP]:
            best = max(fitting)
            if best < latest or (best > latest and not self._has_many_strays(latest)):
                return clocks[best]
        number, (_, oldest) = next(iter(self.marks.items()))
        # A pool's first record has only the next ones to be compared with, so it may be out in either direction.
        if oldest.latest is None and (not fitting or (time - latest > FAR and latest == oldest.first_time)):
            return number
        return None

    def check_behind(self, requests: Requests, latest: int) -> list[Step]:
        """Raise BadRecord if this one request lies far behind the clock, unless many do."""
        tally, time = self._tally, int(requests.time[0])
        if latest == NO_TIME or latest - time <= FAR or tally.many_behind:
            return []
        self._count_in(latest)
        tally.behind += 1
        if tally.behind <= MANY:
            raise BadRecord(
                "bad_field",
                f"time: {self._date(time)} is {_span(latest - time)} behind the pool's clock, which is at "
                f"{self._date(latest)}; mend it, or give the present time to have it decided now",
            )
        tally.many_behind = True
        warning = (
            f"Many requests lie far behind the pool's clock, which was at {self._date(latest)} when "
            f"{shown(requests.ids[0].decode())} came with {self._date(time)}. From that one on they count as of the "
            "clock's time. Sort the log by time, or mend the times."
        )
        return [Notice(warning)]

    def check_ahead(self, time: int, latest: int, refused: int) -> None:
        """Raise BadRecord if this time leaps ahead, unless enough records in a row have been `refused` for that."""
        since = latest if latest != NO_TIME and latest >= self._opens else self._closes
        longest = JUMP if self._has_many_strays(latest) else LEAP
        if latest < self._closes and time > since + longest and refused < CONFIRMATIONS - 1:
            cause = " on a day with many stray times" if longest == JUMP else ""
            raise BadRecord(
                "bad_field",
                f"time: {self._date(time)} is more than {_span(longest)} after {self._date(since)}{cause}; mend it, "
                f"or if it is right send it again: such a leap is believed at the {CONFIRMATIONS}rd record in a row",
            )

    def mark(self, parts: Parts, seq: int, latest: int, record: Requests) -> list[Step]:
        """Save the sequencer's state before this one record, and return the step that has the decider do so."""
        tally = self._tally
        if tally.rewinds >= MOST_REWINDS and self._has_many_strays(latest):
            return []
        notes = MarkNotes(seq, None if latest == NO_TIME else latest, record.ids[0].decode(), int(record.time[0]))
        self.marks[tally.marks] = Saved(parts, notes)
        tally.marks += 1
        doubt = None
        if notes.latest is not None and notes.first_time - latest > FAR:
            doubt = (
                f"The log ends too soon after the record {shown(notes.first_id)} to show whether its date, "
                f"{self._date(notes.first_time)}, is a stray. The time since {self._date(latest)} counts as having had "
                "no requests. Check its `time`."
            )
        return [Mark(tally.marks - 1, doubt)]

    def take(self, number: int, seq: int, latest: int) -> tuple[Saved[MarkNotes], str]:
        """Give up a mark that the pool is going back to, with the warning that names the strays."""
        notes = (saved := self.marks.pop(number)).notes
        self._count_in(latest if notes.latest is None else min(latest, notes.latest))
        self._tally.rewinds += 1
        others = f", with {count_of(seq - notes.seq - 1, 'request')} after it" if seq - notes.seq > 1 else ""
        first, remedy = "", "Check its `time`."
        if notes.latest is None:
            first, remedy = "pool's first ", "Unless the traffic truly paused, check its `time`."
        return saved, (
            f"The {first}record {shown(notes.first_id)}, dated {self._date(notes.first_time)}, is far in time from "
            f"those around it{others}. It was answered at its own time, and the pool went on as if it had not come. "
            f"{remedy}"
        )

    def forget_old(self, seq: int) -> list[Step]:
        """Forget the marks that enough requests have followed, and any beyond the newest MOST_MARKS."""
        kept = [number for number, saved in self.marks.items() if seq < saved.notes.seq + MARK_REQUESTS][-MOST_MARKS:]
        return self._forget([number for number in self.marks if number not in kept])

    def forget_all(self) -> list[Step]:
        return self._forget(list(self.marks))

    def state(self) -> Parts:
        return {"tally": pack(self._tally)} | nested("marks", self.marks.state())

    def load(self, parts: Parts) -> None:
        if parts:  # Formats 1 and 2 have none.
            self._tally = unpack(parts["tally"], _Tally)
            self.marks.load(within("marks", parts), MarkNotes)

    def _forget(self, numbers: list[int]) -> list[Step]:
        for number in numbers:
            del self.marks[number]
        return [Forget(number) for number in numbers]

    def _count_in(self, latest: int) -> None:
        tally = self._tally
        if latest // DAY > tally.day or not tally.rewinds + tally.behind:
            tally.day, tally.rewinds, tally.behind = latest // DAY, 0, 0

    def _has_many_strays(self, latest: int) -> bool:
        return self._tally.rewinds >= MANY and latest // DAY <= self._tally.day

    def _date(self, time: float) -> str:
        return str(local(time, self._zone).date())


def _span(length: int) -> str:
    return count_of(length // HOUR, "hour") if length < 2 * DAY else count_of(length // DAY, "day")
