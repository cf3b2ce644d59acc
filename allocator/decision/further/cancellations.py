"""Remember what the latest requests were given, so that it can be taken back, and learn how much of it will be."""

import math
from bisect import bisect_right
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.terms import zero_padded
from allocator.kernels.compilation import Floats, Indices, inlined, kernel
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import Counted
from allocator.policies.view import Account
from allocator.requests.options import members
from allocator.sequencing.steps import SequencedBlock
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within
from allocator.state.paged_log import PagedLog

DEVIATIONS = 3.5  # A floor allows for this many standard deviations more cancellations than are expected.
RECENT_LAGS = 1.5  # Use that is younger than so many mean lags of a cancellation may yet be cancelled.
# A floor with no room above it must be met early, so that each round of cancellations can be made up. It aims as far
# ahead as this many times the use that will be cancelled.
MAKING_UP = 20.0
POOLED = 50.0  # The pool's rate of cancellation counts as this many of a resource's own uses.
MOST_CANCELLED = 0.9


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

    clock: float
    time: float
    period: int
    revenue: float
    uses: dict[int, float]
    counted: StructuredArray[Counted]


class _Rates(msgspec.Struct):
    """Sums over the pool's life."""

    used: Floats
    taken_back: Floats
    assigned: Count = 0
    cancelled: Count = 0
    lags: float = 0.0


@inlined
def with_margin(pending: float, one_use: float, above_floor: float, cap_share: float) -> float:
    """Return the use that a floor cannot count on, if this much is expected to be cancelled."""
    unsettled = pending + DEVIATIONS * math.sqrt(pending * one_use)
    return unsettled + (MAKING_UP * pending if above_floor < unsettled and not cap_share else 0.0)


@kernel
def set_unsettled(lines: StructuredArray[Account], accounts: StructuredArray[Account], recent: Floats) -> None:
    """Set each line's `pending` and `unsettled`, given each resource's use that may yet be cancelled."""
    for line in lines:
        account = accounts[line.owner]
        line.pending = account.cancelled_share * min(recent[line.owner], line.used)
        line.unsettled = with_margin(line.pending, account.largest_use, line.cap - line.floor, line.cap_share)


