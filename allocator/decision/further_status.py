"""Say in a pool's status what its further terms are, and where they stand."""

from typing import NotRequired, TypedDict

import numpy as np

from allocator.contracts.further_terms import OWN_LIMIT
from allocator.contracts.resource import Limit, Resource, ratio_and_base
from allocator.decision import pace
from allocator.decision.ledger import Ledger
from allocator.formats.wording import rounded_amount
from allocator.kernels.compilation import Flags
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.adaptive.planning.outlook import Outlook
from allocator.policies.view import Account, View


class ShareOfRequests(TypedDict):
    """A floor or cap that is a bare "N%", as a fraction of 1, and the requests that its window has had so far."""

    floor: float | None
    cap: float | None
    requests: int


class WrittenShares(TypedDict):
    """A floor or cap that is "N% of NAME", as it was written. Its amount is of the base so far."""

    floor_share: NotRequired[str]
    cap_share: NotRequired[str]
    share_of_requests: NotRequired[ShareOfRequests]


class FurtherStatus(WrittenShares):
    """What a resource's entry has only if the resource has that term."""

    priority: NotRequired[int]
    rebate: NotRequired[float]
    rebate_status: NotRequired[str]  # This is "earned", "pursued" or "not earned".


def written_shares(terms: Resource | Limit) -> WrittenShares:
    shares: WrittenShares = {}
    if ratio_and_base(terms.floor):
        shares["floor_share"] = str(terms.floor)
    if ratio_and_base(terms.cap):
        shares["cap_share"] = str(terms.cap)
    return shares


def shares_of_requests(lines: StructuredArray[Account], seen: int) -> dict[int, ShareOfRequests]:
    """Return an entry for each of the ledger's lines that has a bare share, by its place. The horizon has `seen`."""
    places = np.flatnonzero((lines["floor_share"] > 0) | (lines["cap_share"] > 0))
    terms = lines[places][["floor_share", "cap_share", "seen_before"]].tolist()
    return {
        place: {"floor": floor or None, "cap": cap or None, "requests": seen - before}
        for place, (floor, cap, before) in zip(places.tolist(), terms, strict=True)
    }


def further_statuses(ledger: Ledger, earned: dict[int, bool], over: Flags) -> dict[int, FurtherStatus]:
    """Return the further terms of each resource that has any, by its column. `over` flags the windows that are."""
    if not ledger.further:
        return {}
    terms, rebates = ledger.contracts.further, ledger.further.tables.rebates
    statuses: dict[int, FurtherStatus] = {}
    for column in {*terms.shares["owner"].tolist(), *terms.ranks, *rebates["owner"].tolist()}:
        resource = ledger.contracts.resources[column]
        statuses[column] = {**written_shares(resource)}
        if resource.priority:
            statuses[column]["priority"] = resource.priority
    for owner, rebate, pursued in rebates[["owner", "rebate", "pursued"]].tolist():
        if owner in earned:  # An amendment may have added the rebate after this period.
            state = "earned" if earned[owner] else "pursued" if pursued and not over[owner] else "not earned"
            statuses[owner].update({"rebate": rounded_amount(rebate), "rebate_status": state})
    return statuses


def with_further_terms(outlook: Outlook, view: View, ledger: Ledger) -> Outlook:
    """Return the outlook with the shares' prices and risks. A rebate that is not pursued is at no risk."""
    assert ledger.further
    shares, rebates, used = ledger.further.tables.shares, ledger.further.tables.rebates, view.accounts["used"]
    planned, at_risk, price = outlook.planned.copy(), outlook.at_risk.copy(), outlook.price.copy()
    np.add.at(price, shares["owner"], np.where(shares["is_cap"], 1, -1) * shares["level"])
    floors = shares[~shares["is_cap"] & (shares["row"] == OWN_LIMIT)]
    owners = floors["owner"]
    # A share's floor is of the base so far, and the plan may be below it for a time.
    planned[owners] = np.maximum(floors["ratio"] * floors["base_use"] + np.minimum(floors["path"], 0), 0)
    at_risk[owners] = floors["at_risk"] & ~pace.out_of_time(view)[owners]
    idle = rebates["owner"][~rebates["pursued"] & (ledger.contracts.terms["penalty"][rebates["owner"]] == 0)]
    planned[idle], at_risk[idle] = used[idle], False
    further = shares["owner"][shares["at_risk"] & (shares["row"] != OWN_LIMIT)]
    limit_at_risk = outlook.limit_at_risk | (np.bincount(further, minlength=len(used)) > 0)
    return Outlook(planned, outlook.projected, at_risk, price, limit_at_risk)
