"""Choose which of a log's requests stand for those of other hours. Hours are local, and count from 1970."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from allocator.contracts.pool import Pool
from allocator.forecast.traffic import WEEK
from allocator.forecast.weekly_sample import uniform
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.blocks import Requests
from allocator.sequencing.attribute_values import MISSING, value_hashes

MOST_OF_ONE_VALUE = 0.02  # If one value has more of the requests, keeping values whole would skew a sample's mix.


def stand_ins(past: Longs, phase: Floats, hours: Longs, turn: Floats) -> Longs:
    """Return a place in `past` for each of the `hours`, which are in order.

    As in the planner's sample, it is from the same hour of the week, else from the same hour of the day, else from any.
    The planner scatters its draws. Here an hour takes a run of requests in order of their `phase`, from the fraction
    `turn` on, so that requests with the same phase stay together through the hours of a day.
    """
    chosen, within = np.full(len(hours), -1), np.arange(len(hours)) - np.searchsorted(hours, hours)
    for cycle in (WEEK, 24, 1):
        order, sizes = np.lexsort((phase, past % cycle)), np.bincount(past % cycle, minlength=cycle)
        rows = np.flatnonzero((chosen < 0) & (sizes[hours % cycle] > 0))
        first, size = (each[hours[rows] % cycle] for each in (np.cumsum(sizes) - sizes, sizes))
        # Hours that have only the whole log to draw from must not all take the same run of it.
        place = (turn[rows] * size).astype(np.int64) + within[rows] if cycle > 1 else np.arange(len(rows))
        chosen[rows] = order[first + place % size]
    return chosen


def capped_attribute(pool: Pool, examples: Requests) -> str | None:
    """Return the first attribute with a frequency cap that has many values, as `user` has."""
    limits = (limit for each in pool.resources.values() for limit in each.limits or ())
    for name in dict.fromkeys(limit.per for limit in limits if limit.per):
        values = value_hashes(examples.attributes, len(examples), [name])
        counts = np.unique(values[values != MISSING], return_counts=True)[1]
        if len(counts) and counts.max() <= MOST_OF_ONE_VALUE * len(examples):
            return name
    return None


def fractions(requests: Requests, first: int, attributes: Sequence[str], seed: int) -> Floats:
    """Return a random fraction for each request, numbered from `first`. Equal attributes give equal ones."""
    numbers = np.arange(first, first + len(requests))
    values = value_hashes(requests.attributes, len(requests), attributes) if attributes else numbers
    return uniform(np.where(values == MISSING, numbers, values), seed)
