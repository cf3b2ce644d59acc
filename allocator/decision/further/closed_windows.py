"""Remember by how much each floor was met in the windows that have ended, while a cancellation can still undo that."""

import math
from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.further_terms import OWN_LIMIT
from allocator.decision.further.cancellations import Given
from allocator.decision.periods import HorizonCounts, is_short
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray, dtype_of, zeros_of
from allocator.state.packing import require

REMOVED = -2  # An amendment has removed the window's limit.


class ClosedWindow:
    owner: int
    row: int  # This is a place in `Contracts.limits`, or OWN_LIMIT, or REMOVED.
    base: int  # The floor is `ratio` times the use of this resource. The ratio is 0 for any other floor.
    ratio: float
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
        return ~is_short(self.windows["used"], self.windows["floor"], self.windows["one_use"])


class ClosedWindows:
    def __init__(self) -> None:
        self.windows = zeros_of(ClosedWindow, 0)

    def add(self, ended: StructuredArray[ClosedWindow], oldest: float) -> None:
        """Add the windows that have a floor, and drop those that ended before the time `oldest`."""
        windows = np.concatenate([self.windows, ended[ended["floor"] > 0]])
        self.windows = windows[windows["closes"] > oldest].view(self.windows.dtype)  # type: ignore[assignment]

    def renumber(self, earlier: Longs) -> None:
        """Follow an amendment, given the row that each limit had before it."""
        rows = self.windows["row"]
        now = np.full(max(rows.max(initial=0), earlier.max(initial=0)) + 1, REMOVED)
        now[earlier[earlier >= 0]] = np.flatnonzero(earlier >= 0)
        rows[rows >= 0] = now[rows[rows >= 0]]

    def take_back(self, given: Given) -> Revision | None:
        """Take a request's uses out of the ended windows that it was booked in, if there are any."""
        windows = self.windows
        rows = np.flatnonzero((given.clock < windows["closes"]) & (windows["opens"] <= given.clock))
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
    return short & ~only_a_rebate, penalties, windows["rebate"] * ~short
