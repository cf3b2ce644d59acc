"""Judge a ledger's current horizon. This needs no policy, so it serves the pool's own routing and the actual one."""

from collections import Counter

import numpy as np

from allocator.decision import pace
from allocator.decision.ledger import Ledger
from allocator.decision.limit_ledger import Windows
from allocator.decision.periods import HorizonCounts, HorizonResult, judge_horizon
from allocator.decision.strays import counts_of, rejections_of
from allocator.kernels.compilation import Floats
from allocator.policies.view import View

_NO_POLICY = np.empty(0)


def view_of(ledger: Ledger) -> View:
    """Return a view of the ledger alone, with no policy's state."""
    return View(ledger.accounts, ledger.totals, _NO_POLICY, _NO_POLICY, _NO_POLICY, ledger.limits.rows)  # type: ignore[arg-type]


def own_windows(ledger: Ledger, *, ended: bool) -> Windows:
    """Return the resources' own limits. If the log has `ended`, shares are of the requests that came."""
    return ledger.own_windows(float(ledger.totals["seen"][0]) if ended else pace.expected_requests(view_of(ledger)))


def horizon_result(
    ledger: Ledger, price: Floats = _NO_POLICY, planned: Floats = _NO_POLICY, *, ended: bool
) -> HorizonResult:
    """Return the result of the current horizon so far. `ended` says that no more requests will come.

    Its counts include the limits' windows that have ended in it.
    """
    lifetime, totals, strays = ledger.lifetime, ledger.totals[0], ledger.strays(in_horizon=True)
    rejections = dict(rejections_of(strays) + Counter(lifetime.period_rejections))
    _, lines, floor, cap, _ = own_windows(ledger, ended=ended)
    over = ended | pace.out_of_time(view_of(ledger))
    judged, missed, broken, earned = judge_horizon(lines, floor, cap, over, ledger.contracts.further.rebates)
    counts = HorizonCounts(int(totals.seen), int(totals.assigned), float(totals.revenue)).plus(judged)
    counts = counts.plus(ledger.limits.position.counts).plus(counts_of(strays))
    figures = floor, cap, lines["used"].copy(), price, missed, broken, planned, earned
    return HorizonResult(lifetime.period, counts, rejections, *figures)


def lifetime_counts(ledger: Ledger, current: HorizonCounts) -> HorizonCounts:
    """Add the closed periods, and the strays that lie in no period so far, to the counts of the current horizon."""
    return ledger.past.counts.plus(current).plus(counts_of(ledger.strays(in_horizon=False)))
