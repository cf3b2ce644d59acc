"""Define the contract of one resource."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

from allocator.contracts import values
from allocator.contracts.values import ContractError

_READERS: dict[str, Callable[[Any], object]] = {
    "floor": values.amount_or_share,
    "cap": values.limit,
    "max_use": values.positive,
    "penalty": values.amount,
    "start": values.moment,
    "end": values.moment,
    "daily_cap": values.amount,
    "pacing": values.one_of("even"),
}
RESOURCE_KEYS = tuple(_READERS)


@dataclass(frozen=True, slots=True, kw_only=True)
class Resource:
    """One resource's contract. Its floor and its cap are each an amount, or a share of the requests such as "7%"."""

    floor: float | str | None = None
    cap: float | str | None = None
    max_use: float | None = None
    penalty: float | None = None
    start: date | None = None
    end: date | None = None
    daily_cap: float | None = None
    pacing: str | None = None

    def __post_init__(self) -> None:
        values.read_fields(self, _READERS)
        if self.pacing and not self.floor and self.cap is None:
            raise ContractError(("pacing",), "there is no goal to pace toward. Give a floor or a cap.")


def resource_from(table: object) -> Resource:
    """Build a resource from its table in `pools.toml`, unless it is a Resource already."""
    return table if isinstance(table, Resource) else Resource(**values.known_keys(table, RESOURCE_KEYS))


def resource_table(resource: Resource) -> dict[str, Any]:
    """Return the keys that are set, with JSON values."""
    found = ((key, getattr(resource, key)) for key in RESOURCE_KEYS)
    return {key: value.isoformat() if isinstance(value, date) else value for key, value in found if value is not None}


def amount_and_share(limit: float | str | None, absent: float) -> tuple[float, float]:
    """Split a floor or cap into (amount, share), so that over n requests it comes to amount + share × n."""
    if isinstance(limit, str):
        return 0.0, float(f"{limit[:-1]}e-2")
    return (absent if limit is None else limit), 0.0
