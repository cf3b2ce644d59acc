"""Convert many times between UTC and a zone's wall clock. Both are in microseconds since 1970."""

from datetime import tzinfo

import numpy as np

from allocator.contracts.local_time import DAY, HOUR, utc_offset
from allocator.contracts.values import EPOCH, MICROSECOND, instant
from allocator.kernels.compilation import Longs
from allocator.requests.times import NO_TIME

_CLOCK_CHANGES = HOUR // 4  # Clocks change only at multiples of this.


def to_wall_clock(times: Longs, zone: tzinfo) -> Longs:
    steps, place = np.unique(times // _CLOCK_CHANGES * _CLOCK_CHANGES, return_inverse=True)
    return times + np.array([utc_offset(step, zone) for step in steps.tolist()], np.int64)[place]


def from_wall_clock(times: Longs, zone: tzinfo) -> Longs:
    """Read the times as a log's are read: one that the clocks repeat is the first, and one that they skip is later."""
    steps, place = np.unique(times // _CLOCK_CHANGES * _CLOCK_CHANGES, return_inverse=True)
    naive = EPOCH.replace(tzinfo=None)
    offsets = [step - instant(naive + step * MICROSECOND, zone) for step in steps.tolist()]
    return times - np.array(offsets, np.int64)[place]


def weeks_later(times: Longs, weeks: int, zone: tzinfo) -> Longs:
    """Move times by whole weeks, to the same weekday and time of day in the zone. NO_TIME stays as it is."""
    moved, known = times.copy(), times != NO_TIME
    moved[known] = from_wall_clock(to_wall_clock(times[known], zone) + weeks * 7 * DAY, zone)
    return moved
