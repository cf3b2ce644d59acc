"""The compiled search for each request's rows, which also works out their prices and uses."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Flags, Floats, Hashes, Indices, Longs, inlined, kernel, unsigned, wide
from allocator.matching.attributes import OTHER_TEXT
from allocator.matching.row_index import RowIndex, accepts, find_candidates, next_candidate
from allocator.requests.options import Options
from allocator.requests.record import MAX_OPTIONS

NO_FAULT = -1
_UNUSABLE, _FULL = -1, -2


class Rows(NamedTuple):
    """A table's rows, channel by channel. A row's first sum is its revenue, and each other one is a use."""

    channel: Indices
    next_channel: Indices  # The next channel's rows begin here.
    number: Indices
    first_sum: Indices
    resource: Indices
    first_term: Indices
    factor: Floats
    attribute: Indices  # Each term has a place among the attributes, or the next one if it is a plain number.


class Scratch(NamedTuple):
    interval: Indices
    candidates: Hashes
    numbers: Floats  # These are a request's values, with NaN for a text, and then 1.


class Found(NamedTuple):
    """The options of the requests so far, in arrays with room for more, and what went wrong."""

    first_option: Indices
    fault: Indices  # Each request may have an attribute's place here, or else the number of attributes and a row.
    # For each attribute, this has the first request that lacked it for a matching row's sum, and the first that lacked
    # it and matched no row.
    lacking: Longs
    revenue: Floats
    first_use: Indices
    resource: Indices
    amount: Floats
    channel: Indices
    row: Indices

    @classmethod
    def with_room(cls, requests: int, attributes: int, room: int) -> Found:
        first_option, fault = np.zeros(requests + 1, np.int32), np.empty((requests, 2), np.int32)
        first_use, resource, channel, row = (np.empty(room, np.int32) for _ in range(4))
        first_use[0], lacking = 0, np.full((2, attributes), requests, np.int64)
        return cls(first_option, fault, lacking, np.empty(room), first_use, resource, np.empty(room), channel, row)

    def doubled(self) -> Found:
        longer: list[Any] = [np.concatenate([column, np.empty_like(column)]) for column in self[3:]]
        return Found(*self[:3], *longer)

    def filled(self) -> tuple[Options, Indices, Indices]:
        """Return the options, and each one's channel and row."""
        count = self.first_option[-1]
        first_use, uses = self.first_use[: count + 1], self.first_use[count]
        options = Options(self.first_option, self.revenue[:count], first_use, self.resource[:uses], self.amount[:uses])
        return options, self.channel[:count], self.row[:count]


@kernel
def find_options(
    index: RowIndex, rows: Rows, numeric: Flags, values: Floats, wanted: Flags, scratch: Scratch, start: int, out: Found
) -> int:
    """Find the options of the requests from `start` on, and return the request at which `out` was full."""
    width, exact = values.shape[1], not index.shift.any()
    for request in range(start, len(values)):
        own, first = values[request], wide(out.first_option[request])
        count, bad, matched, out.fault[request, 1] = first, NO_FAULT, False, NO_FAULT
        if wanted[request]:
            for attribute in range(width):
                is_text = own[attribute] >= OTHER_TEXT
                scratch.numbers[attribute] = np.nan if is_text else own[attribute]
                bad = attribute if is_text and numeric[attribute] else bad
            find_candidates(index, own, scratch.interval, scratch.candidates)
            row = next_candidate(scratch.candidates, 0)
            while row < len(rows.channel) and bad == NO_FAULT:
                following = row + 1
                if exact or accepts(index, row, scratch.interval):
                    following, matched = wide(rows.next_channel[unsigned(row)]), True
                    outcome = _price(rows, row, scratch.numbers, count, out)
                    if outcome == _FULL:
                        return request
                    if outcome != _UNUSABLE:
                        count += 1
                    else:
                        cause = _cause(rows, row, scratch.numbers)
                        if cause < width and np.isnan(own[cause]):
                            out.lacking[0, cause] = min(out.lacking[0, cause], request)
                        else:
                            bad, out.fault[request, 1] = cause, row
                row = next_candidate(scratch.candidates, following)
            bad = width if bad == NO_FAULT and count - first > MAX_OPTIONS else bad
            for attribute in range(width if not matched and bad == NO_FAULT else 0):
                if np.isnan(own[attribute]):
                    out.lacking[1, attribute] = min(out.lacking[1, attribute], request)
        out.fault[request, 0], out.first_option[request + 1] = bad, count if bad == NO_FAULT else first
    return len(values)


@inlined
def _price(rows: Rows, row: int, numbers: Floats, option: int, out: Found) -> int:
    """Write a row as this option, without its uses of 0. Return 0, or else _UNUSABLE or _FULL."""
    first, last = wide(rows.first_sum[unsigned(row)]), wide(rows.first_sum[unsigned(row + 1)])
    uses = wide(out.first_use[unsigned(option)])
    if max(option + 2, uses + last - first) > len(out.amount):
        return _FULL
    revenue = _sum(rows, first, numbers)
    usable = abs(revenue) <= LARGEST
    for place in range(first + 1, last):
        amount = _sum(rows, place, numbers)
        out.resource[unsigned(uses)], out.amount[unsigned(uses)] = rows.resource[unsigned(place)], amount
        usable &= 0 <= amount <= LARGEST
        uses += amount > 0
    out.revenue[unsigned(option)], out.first_use[unsigned(option + 1)] = revenue, uses
    out.channel[unsigned(option)], out.row[unsigned(option)] = rows.channel[unsigned(row)], rows.number[unsigned(row)]
    return 0 if usable else _UNUSABLE


@inlined
def _sum(rows: Rows, place: int, numbers: Floats) -> float:
    total, term, stop = 0.0, wide(rows.first_term[unsigned(place)]), wide(rows.first_term[unsigned(place + 1)])
    while term < stop:
        total += rows.factor[unsigned(term)] * numbers[unsigned(rows.attribute[unsigned(term)])]
        term += 1
    return total


@inlined
def _cause(rows: Rows, row: int, numbers: Floats) -> int:
    """Return an attribute that the row's sums need and that is no number, or else the number of attributes."""
    for term in range(rows.first_term[rows.first_sum[row]], rows.first_term[rows.first_sum[row + 1]]):
        if np.isnan(numbers[rows.attribute[term]]):
            return wide(rows.attribute[term])
    return len(numbers) - 1