class Cancellations:
    """A request's place in `_requests` is its `seq`."""

    def __init__(self, count: int) -> None:
        self._count, self._requests, self._uses = count, PagedLog(_Request), PagedLog(_Use)
        self._rates = _Rates(np.zeros(0), np.zeros(0))

    def add(
        self, block: SequencedBlock, taken: Indices, counted: StructuredArray[Counted], time: float, period: int
    ) -> None:
        """Note each request's option, which is -1 for none. In `counted`, `request` is a place in the block."""
        options, assigned = block.requests.options, np.flatnonzero(taken >= 0)
        first, own = members(options.first_use, taken[assigned].astype(np.int64))
        request = np.append(np.repeat(assigned, np.diff(first)), counted["request"])
        uses = zeros_of(_Use, len(request))
        uses["key"] = np.append(options.resource[own], counted["key"])
        uses["amount"] = np.append(options.amount[own], counted["used"])
        uses["expires"] = np.append(np.full(len(own), np.nan), counted["expires"])
        order, requests = np.argsort(request, kind="stable"), zeros_of(_Request, len(taken))
        requests["clock"], requests["time"], requests["period"] = block.clock, time, period
        requests["revenue"][assigned], requests["assigned"] = options.revenue[taken[assigned]], taken >= 0
        requests["first_use"] = len(self._uses) + np.searchsorted(request[order], np.arange(len(taken)))
        self._uses.append(uses[order])
        self._append(requests)
        np.add.at(self._rates.used, options.resource[own], options.amount[own])
        self._rates.assigned += len(assigned)

    def skip_to(self, seq: int, clock: float) -> None:
        """Note that the requests up to `seq` were strays, which the ledger keeps apart."""
        requests = zeros_of(_Request, seq - len(self._requests))
        requests["clock"], requests["first_use"] = clock, len(self._uses)
        self._append(requests)

    def resize(self, resources: int) -> None:
        rates = self._rates
        rates.used, rates.taken_back = zero_padded(rates.used, resources), zero_padded(rates.taken_back, resources)

    def take_back(self, seq: int, clock: float) -> Given | None:
        """Return what a request was given, if anything, and count it as cancelled at this time."""
        request, rates = self._requests.between(seq, seq + 1)[0], self._rates
        if not request.assigned:
            return None
        entries = self._uses.between(request.first_use, self._first_use(seq + 1))
        uses, counts = entries[is_use := np.isnan(entries["expires"])], entries[~is_use]
        counted = zeros_of(Counted, len(counts))
        counted["key"], counted["used"], counted["expires"] = counts["key"], counts["amount"], counts["expires"]
        rates.taken_back[uses["key"]] += uses["amount"]
        rates.cancelled, rates.lags = rates.cancelled + 1, rates.lags + max(clock - request.clock, 0.0)
        by_column = dict(zip(uses["key"].tolist(), uses["amount"].tolist(), strict=True))
        return Given(request.clock, request.time, int(request.period), float(request.revenue), by_column, counted)

    @property
    def oldest_clock(self) -> float:
        """Return the clock of the oldest request that can still be cancelled."""
        oldest = max(len(self._requests) - self._count, 0)
        return self._requests.between(oldest, oldest + 1)[0].clock if len(self._requests) else math.inf

    def outlook(self, clock: float, one_use: Floats) -> tuple[Floats, Floats]:
        """Return the share of each resource's use that gets cancelled, and its recent use, which may yet be."""
        rates = self._rates
        if not rates.cancelled:
            return np.zeros(len(one_use)), np.zeros(len(one_use))
        lag = rates.lags / rates.cancelled
        young, young_use = self._since(clock - lag)
        usual = rates.cancelled / max(rates.assigned - young, rates.cancelled)
        settled = np.maximum(rates.used - young_use, rates.taken_back)
        share = (rates.taken_back + POOLED * one_use * usual) / (settled + POOLED * one_use + 1e-300)
        share = np.minimum(np.where(one_use > 0, share, usual), MOST_CANCELLED)
        return share, self._since(clock - RECENT_LAGS * lag)[1]

    def state(self) -> Parts:
        logs = nested("requests", self._requests.state()) | nested("uses", self._uses.state())
        return logs | {"rates": pack(self._rates)}

    def load(self, parts: Parts, seq: int, resources: int) -> None:
        self._requests.load(within("requests", parts))
        self._uses.load(within("uses", parts))
        self._rates = rates = unpack(parts["rates"], _Rates)
        require(len(self._requests) == seq and self._requests.first <= max(seq - self._count, 0), "cancellations")
        require(len(rates.used) == len(rates.taken_back) == resources, "cancellations")
        require(np.isfinite([*rates.used, *rates.taken_back, rates.lags]).all(), "cancellations")
        for requests in map(self._requests.page, self._requests.pages()):
            first = requests["first_use"]
            require(((self._uses.first <= first) & (first <= len(self._uses))).all(), "cancellations")
        for uses in map(self._uses.page, self._uses.pages()):
            columns = uses["key"][np.isnan(uses["expires"])]
            require(((columns >= 0) & (columns < resources)).all() and (uses["amount"] > 0).all(), "cancellations")

    def _append(self, requests: StructuredArray[_Request]) -> None:
        self._requests.append(requests)
        self._requests.drop_before(len(self._requests) - self._count)
        self._uses.drop_before(self._first_use(self._requests.first))

    def _first_use(self, seq: int) -> int:
        return int(self._requests.between(seq, seq + 1)[0].first_use) if seq < len(self._requests) else len(self._uses)

    def _since(self, clock: float) -> tuple[int, Floats]:
        """Return how many requests that can be cancelled were assigned after this time, and each resource's use."""
        low, high = max(len(self._requests) - self._count, 0), len(self._requests)
        start = low + bisect_right(range(low, high), clock, key=lambda at: self._requests.between(at, at + 1)[0].clock)
        uses = self._uses.between(self._first_use(start), len(self._uses))
        uses = uses[np.isnan(uses["expires"])]
        used = np.bincount(uses["key"], uses["amount"], len(self._rates.used)).astype(np.float64)
        return int(self._requests.between(start, high)["assigned"].sum()), used
