"""Judge a horizon against its contracts, and keep the results of a pool's past periods."""

from __future__ import annotations

from collections.abc import Iterator

import msgspec
import numpy as np

from allocator.contracts.terms import caps_over, floors_over
from allocator.decision import pace
from allocator.kernels.compilation import Flags, Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, View
from allocator.state.packing import Parts, pack, require, unpack

KEPT_BYTES = 32 << 20  # Past periods may fill this much: a century of days for 16 resources, or two years for 1,000.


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


class PastPeriods:
    """The totals of all closed periods, and the full results of the latest ones.

    The results are kept serialised, so that a snapshot does not have to encode them again.
    """

    def __init__(self) -> None:
        self.counts = HorizonCounts()
        self.forgotten = 0
        self._kept: list[bytes] = []
        self._joined: bytes | None = b""

    def __iter__(self) -> Iterator[HorizonResult]:
        return (unpack(packed, HorizonResult) for packed in self._kept)

    def add(self, closed: HorizonResult) -> None:
        """Add a closed period, and drop the oldest results if they take more than KEPT_BYTES."""
        self.counts = self.counts.plus(closed.counts)
        self._kept.append(pack(closed))
        self._joined = None
        while len(self._kept) > 1 and len(self._kept) * len(self._kept[-1]) > KEPT_BYTES:
            del self._kept[0]
            self.forgotten += 1

    def state(self) -> Parts:
        if self._joined is None:
            self._joined = b"".join(len(packed).to_bytes(8, "little") + packed for packed in self._kept)
        return {"sums": pack((self.counts, self.forgotten)), "kept": self._joined}

    def load(self, parts: Parts, resources: int) -> None:
        self.counts, self.forgotten = unpack(parts["sums"], tuple[HorizonCounts, int])
        self._kept, self._joined, end = [], parts["kept"], 0
        while end < len(self._joined):
            start, end = end + 8, end + 8 + int.from_bytes(self._joined[end : end + 8], "little")
            self._kept.append(self._joined[start:end])
        for closed in self:
            arrays = closed.floor, closed.cap, closed.used, closed.price, closed.missed, closed.broken
            require(len(set(map(len, arrays))) == 1 and len(closed.used) <= resources, "past period")
            require(len(closed.planned) in (0, len(closed.used)), "past period")
