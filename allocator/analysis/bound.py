"""Compute the hindsight bound of a finished run, which is the optimum of the LP over its whole log."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from allocator.analysis.horizon_programs import PART_OF_A_REBATE, HorizonProgram, hindsight_programs
from allocator.contracts.windows import window_name
from allocator.decision import pace
from allocator.decision.decider import Decider
from allocator.decision.pool_status import HorizonStatus, Status
from allocator.formats.wording import net_revenue
from allocator.kernels.compilation import Flags
from allocator.lp import UnsolvedError, solve_with_rebates
from allocator.sequencing.steps import Step

_CUT_SHORT = (
    "There is no hindsight bound, as the requests so far cannot meet the floors of the whole horizon. "
    "`allocator check` forecasts the rest."
)


def add_bound(status: Status, decider: Decider, log: Sequence[list[Step]]) -> None:
    """Fill in `bound` and `ratio`, of each period too, or warn that the floors could not all have been met."""
    periods = {period["period"]: period for period in status.get("periods", ())}
    used = {horizon.period: horizon.used for horizon in (*decider.ledger.past, decider.horizon_result(ended=True))}
    bounds, strays, relaxations = [], defaultdict[str | None, float](float), list[str]()
    for stray in decider.ledger.lifetime.strays:  # The programs leave these out, so each counts as it was decided.
        strays[window_name(decider.contracts.calendar, stray.time)] += stray.revenue
    # A share that was never amended passes its cap only by the part of one use that the program does not allow.
    contracts = decider.contracts
    is_exact = contracts.terms["cap_share"] > 0
    is_exact[[contracts.column[name] for name in json.loads(contracts.amendments)]] = False
    totals, infeasible = decider.view.totals[0], 0
    cut_short = pace.time_is_left(decider.view) or bool(totals.seen < totals.assured)
    for hindsight in hindsight_programs(decider.pool, log):
        hindsight = hindsight._replace(adjusted_revenue=hindsight.adjusted_revenue + strays.pop(hindsight.period, 0))
        try:
            bound, exact = _bound(hindsight, used.get(hindsight.period), is_exact)
        except UnsolvedError as error:  # The assignments are worth keeping even without a bound.
            status["warnings"].append(f"There is no hindsight bound. {error}")
            return
        bounds.append(bound)
        relaxations += hindsight.relaxations + [PART_OF_A_REBATE] * (not exact)
        unfinished = cut_short and hindsight.period == decider.ledger.lifetime.period
        infeasible += bound is None and not unfinished
        if hindsight.period in periods:
            _fill(periods[hindsight.period], bound, _CUT_SHORT if unfinished else _infeasible(status, ""))
    status["warnings"] += dict.fromkeys(relaxations)
    known = [bound for bound in bounds if bound is not None]
    where = f" in {infeasible:,} of {len(bounds):,} periods" if len(bounds) > 1 else ""
    why_none = _infeasible(status, where) if infeasible else _CUT_SHORT
    _fill(status, sum(known) + sum(strays.values()) if len(known) == len(bounds) else None, why_none)


def ratio(revenue: float, bound: float) -> float:
    """Return revenue over the bound, or the bound over revenue for costs, so that 1 is the best in both cases."""
    if bound > 0:
        return revenue / bound
    return bound / revenue if revenue < 0 else 1.0


def _bound(hindsight: HorizonProgram, used: np.ndarray | None, is_exact: Flags) -> tuple[float | None, bool]:
    """Return one horizon's bound, or None if its floors cannot be met, and whether it counts only whole rebates."""
    program = hindsight.program
    if used is not None:  # A cap that was lowered below the amount already used still allows that amount.
        cap = program.cap.copy()
        raised = np.flatnonzero(~is_exact[: len(used)] | (hindsight.adjusted != 0))
        cap[raised] = np.maximum(cap[raised], (used - hindsight.adjusted)[raised])
        program = replace(program, cap=cap)
    solution, _, exact = solve_with_rebates(program, hindsight.rebate)
    return solution.bound + hindsight.adjusted_revenue if solution.feasible else None, exact


def _infeasible(status: Status, where: str) -> str:
    aim = "the floors cannot all be met" + " with every request assigned" * ("unassigned" in status)
    return f"Even in hindsight {aim}{where}. `allocator check` says why."


def _fill(status: HorizonStatus, bound: float | None, why_none: str) -> None:
    """Set the bound and the ratio, or add the warning. Both are net of penalties and rebates."""
    if bound is None:
        status["warnings"].append(why_none)
        return
    status["bound"] = bound
    net = net_revenue(status)
    opposite = net < 0 <= bound or bound < 0 < net
    # To have assigned nothing, at no cost, is not to have done as well as any.
    if (status["assigned"] or bound > 0) and not opposite:
        status["ratio"] = ratio(net, bound)
