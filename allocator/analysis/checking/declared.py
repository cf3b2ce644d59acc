"""Define the findings of `check`, and check the contracts without a log. Nothing here imports Numba."""

from typing import Any, NotRequired, TypedDict

from allocator.analysis.checking.contradictions import contradictions
from allocator.contracts.pool import Pool, pool_table
from allocator.contracts.resource import OFFERS, amount_and_share, ratio_and_base
from allocator.errors import shown
from allocator.formats.wording import number

FORMAT = 1  # This is the version of what `check --json` prints.


class ConflictMember(TypedDict):
    """One limit of a conflict, with the level at which it alone would end the conflict if there is one."""

    resource: str | None  # It is None for the pool's `must_assign`.
    limit: str
    period: NotRequired[str | None]  # Only a further limit has this.
    amount: float | None
    mended_at: float | None
    share: NotRequired[str]  # A limit that is "N% of NAME" has these two in place of the amounts.
    mended_share: NotRequired[str | None]
    per: NotRequired[str]  # A frequency cap holds for each value of this attribute.


class FloorChange(TypedDict):
    """One floor to lower, as part of the least change that makes the contracts feasible."""

    resource: str
    period: NotRequired[str | None]  # Only a further limit has this.
    floor: float | None
    mended_at: float | None
    share: NotRequired[str]  # A floor that is "N% of NAME" adds these two. Its amounts are of the mended optimum.
    mended_share: NotRequired[str]


class Infeasibility(TypedDict):
    """Why a horizon's contracts cannot all be kept. Where they can, the amounts are 0 and the lists are empty."""

    lacking: float  # The floors must fall by this much in all.
    unassigned: float  # The caps leave no option for this many requests of a `must_assign` pool.
    conflict: list[ConflictMember]
    mend: list[FloorChange]


class ResourceFindings(TypedDict):
    """One resource's limits, its use and shadow price in hindsight, and how high its floor could be."""

    floor: float | None
    cap: float | None
    used: float | None
    price: float | None
    highest_floor: float | None
    available: float | None  # The traffic allows this floor beside the other contracts, whatever the own cap.
    available_error: float | None  # About 19 outcomes in 20 lie within this much of `available`.
    available_share: NotRequired[float | None]  # A floor that is a share of the requests has this too.
    highest_share: NotRequired[float | None]
    floor_share: NotRequired[str]  # A floor or cap that is "N% of NAME" is here as written, and has no amount.
    cap_share: NotRequired[str]
    rebate: NotRequired[float]
    rebate_earned: NotRequired[bool | None]  # This says whether hindsight earns it, and is None with no optimum.


class PeriodFindings(TypedDict):
    """Whether one period's floors can be met, and its hindsight bound."""

    period: str | None
    requests: int
    feasible: bool
    bound: float | None


class ForecastFindings(TypedDict):
    """The first and last day that a log was laid over, and the likely error of the count of their requests."""

    start: str
    end: str
    error: int


class GuaranteeFindings(TypedDict):
    """Whether the paper's guarantee holds for one policy, with a sentence that says why."""

    holds: bool | None
    summary: str


class PoolFindings(TypedDict):
    """A pool's entry in `check --json`. It has `contracts` if the pool had no requests, and else the keys after it."""

    feasible: bool | None
    requests: int
    notes: list[str]
    causes: NotRequired[list[str]]  # These of the notes name likely mistakes that take supply away.
    contracts: NotRequired[dict[str, Any]]  # This is the pool's table, as in `pools.toml`.
    horizon: NotRequired[int]
    forecast: NotRequired[ForecastFindings]
    unchecked: NotRequired[list[str]]  # These resources have a hard floor that could not be checked.
    margin: NotRequired[float | None]
    headroom: NotRequired[float | None]
    bound: NotRequired[float | None]
    lacking: NotRequired[float]
    unassigned: NotRequired[float]
    conflict: NotRequired[list[ConflictMember]]
    mend: NotRequired[list[FloorChange]]
    guarantee: NotRequired[dict[str, GuaranteeFindings]]
    resources: NotRequired[dict[str, ResourceFindings]]
    period: NotRequired[str | None]
    periods: NotRequired[list[PeriodFindings]]


class Findings(TypedDict):
    """What `check --json` prints."""

    format: int
    feasible: bool | None
    dead_letters: int
    warnings: list[str]
    pools: dict[str, PoolFindings]


def findings(pools: dict[str, PoolFindings], dead_letters: int, warnings: list[str]) -> Findings:
    """Combine the pools' findings. `feasible` is False if any pool is infeasible, or else None if any is unknown."""
    verdicts = {pool["feasible"] for pool in pools.values()}
    feasible = False if False in verdicts else None if None in verdicts else True
    return {"format": FORMAT, "feasible": feasible, "dead_letters": dead_letters, "warnings": warnings, "pools": pools}


def unchecked(pool: Pool) -> PoolFindings:
    """Return the findings for a pool with no requests. A floor may still be impossible for any requests to meet."""
    notes = [note for name in pool.resources if (note := _beyond_reach(pool, name))] + list(contradictions(pool))
    return {"feasible": False if notes else None, "requests": 0, "notes": notes, "contracts": pool_table(pool)}


def _beyond_reach(pool: Pool, name: str) -> str | None:
    """Return a note if the resource's own terms make its floor impossible to meet."""
    resource, requests = pool.resources[name], None if pool.timed else pool.requests
    amount, share = amount_and_share(resource.floor, 0.0)
    if resource.penalty is not None or resource.rebate is not None:
        return None
    if (ratio := ratio_and_base(resource.floor)) and ratio[1] == OFFERS:
        share = ratio[0]
    if resource.max_use and share > resource.max_use * (1 + 1e-9):
        limit = f"no request uses more than {number(resource.max_use)}"
    elif resource.max_use and requests and amount > resource.max_use * requests * (1 + 1e-9):
        limit = f"{requests:,} requests use at most {number(resource.max_use * requests)}"
    else:
        return None
    return f"The floor of {shown(name)} is {resource.floor if share else number(amount)}, but {limit}. Lower the floor."
