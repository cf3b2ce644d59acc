"""Judge a horizon against its contracts, and keep the results of a pool's past periods."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice

import msgspec
import numpy as np

from allocator.contracts.further_terms import RebateTerms
from allocator.decision import pace
from allocator.kernels.compilation import Flags, Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account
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
    rebates: float = 0.0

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
    earned: dict[int, bool] = {}  # Each resource that had a rebate says here whether it was earned.


def judge_horizon(
    lines: StructuredArray[Account], floor: Floats, cap: Floats, over: Flags, rebates: StructuredArray[RebateTerms]
) -> tuple[HorizonCounts, Flags, Flags, dict[int, bool]]:
    """Judge the resources' own limits. Return the sums, which missed and broke theirs, and which earned their rebates.

    A floor that has a rebate and no penalty is an offer and no promise, so it is never missed.
    """
    missed, broken, penalties = judge(lines, floor, cap, over)
    own = lines[owners := rebates["owner"]]
    earned = (floor[owners] > 0) & ~is_short(own["used"], floor[owners])
    earned &= over[owners] | (own["floor_share"] == 0)  # A share may yet be lost.
    missed[owners] &= own["penalty"] > 0
    money = float(penalties.sum()), math.fsum(rebates["rebate"][earned])
    counts = HorizonCounts(0, 0, 0.0, money[0], int(missed.sum()), int(broken.sum()), money[1])
    return counts, missed, broken, dict(zip(owners.tolist(), earned.tolist(), strict=True))


def judge(
    lines: StructuredArray[Account], floor: Floats, cap: Floats, over: Flags | bool
) -> tuple[Flags, Flags, Floats]:
    """Return which lines of the ledger missed their floors and broke their caps, and the penalty of each.

    A floor counts as missed only where its window is `over`.
    """
    used = lines["used"]
    missed = is_short(used, floor, one_use_of(lines, "floor_share")) & over
    broken = used > np.maximum(cap + one_use_of(lines, "cap_share"), lines["tolerated"]) * (1 + pace.SLACK)
    return missed, broken, np.where(missed & np.isfinite(lines["penalty"]), lines["penalty"], 0) * np.abs(floor - used)


def one_use_of(lines: StructuredArray[Account], share: str) -> Floats:
    """Return how far each line may be from its "floor_share" or "cap_share". Uses are whole, and a share seldom is.

    That is the largest use in the window, so that an earlier outlier excuses nothing. With none, it is 1 at most.
    """
    least = np.where(lines["largest_use"] > 0, np.minimum(lines["largest_use"], 1.0), 1.0)
    return np.where(lines[share] > 0, np.maximum(np.minimum(lines["largest_in_window"], lines["used"]), least), 0.0)


def is_short(used: Floats, floor: Floats, one_use: Floats | float = 0.0) -> Flags:
    """Flag the floors that lack more than rounding explains, and at least `one_use`."""
    return (used < floor * (1 - pace.SLACK)) & (used + one_use <= floor * (1 + pace.SLACK))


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

    def revise(self, number: int, change: HorizonCounts, revised: Callable[[HorizonResult], HorizonResult]) -> None:
        """Add a late change to the totals, and to the result of this period if it is still here."""
        self.counts = self.counts.plus(change)
        if (first := max((first for first in self._pages if first <= number), default=None)) is not None:
            page, start = self._pages[first], 0
            for _ in range(number - first):
                start += 8 + int.from_bytes(page[start : start + 8], "little")
            end = start + 8 + int.from_bytes(page[start : start + 8], "little")
            closed = revised(unpack(page[start + 8 : end], HorizonResult))
            packed = pack(msgspec.structs.replace(closed, counts=closed.counts.plus(change)))
            self._pages[first] = page[:start] + len(packed).to_bytes(8, "little") + packed + page[end:]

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
