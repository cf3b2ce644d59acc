"""Define the contract of one resource, and its further limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

from allocator.contracts import values
from allocator.contracts.values import ContractError

_LIMIT_READERS: dict[str, Callable[[Any], object]] = {
    "floor": values.amount_or_share,
    "cap": values.limit,
    "penalty": values.amount,
    "period": values.period,
    "anchor": values.moment,
}
LIMIT_KEYS = tuple(_LIMIT_READERS)
MAX_LIMITS = 100  # A resource may have this many further limits. Each is checked at every use of the resource.


@dataclass(frozen=True, slots=True, kw_only=True)
class Limit:
    """A floor and a cap on a resource's use in each window of a `period`, or with no period in each horizon."""

    floor: float | str | None = None
    cap: float | str | None = None
    penalty: float | None = None
    period: str | None = None
    anchor: date | None = None

    def __post_init__(self) -> None:
        values.read_fields(self, _LIMIT_READERS)
        if self.anchor and not self.period:
            raise ContractError(("anchor",), "an anchor says when a period begins. Add `period`.")
        if self.floor is None and self.cap is None:
            raise ContractError((), "this limit has neither a floor nor a cap. Give one, or remove the limit.")


def _limits(tables: object) -> tuple[Limit, ...] | None:
    if not isinstance(tables, list | tuple):
        raise values.expected('a list such as [{ period = "day", cap = 900 }]', tables)
    if len(tables) > MAX_LIMITS:
        raise ContractError((), f"more than {MAX_LIMITS} limits. Remove some.")
    limits = []
    for number, table in enumerate(tables, 1):
        try:
            limits.append(table if isinstance(table, Limit) else Limit(**values.known_keys(table, LIMIT_KEYS)))
        except ContractError as error:
            raise error.under(str(number)) from None
    return tuple(limits) or None


_READERS: dict[str, Callable[[Any], object]] = {
    "floor": values.amount_or_share,
    "cap": values.limit,
    "max_use": values.positive,
    "penalty": values.amount,
    "start": values.moment,
    "end": values.moment,
    "daily_cap": values.amount,
    "pacing": values.one_of("even"),
    "limits": _limits,
}
RESOURCE_KEYS = tuple(_READERS)


@dataclass(frozen=True, slots=True, kw_only=True)
class Resource:
    """One resource's contract. Its floor and its cap are each an amount, or a share of the requests such as "7%".

    Each of `limits` may be given as a dict.
    """

    floor: float | str | None = None
    cap: float | str | None = None
    max_use: float | None = None
    penalty: float | None = None
    start: date | None = None
    end: date | None = None
    daily_cap: float | None = None
    pacing: str | None = None
    limits: tuple[Limit, ...] | None = None

    def __post_init__(self) -> None:
        values.read_fields(self, _READERS)
        if self.pacing and not self.floor and self.cap is None:
            raise ContractError(("pacing",), "there is no goal to pace toward. Give a floor or a cap.")

    @property
    def further_limits(self) -> tuple[Limit, ...]:
        """Return `limits`, followed by the limit that `daily_cap` stands for."""
        daily = () if self.daily_cap is None else (Limit(period="day", cap=self.daily_cap),)
        return (self.limits or ()) + daily


def resource_from(table: object) -> Resource:
    """Build a resource from its table in `pools.toml`, unless it is a Resource already."""
    return table if isinstance(table, Resource) else Resource(**values.known_keys(table, RESOURCE_KEYS))


def resource_table(resource: Resource) -> dict[str, Any]:
    """Return the keys that are set, with JSON values."""
    table = _table(resource, RESOURCE_KEYS)
    if resource.limits:
        table["limits"] = [_table(limit, LIMIT_KEYS) for limit in resource.limits]
    return table


def _table(terms: Resource | Limit, keys: tuple[str, ...]) -> dict[str, Any]:
    found = ((key, getattr(terms, key)) for key in keys)
    return {key: value.isoformat() if isinstance(value, date) else value for key, value in found if value is not None}


def amount_and_share(limit: float | str | None, absent: float) -> tuple[float, float]:
    """Split a floor or cap into (amount, share), so that over n requests it comes to amount + share × n."""
    if isinstance(limit, str):
        return 0.0, float(f"{limit[:-1]}e-2")
    return (absent if limit is None else limit), 0.0
