"""What the contracts say by themselves, with no log. Nothing here loads the compiler."""

from collections.abc import Mapping
from typing import Any

from allocator.contracts.pool import Pool, pool_table
from allocator.contracts.resource import amount_and_share
from allocator.errors import shown
from allocator.formats.wording import number

FORMAT = 1  # of what `check --json` prints

Findings = dict[str, Any]  # in the shape of `check --json`


def check_declared(pools: Mapping[str, Pool]) -> Findings:
    return findings({name: unchecked(pool) for name, pool in pools.items()}, 0, [])


def findings(pools: dict[str, Findings], dead_letters: int, warnings: list[str]) -> Findings:
    """`feasible` is False if any pool is not, and else None if any is not known."""
    verdicts = {pool["feasible"] for pool in pools.values()}
    feasible = False if False in verdicts else None if None in verdicts else True
    return {"format": FORMAT, "feasible": feasible, "dead_letters": dead_letters, "warnings": warnings, "pools": pools}


def unchecked(pool: Pool) -> Findings:
    """A pool of which no request is known. Its floors may still be beyond any requests."""
    notes = [note for name in pool.resources if (note := _beyond_reach(pool, name))]
    return {"feasible": False if notes else None, "requests": 0, "notes": notes, "contracts": pool_table(pool)}


def _beyond_reach(pool: Pool, name: str) -> str | None:
    resource, requests = pool.resources[name], None if pool.timed else pool.requests
    amount, share = amount_and_share(resource.floor, 0.0)
    if resource.penalty is not None:
        return None
    if resource.max_use and share > resource.max_use * (1 + 1e-9):
        limit = f"no request uses more than {number(resource.max_use)}"
    elif resource.max_use and requests and amount > resource.max_use * requests * (1 + 1e-9):
        limit = f"{requests:,} requests use at most {number(resource.max_use * requests)}"
    elif resource.daily_cap is not None and pool.period == "day" and amount > resource.daily_cap:
        limit = f"its daily cap is {number(resource.daily_cap)}"
    else:
        return None
    return f"The floor of {shown(name)} is {resource.floor if share else number(amount)}, but {limit}. Lower the floor."
