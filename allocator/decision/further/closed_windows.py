"""Remember by how much each floor was met in the windows that have ended, while a cancellation can still undo that."""

import math
from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.decision.further.cancellations import Given
from allocator.decision.further.shares import shares_in
from allocator.decision.further.tables import Tables
from allocator.decision.limit_ledger import Windows
from allocator.decision.periods import HorizonCounts, is_short, one_use_of
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray, dtype_of, zeros_of
from allocator.state.packing import require

REMOVED = -2  # An amendment has removed the window's limit.


class ClosedWindow:
    owner: int
    row: int  # This is a place in `Contracts.limits`, or OWN_LIMIT, or REMOVED.
    base: int  # The floor is `ratio` times the use of this resource. The ratio is 0 for any other floor.
    ratio: float
    first_seq: int  # Requests before this one were not counted in it.
    opens: float
    closes: float
    floor: float
    used: float
    one_use: float  # A share may be short by less than this. It is 0 for an amount.
    penalty: float
    rebate: float


class Revision(NamedTuple):
    """What a cancellation changes in the windows that have ended."""

    counts: HorizonCounts
    windows: StructuredArray[ClosedWindow]  # These are as they now stand.
    missed: Longs  # Each has 1 here if its floor is now missed, -1 if it is now met, and otherwise 0.

    @property
    def reached(self) -> Flags:
        return ~is_short(self.windows["used"], self.windows["floor"])


class ClosedWindows:
    def __init__(self) -> None:
        self.windows = zeros_of(ClosedWindow, 0)

    def add(self, ended: Windows, first_seq: Longs, tables: Tables, oldest: float, *, own: bool) -> None:
        """Add further limits' windows, or the resources' `own`, and drop those that ended before the time `oldest`."""
        new = zeros_of(ClosedWindow, len(ended.rows))
        for name in ("owner", "opens", "closes", "used", "penalty"):
            new[name] = ended.held[name]
        new["row"], new["floor"] = OWN_LIMIT if own else ended.rows, ended.floor * (ended.repeats > 0)
        new["one_use"], new["first_seq"] = one_use_of(ended.held, "floor_share"), first_seq
        found, places = shares_in(tables.shares, ended.rows, own=own)
        shares = tables.shares[found]
        floors = ~shares["is_cap"] & (shares["base"] != OF_OFFERS)
        for name in ("base", "ratio"):
            new[name][places[floors]] = shares[name][floors]
        np.maximum.at(new["first_seq"], places[floors], shares["first_seq"][floors])
        if own:
            new["rebate"][tables.rebates["owner"]] = tables.rebates["rebate"]
        new = new[(new["floor"] > 0) & (new["used"] + new["ratio"] > 0)]  # No cancellation can change the others.
        if len(new):
            windows = np.concatenate([self.windows, new]).view(self.windows.dtype)
            self.windows = cast(StructuredArray[ClosedWindow], windows[windows["closes"] > oldest])

    def renumber(self, earlier: Longs) -> None:
        """Follow an amendment, given the row that each limit had before it."""
        rows = self.windows["row"]
        now = np.full(max(rows.max(initial=0), earlier.max(initial=0)) + 1, REMOVED)
        now[earlier[earlier >= 0]] = np.flatnonzero(earlier >= 0)
        rows[rows >= 0] = now[rows[rows >= 0]]

    def cancel(self, given: Given) -> Revision | None:
        """Take a request's uses out of the ended windows that it was booked in, if there are any."""
        windows = self.windows
        rows = np.flatnonzero((given.clock < windows["closes"]) & (windows["opens"] <= given.clock))
        rows = rows[windows["first_seq"][rows] <= given.seq]
        if not len(rows):
            return None
        missed, penalties, rebates = _results(windows[rows])
        for column, amount in given.uses.items():
            windows["used"][rows] -= amount * (windows["owner"][rows] == column)
            windows["floor"][rows] -= amount * windows["ratio"][rows] * (windows["base"][rows] == column)
        now_missed, now_penalties, now_rebates = _results(windows[rows])
        change = now_missed.astype(np.int64) - missed
        money = math.fsum(now_penalties - penalties), math.fsum(now_rebates - rebates)
        return Revision(HorizonCounts(0, 0, 0.0, money[0], int(change.sum()), 0, money[1]), windows[rows], change)

    def state(self) -> bytes:
        return self.windows.tobytes()

    def load(self, state: bytes, resources: int, limits: int) -> None:
        self.windows = cast(StructuredArray[ClosedWindow], np.frombuffer(state, dtype_of(ClosedWindow)).copy())
        owner, row = self.windows["owner"], self.windows["row"]
        require(((owner >= 0) & (owner < resources) & (row >= REMOVED) & (row < limits)).all(), "ended windows")
        require(all(np.isfinite(self.windows[name]).all() for name in ("floor", "used", "rebate")), "ended windows")


def _results(windows: StructuredArray[ClosedWindow]) -> tuple[Flags, Floats, Floats]:
    """Return whether each floor is missed, its penalty and its rebate."""
    short, penalty = is_short(windows["used"], windows["floor"], windows["one_use"]), windows["penalty"]
    only_a_rebate = (windows["row"] == OWN_LIMIT) & (windows["rebate"] > 0) & (penalty == 0)
    penalties = np.where(short & np.isfinite(penalty), penalty, 0) * (windows["floor"] - windows["used"])
    return short & ~only_a_rebate, penalties, windows["rebate"] * ~is_short(windows["used"], windows["floor"])
