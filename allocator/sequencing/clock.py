"""A pool's clock: the latest time among its records, which never runs backwards."""

import math

import numpy as np

from allocator.contracts.local_time import DAY, local, period_at
from allocator.contracts.pool import Pool, span_of
from allocator.kernels.compilation import Longs
from allocator.requests.dead_letters import BadRecord
from allocator.requests.times import NO_TIME, checked_times
from allocator.sequencing.steps import NewDay, Step
from allocator.state.packing import Count, pack, require, unpack

LEAP_DAYS = 180  # longer than any likely silence, and shorter than a mistyped year
WITNESSES = 3  # records in a row that make a leap believable; after a true one, all but the last are refused


class Clock:
    """One wrong time far ahead would close every period up to it for good, so such a leap needs witnesses."""

    def __init__(self, pool: Pool) -> None:
        self._zone = pool.zone
        self._opens, self._closes = span_of(pool, pool.zone)
        self.latest = self.midnight = int(NO_TIME)  # `midnight` ends the local day of `latest`
        self._leaps = 0

    @property
    def trusted_until(self) -> float:
        """Times up to this one need no `check`, whichever others come first."""
        if not self._running:
            return self._opens - 1
        return self.latest + LEAP_DAYS * DAY if self.latest < self._closes else math.inf

    def check(self, time: int) -> None:
        """Raise BadRecord for a leap that has too few witnesses so far."""
        reference = self.latest if self._running else self._closes
        if time > max(self.trusted_until, reference + LEAP_DAYS * DAY) and self._leaps < WITNESSES - 1:
            self._leaps += 1
            raise BadRecord(
                "bad_field",
                f"time: {local(time, self._zone).date()} is more than {LEAP_DAYS} days after "
                f"{local(reference, self._zone).date()}; mend it, or if it is right send it again: "
                f"such a leap is believed at the {WITNESSES}rd record in a row",
            )

    def forwards(self, times: Longs) -> Longs:
        return np.maximum.accumulate(np.maximum(times, self.latest))

    def move_to(self, time: int) -> list[Step]:
        self.latest, self._leaps = max(self.latest, time), 0
        if self.latest < self.midnight:
            return []
        self.midnight = period_at(self.latest, "day", self._zone).closes
        return [NewDay()]

    def state(self) -> bytes:
        return pack((self.latest, self.midnight, self._leaps))

    def load(self, state: bytes) -> None:
        self.latest, self.midnight, self._leaps = unpack(state, tuple[int, int, Count])
        begun = checked_times(np.array(self.latest)) == self.latest and 0 < self.midnight - self.latest < 2 * DAY
        require(self.latest == self.midnight == NO_TIME or begun, "clock")

    @property
    def _running(self) -> bool:
        return self.latest != NO_TIME and self.latest >= self._opens
