"""Logs with random times, for a horizon that is either counted or in time."""

import numpy as np
import pytest

from tests.unit.sequencing.logs import at

either_horizon = pytest.mark.parametrize("timed", [False, True], ids=["counted", "timed"])


def option(channel, revenue, /, **uses):
    return {"channel": channel, "revenue": float(revenue), "uses": uses}


def horizon(timed, count, days):
    return {"requests": count} | ({"start": at(0), "end": at(24 * days)} if timed else {})


def log_of(rng, count, days, options):
    """`options` is called with each request's number and hour."""
    hours = np.sort(rng.uniform(0, 24 * days, count)).tolist()
    return [{"id": f"r{j}", "time": at(hour), "options": options(j, hour)} for j, hour in enumerate(hours)]
