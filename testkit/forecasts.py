"""Run the traffic forecast on its own, and compare it with the requests that really came."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from allocator.contracts.pool import Pool
from allocator.contracts.terms import Terms
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import zeros_of
from allocator.sequencing.steps import Forecast, Open
from allocator.sequencing.timed_horizon import TimedHorizon


class ForecastTrace(NamedTuple):
    """The forecast at each request, beside the true number of requests left in that horizon."""

    left: Floats
    standard_error: Floats
    truth: Floats

    @property
    def error(self) -> Floats:
        """Return the absolute log ratio of the forecast to the truth."""
        return np.abs(np.log(self.left / self.truth))

    @property
    def shortfall(self) -> Floats:
        """Return by how many standard errors the traffic fell short of the forecast, which is what endangers floors."""
        return np.log(self.left / self.truth) / self.standard_error


def trace_forecast(pool: Pool, times: Longs) -> ForecastTrace:
    """Forecast at each of these times, which must lie within the pool's dates and fill its last horizon."""
    horizon, terms = TimedHorizon(pool), zeros_of(Terms, 0)
    left, standard_error, truth = np.empty((3, len(times)))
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
        left[rows], standard_error[rows], truth[rows] = part, told, last - np.arange(rows.start, rows.stop)
        done = rows.stop
    return ForecastTrace(left, standard_error, truth)


def joined(traces: list[ForecastTrace]) -> ForecastTrace:
    return ForecastTrace(*map(np.concatenate, zip(*traces, strict=True)))
