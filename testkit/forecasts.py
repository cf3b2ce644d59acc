"""The forecast alone, against the requests that did come."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.contracts.pool import Pool
from allocator.contracts.terms import Terms
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import zeros_of
from allocator.sequencing.steps import Forecast, Open
from allocator.sequencing.timed_horizon import TimedHorizon


class Track(NamedTuple):
    """For each request: what the policy was told, and how many requests its horizon truly had from it on."""

    left: Floats
    doubt: Floats
    truth: Floats

    @property
    def error(self) -> Floats:
        return np.abs(np.log(self.left / self.truth))

    @property
    def shortfall(self) -> Floats:
        """How many doubts fewer requests came than were expected. This side is the one that misses floors."""
        return np.log(self.left / self.truth) / self.doubt


def track(pool: Pool, times: Longs) -> Track:
    """The times must lie within the pool's dates, and fill its last horizon."""
    horizon, terms = TimedHorizon(pool), zeros_of(Terms, 0)
    left, doubt, truth = np.empty((3, len(times)))
    done = last = 0
    while done < len(times):
        now = int(times[done])
        for step in [*horizon.move_to(now), *horizon.before(done, now, terms)]:
            if isinstance(step, Open):
                last = int(np.searchsorted(times, int(step.closes)))
            elif isinstance(step, Forecast):
                told = step.forecast_error
        part = horizon.advance(done, times[done:])[0]
        rows = slice(done, done + len(part))
        left[rows], doubt[rows], truth[rows] = part, told, last - np.arange(rows.start, rows.stop)
        done = rows.stop
    return Track(left, doubt, truth)


def joined(tracks: list[Track]) -> Track:
    return Track(*map(np.concatenate, zip(*tracks, strict=True)))
