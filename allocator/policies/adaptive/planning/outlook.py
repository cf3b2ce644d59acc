"""Read off the plan where each resource stands: what was due by now, where it will end, and whether it is at risk."""

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.adaptive.planning.plan_fields import PlannedLimit, PlannedView


class Outlook(NamedTuple):
    """Where each resource stands against the plan."""

    planned: Floats  # The plan expected this use by now.
    projected: Floats
    at_risk: Flags
    price: Floats
    limit_at_risk: Flags | bool = False  # The floor of a further limit is at risk in its current window.


def outlook_of(view: PlannedView, cut_off: Flags, otherwise: Outlook) -> Outlook:
    """Return the outlook now. The supply of the resources that are `cut_off` has stopped."""
    lines, plan, totals, overall = (
        np.concatenate([view.accounts, view.limits]),
        view.plan,
        view.totals[0],
        view.overall[0],
    )
    known, own = (plan["slope"] > 0) & (plan["opens"] == lines["opens"]), slice(len(view.accounts))
    passed = np.minimum(np.clip((overall.left - totals.left) / max(overall.interval, 1e-300), 0, 1) / plan["span"], 1)
    use, supply, requests = (
        np.maximum(plan[name] - passed * plan[f"{name}_drop"], 0) * (totals.clock < lines["closes"])
        for name in ("use", "supply", "requests")
    )
    used, in_window = lines["used"], totals.seen - lines["seen_before"] + requests
    floor, cap = (lines[key] + lines[f"{key}_share"] * in_window for key in ("floor", "cap"))
    given_up = plan["plan_price"] <= -lines["penalty"]
    supply = np.where(cut_off[lines["owner"]] | lines["paused"], 0, np.where(plan["short"] | given_up, use, supply))
    # The scenario is thin far ahead, so a window that has not opened gets the benefit of its sampling noise.
    noise = 2 * np.sqrt(np.maximum(plan["variance"], 0)) * (totals.clock < lines["opens"])
    at_risk = known & (used + supply + noise < floor)
    wanted = np.clip(used + np.where(plan["price"] < 0, 0, use), floor, np.maximum(cap, floor))
    projected, rest = np.clip(wanted, used, used + supply), share_to_go(plan, use, requests)
    planned = plan["goal"] - (plan["goal"] - plan["due"]) * rest
    # A finished contract's last price says little, so its mean over the delivery stands for it.
    finished = (rest == 0) | (used >= cap) | ((used >= floor) & (plan["mean_price"] < 0) & (plan["plan_price"] <= 0))
    by_plan = planned, projected, at_risk, np.where(finished, plan["mean_price"], plan["plan_price"])
    due, ends_at, risky, price = (np.where(known[own], a[own], b) for a, b in zip(by_plan, otherwise[:4], strict=True))
    owners = lines["owner"][own.stop :][at_risk[own.stop :]]
    return Outlook(due, ends_at, risky, price, np.bincount(owners, minlength=own.stop) > 0)


def share_to_go(plan: StructuredArray[PlannedLimit], use: Floats, requests: Floats) -> Floats:
    """Return the share of the way to the goal that is still to go: by the use, or by the requests if it falls short."""
    way = np.minimum(plan["to_use"], plan["goal"] - plan["used"])
    by_use, by_requests = 1 - (plan["to_use"] - use) / (way + 1e-300), requests / (plan["even_requests"] + 1e-300)
    return np.clip(np.where((way > 0) & ~plan["short"], by_use, by_requests), 0, 1)
