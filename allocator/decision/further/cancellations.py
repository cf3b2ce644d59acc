"""Remember what the latest requests were given, so that it can be taken back."""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from allocator.decision.further.cancellation_forecast import CancellationRates
from allocator.kernels.compilation import Floats, Indices
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import Increment
from allocator.requests.options import members
from allocator.sequencing.steps import SequencedBlock
from allocator.state import paged_log
from allocator.state.packing import Parts, nested, pack, require, unpack, within
from allocator.state.paged_log import PagedLog


class _Request:
    clock: float
    time: float  # The limits' windows were those that contain this time.
    period: int  # This many of the pool's periods had closed.
    revenue: float
    assigned: bool
    first_use: int  # Its uses end where those of the next request begin.


class _Use:
    """A use of a resource, or else an amount that was counted under a frequency cap."""

    key: int  # This is the resource's column, or the count's key.
    amount: float
    expires: float  # It is NaN for a use of a resource.


class Given(NamedTuple):
    """What one request was given, and when."""

    seq: int
    clock: float
    time: float
    period: int
    revenue: float
    uses: dict[int, float]
    increments: StructuredArray[Increment]


class Cancellations:
    """A request's place in `_requests` is its `seq`."""

    def __init__(self, count: int) -> None:
        self._count, self._requests, self._uses = count, PagedLog(_Request), PagedLog(_Use)
        self.rates = CancellationRates(np.zeros(0), np.zeros(0))

    def add(
        self, block: SequencedBlock, taken: Indices, increments: StructuredArray[Increment], time: float, period: int
    ) -> None:
        """Note each request's option, which is -1 for none. In `increments`, `request` is a place in the block."""
        options, assigned = block.requests.options, np.flatnonzero(taken >= 0)
        first, own = members(options.first_use, taken[assigned].astype(np.int64))
        request = np.append(np.repeat(assigned, np.diff(first)), increments["request"])
        uses = zeros_of(_Use, len(request))
        uses["key"] = np.append(options.resource[own], increments["key"])
        uses["amount"] = np.append(options.amount[own], increments["used"])
        uses["expires"] = np.append(np.full(len(own), np.nan), increments["expires"])
        order, requests = np.argsort(request, kind="stable"), zeros_of(_Request, len(taken))
        requests["clock"], requests["time"], requests["period"] = block.clock, time, period
        requests["revenue"][assigned], requests["assigned"] = options.revenue[taken[assigned]], taken >= 0
        requests["first_use"] = len(self._uses) + np.searchsorted(request[order], np.arange(len(taken)))
        self._uses.append(uses[order])
        self._requests.append(requests)
        self._requests.drop_before(len(self._requests) - self._count)
        self._uses.drop_before(self._first_use(self._requests.first))
        np.add.at(self.rates.used, options.resource[own], options.amount[own])
        self.rates.assigned += len(assigned)

    def skip_to(self, seq: int, clock: float) -> None:
        """Note that the requests up to `seq` were strays, which the ledger keeps apart."""
        requests = zeros_of(_Request, seq - len(self._requests))
        requests["clock"], requests["first_use"] = clock, len(self._uses)
        self._requests.append(requests)

    def forget_assignments(self) -> None:
        """Keep the requests' places and times, as if none had been given anything."""
        pages = {}
        for first in self._requests.pages():
            requests = self._requests.page(first)
            requests[["revenue", "assigned", "first_use"]] = 0
            pages[str(first // paged_log.PAGE)] = requests.tobytes()
        self._requests.load(self._requests.state() | pages)
        self._uses, self.rates = PagedLog(_Use), CancellationRates(np.zeros(0), np.zeros(0))

    def cancel(self, seq: int, clock: float) -> Given | None:
        """Return what a request was given, if anything, and count it as cancelled at this time."""
        request, rates = self._request(seq), self.rates
        if not request.assigned:
            return None
        entries = self._uses.between(request.first_use, self._first_use(seq + 1))
        uses, counts = entries[is_use := np.isnan(entries["expires"])], entries[~is_use]
        increments = zeros_of(Increment, len(counts))
        increments["key"], increments["used"], increments["expires"] = (
            counts["key"],
            counts["amount"],
            counts["expires"],
        )
        rates.cancelled_use[uses["key"]] += uses["amount"]
        rates.cancelled, rates.lags = rates.cancelled + 1, rates.lags + max(clock - request.clock, 0.0)
        by_column = dict(zip(uses["key"].tolist(), uses["amount"].tolist(), strict=True))
        return Given(
            seq, request.clock, request.time, int(request.period), float(request.revenue), by_column, increments
        )

    @property
    def oldest_clock(self) -> float:
        """Return the clock of the oldest request that can still be cancelled."""
        oldest = max(len(self._requests) - self._count, 0)
        return self._request(oldest).clock if len(self._requests) else math.inf

    def latest(self, now: float, length: float) -> tuple[int, Floats]:
        """Return how many requests within reach were assigned in the last `length` of time, and what they used."""
        reach = range(max(len(self._requests) - self._count, 0), len(self._requests))
        start = reach.start + bisect_right(reach, now - length, key=lambda seq: self._request(seq).clock)
        uses = self._uses.between(self._first_use(start), len(self._uses))
        uses = uses[np.isnan(uses["expires"])]
        used = np.bincount(uses["key"], uses["amount"], len(self.rates.used)).astype(np.float64)
        return int(self._requests.between(start, reach.stop)["assigned"].sum()), used

    def state(self) -> Parts:
        logs = nested("requests", self._requests.state()) | nested("uses", self._uses.state())
        return logs | {"rates": pack(self.rates)}

    def load(self, parts: Parts, seq: int, resources: int) -> None:
        self._requests.load(within("requests", parts))
        self._uses.load(within("uses", parts))
        self.rates = rates = unpack(parts["rates"], CancellationRates)
        require(len(self._requests) == seq and self._requests.first <= max(seq - self._count, 0), "cancellations")
        require(len(rates.used) == len(rates.cancelled_use) == resources, "cancellations")
        require(np.isfinite([*rates.used, *rates.cancelled_use, rates.lags]).all(), "cancellations")
        for requests in map(self._requests.page, self._requests.pages()):
            first = requests["first_use"]
            require(((self._uses.first <= first) & (first <= len(self._uses))).all(), "cancellations")
        for uses in map(self._uses.page, self._uses.pages()):
            columns = uses["key"][np.isnan(uses["expires"])]
            require(((columns >= 0) & (columns < resources)).all() and (uses["amount"] > 0).all(), "cancellations")

    def _request(self, seq: int) -> _Request:
        return self._requests.between(seq, seq + 1)[0]

    def _first_use(self, seq: int) -> int:
        return int(self._request(seq).first_use) if seq < len(self._requests) else len(self._uses)
