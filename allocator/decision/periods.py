"""Judge a horizon against its contracts, and keep the results of a pool's past periods."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import msgspec
import numpy as np

from allocator.contracts.terms import caps_over, floors_over
from allocator.decision import pace
from allocator.kernels.compilation import Flags, Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, View
from allocator.state.packing import Count, Parts, nested, pack, require, unpack, within

KEPT_BYTES = 32 << 20  # Past periods may fill this much: a century of days for 16 resources, or two years for 1,000.
_PAGE_BYTES = 64 << 10  # Larger pages make fewer parts of the state, and more to compare when a period closes.


class HorizonCounts(msgspec.Struct):
    """The figures of a horizon that can be added up over periods."""

    requests: int = 0
    assigned: int = 0
    revenue: float = 0.0
    penalties: float = 0.0
    floors_missed: int = 0
    caps_broken: int = 0

    def plus(self, other: HorizonCounts) -> HorizonCounts:
        return HorizonCounts(*map(sum, zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)))


class HorizonResult(msgspec.Struct, frozen=True):
    """The result of one horizon. Each array has an entry for every resource that the pool had then."""

    period: str | None
    counts: HorizonCounts
    rejections: dict[str, int]
    floor: Floats
    cap: Floats
    used: Floats
    price: Floats
    missed: Flags
    broken: Flags
    planned: Floats = msgspec.field(default_factory=lambda: np.empty(0))  # Periods stored in format 1 have none.


def judge_horizon(
    view: View, period: str | None, rejections: dict[str, int], price: Floats, planned: Floats, *, ended: bool
) -> HorizonResult:
    """Compare the ledger with the floors and caps.

    `ended` says that no more requests will come, so that shares are taken of those that did.
    """
    accounts, totals = view.accounts, view.totals[0]
    requests = float(totals.seen) if ended else pace.expected_requests(view)
    floor, cap = floors_over(accounts, requests), caps_over(accounts, max(requests, totals.assured))
    used = accounts["used"].copy()
    missed, broken, penalties = judge(accounts, floor, cap, ended | pace.out_of_time(view))
    seen, assigned, revenue = int(totals.seen), int(totals.assigned), float(totals.revenue)
    counts = HorizonCounts(seen, assigned, revenue, float(penalties.sum()), int(missed.sum()), int(broken.sum()))
    return HorizonResult(period, counts, dict(rejections), floor, cap, used, price, missed, broken, planned)


def judge(
    lines: StructuredArray[Account], floor: Floats, cap: Floats, over: Flags | bool
) -> tuple[Flags, Flags, Floats]:
    """Return which lines of the ledger missed their floors and broke their caps, and the penalty of each.

    A floor counts as missed only where its window is `over`.
    """
    used = lines["used"]
    missed = (used < floor * (1 - pace.SLACK)) & over
    broken = used > np.maximum(cap, lines["tolerated"]) * (1 + pace.SLACK)
    return missed, broken, np.where(missed & np.isfinite(lines["penalty"]), lines["penalty"], 0) * np.abs(floor - used)


class MissedFloors(msgspec.Struct, frozen=True):
    """How many closed periods missed a floor, the last of them, and the resources that have missed one."""

    periods: Count = 0
    last: str | None = None
    resources: Flags = msgspec.field(default_factory=lambda: np.zeros(0, np.bool_))

    def after(self, closed: HorizonResult) -> MissedFloors:
        if not closed.missed.any():
            return self
        resources = closed.missed.copy()
        resources[np.flatnonzero(self.resources)] = True
        return MissedFloors(self.periods + 1, closed.period, resources)


class PastPeriods:
    """The totals of all closed periods, and the full results of the latest ones.

    The results are kept serialised in pages. A full page never changes, so stored state need not write it again.
    """

    def __init__(self) -> None:
        self.counts, self.missed = HorizonCounts(), MissedFloors()
        self.closed = self.forgotten = 0
        self._pages: dict[int, bytes] = {}  # Each is keyed by the number of its first period, counted from 0.

    def __iter__(self) -> Iterator[HorizonResult]:
        return (closed for _, closed in _numbered(self._pages))

    def __bool__(self) -> bool:
        return bool(self._pages)

    def add(self, closed: HorizonResult) -> None:
        """Add a closed period, and drop the oldest results if they take more than KEPT_BYTES."""
        self.counts = self.counts.plus(closed.counts)
        self._keep(closed)
        while len(self._pages) > 1 and sum(map(len, self._pages.values())) > KEPT_BYTES:
            first, second = islice(self._pages, 2)
            del self._pages[first]
            self.forgotten += second - first

    def move_out(self) -> Iterator[tuple[int, HorizonResult]]:
        """Give up the results, each with its number, to a caller that stores them elsewhere. The totals stay."""
        pages, self._pages = self._pages, {}
        return _numbered(pages)

    def state(self) -> Parts:
        pages = {str(first): page for first, page in self._pages.items()}
        sums = {"sums": pack((self.counts, self.forgotten)), "closed": pack((self.closed, self.missed))}
        return sums | nested("pages", pages)

    def load(self, parts: Parts, resources: int) -> None:
        self.counts, self.forgotten = unpack(parts["sums"], tuple[HorizonCounts, Count])
        if "kept" in parts:  # Formats 1 and 2 have all results in one part.
            self.closed = self.forgotten
            for _, closed in _numbered({0: parts["kept"]}):
                self._keep(closed)
        else:
            self.closed, self.missed = unpack(parts["closed"], tuple[Count, MissedFloors])
            self._pages = dict(sorted((int(first), page) for first, page in within("pages", parts).items()))
        require(len(self.missed.resources) <= resources, "past period")
        for closed in self:
            arrays = closed.floor, closed.cap, closed.used, closed.price, closed.missed, closed.broken
            require(len(set(map(len, arrays))) == 1 and len(closed.used) <= resources, "past period")
            require(len(closed.planned) in (0, len(closed.used)), "past period")

    def _keep(self, closed: HorizonResult) -> None:
        first, packed = next(reversed(self._pages), self.closed), pack(closed)
        if len(self._pages.get(first, b"")) >= _PAGE_BYTES:
            first = self.closed
        self._pages[first] = self._pages.get(first, b"") + len(packed).to_bytes(8, "little") + packed
        self.closed, self.missed = self.closed + 1, self.missed.after(closed)


def _numbered(pages: dict[int, bytes]) -> Iterator[tuple[int, HorizonResult]]:
    for number, page in pages.items():
        end = 0
        while end < len(page):
            start, end = end + 8, end + 8 + int.from_bytes(page[end : end + 8], "little")
            yield number, unpack(page[start:end], HorizonResult)
            number += 1
