"""Allow for logs that list a resource only while it is live. Its earlier absence is no evidence of its supply."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from allocator.analysis.checking.past_requests import stand_ins
from allocator.contracts.local_time import HOUR, utc_offset
from allocator.contracts.pool import Pool, span_of
from allocator.forecast.traffic import WEEK
from allocator.forecast.weekly_sample import uniform
from allocator.kernels.compilation import Floats, Longs
from allocator.lp.extra_rows import option_of_use
from allocator.policies.adaptive.planning.supply_check import SILENCE
from allocator.requests.blocks import Requests
from allocator.requests.options import members, offsets


def listed_from(pool: Pool, requests: Requests, hours: Longs) -> dict[str, int]:
    """Return the local hour from which the requests' own options list each resource that they list only late.

    That is its `start`, or else its first offer if it was absent for a week and for too long to be chance.
    """
    names, columns = list(pool.resources), _per_use(requests, {name: k for k, name in enumerate(pool.resources)}, -1)
    column, hour = columns[columns >= 0].astype(np.int64), hours[requests.options.request_of_use()[columns >= 0]]
    first = np.full(len(names), np.iinfo(np.int64).max)
    np.minimum.at(first, column, hour)
    offers, ordered, late = np.bincount(column, minlength=len(names)), np.sort(hours), {}
    for k in np.flatnonzero(offers).tolist():
        opens, before = span_of(pool.resources[names[k]], pool.zone)[0], int(np.searchsorted(ordered, first[k]))
        start = (opens + utc_offset(int(opens), pool.zone)) // HOUR if math.isfinite(opens) else opens
        if ordered[0] < start <= first[k]:
            late[names[k]] = int(start)
        elif first[k] - ordered[0] >= WEEK and offers[k] * before >= SILENCE * (len(hours) - before):
            late[names[k]] = int(first[k] // 24 * 24)
    return late


def listed_throughout(requests: Requests, hours: Longs, late: Mapping[str, int], seed: int) -> Requests:
    """Give each request from before a resource was listed the options on it that a later request of that hour has."""
    if not late:
        return requests
    options, since = requests.options, np.full(len(requests.channel), -np.inf)
    np.maximum.at(since, option_of_use(options), _per_use(requests, late, -np.inf))
    owner = np.repeat(np.arange(len(requests)), np.diff(options.first_option))
    owners, listed, phase = [owner], [np.arange(len(owner))], uniform(np.arange(len(hours)), seed)
    in_order = np.argsort(hours, kind="stable")
    for hour in sorted(set(late.values())):
        earlier, later = np.split(in_order, [np.searchsorted(hours[in_order], hour)])
        donor = later[stand_ins(hours[later], phase[later], hours[earlier], uniform(hours[earlier], seed))]
        own = np.flatnonzero(since == hour)
        first = offsets(np.bincount(owner[own], minlength=len(requests)))
        first_given, given = members(first, donor)
        owners.append(np.repeat(earlier, np.diff(first_given)))
        listed.append(own[given])
    owner = np.concatenate(owners)
    chosen = np.concatenate(listed)[np.argsort(owner, kind="stable")]
    gathered = options.gathered(offsets(np.bincount(owner, minlength=len(requests))), chosen)
    return replace(requests, options=gathered, channel=requests.channel[chosen])


def _per_use(requests: Requests, by_name: Mapping[str, int], otherwise: float) -> Floats:
    """Return the number that each use's resource has here."""
    return np.array([*(by_name.get(name, otherwise) for name in requests.names), otherwise])[requests.options.resource]
