"""Learn how much of each resource's use gets cancelled and how soon, so that floors can allow for it."""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from allocator.contracts.terms import zero_padded
from allocator.kernels.compilation import Floats, inlined, kernel
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account
from allocator.state.packing import Count

DEVIATIONS = 3.5  # A floor allows for this many standard deviations more cancellations than are expected.
RECENT_LAGS = 1.5  # Use that is younger than so many mean lags of a cancellation may yet be cancelled.
# A floor with no room above it must be met early, so that each round of cancellations can be made up. It aims as far
# ahead as this many times the use that will be cancelled.
MAKING_UP = 20.0
POOLED = 50.0  # The pool's rate of cancellation counts as this many of a resource's own uses.
MOST_CANCELLED = 0.9


class CancellationRates(msgspec.Struct):
    """Sums over the pool's life. The arrays have an entry for each resource."""

    used: Floats
    cancelled_use: Floats
    assigned: Count = 0
    cancelled: Count = 0
    lags: float = 0.0

    def resize(self, resources: int) -> None:
        self.used, self.cancelled_use = zero_padded(self.used, resources), zero_padded(self.cancelled_use, resources)

    def forecast(self, one_use: Floats, within: Callable[[float], tuple[int, Floats]]) -> tuple[Floats, Floats]:
        """Return the share of each resource's use that gets cancelled, and its recent use, which may yet be.

        `within` returns how many requests were assigned in the last stretch of some length, and what they used.
        """
        if not self.cancelled:
            return np.zeros(len(one_use)), np.zeros(len(one_use))
        lag = self.lags / self.cancelled
        young, young_use = within(lag)
        usual = self.cancelled / max(self.assigned - young, self.cancelled)
        settled = np.maximum(self.used - young_use, self.cancelled_use)
        share = (self.cancelled_use + POOLED * one_use * usual) / (settled + POOLED * one_use + 1e-300)
        return np.minimum(np.where(one_use > 0, share, usual), MOST_CANCELLED), within(RECENT_LAGS * lag)[1]


@inlined
def set_pending(line: Account, pending: float, one_use: float) -> None:
    """Note that this much of a line's use is expected to be cancelled, and what its floor then cannot count on."""
    line.pending, line.unsettled = pending, pending + DEVIATIONS * math.sqrt(pending * one_use)
    if line.cap - line.floor < line.unsettled and not line.cap_share:
        line.unsettled += MAKING_UP * pending


@kernel
def set_all_pending(lines: StructuredArray[Account], accounts: StructuredArray[Account], recent: Floats) -> None:
    """Call `set_pending` for each line, given each resource's use that may yet be cancelled."""
    for line in lines:
        account = accounts[line.owner]
        set_pending(line, account.cancelled_share * min(recent[line.owner], line.used), account.largest_use)
