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
    "per": values.text,
}
LIMIT_KEYS = tuple(_LIMIT_READERS)
OFFERS = "offers"  # In "25% of offers", this stands for the requests that offer the resource within its dates.
MAX_LIMITS = 100  # A resource may have this many further limits. Each is checked at every use of the resource.


@dataclass(frozen=True, slots=True, kw_only=True)
class Limit:
    """A floor and a cap on a resource's use in each window of a `period`, or with no period in each horizon.

    With `per`, the cap holds for each value of that attribute of the requests, such as each user.
    """

    floor: float | str | None = None
    cap: float | str | None = None
    penalty: float | None = None
    period: str | None = None
    anchor: date | None = None
    per: str | None = None

    def __post_init__(self) -> None:
        values.read_fields(self, _LIMIT_READERS)
        if self.anchor and not self.period:
            raise ContractError(("anchor",), "an anchor says when a period begins. Add `period`.")
        if self.floor is None and self.cap is None:
            raise ContractError((), "this limit has neither a floor nor a cap. Give one, or remove the limit.")
        if self.per and (self.floor is not None or self.penalty is not None):
            key = "penalty" if self.floor is None else "floor"
            raise ContractError((key,), "a limit with `per` has only a cap. Put the floor in a limit of its own.")
        if self.per and isinstance(self.cap, str):
            raise ContractError(("cap",), "a limit with `per` cannot be a share. Give an amount.")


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
    "rebate": values.amount,
    "priority": lambda value: values.count(value, least=1),
}
RESOURCE_KEYS = tuple(_READERS)


@dataclass(frozen=True, slots=True, kw_only=True)
class Resource:
    """One resource's contract. Its floor and its cap are each an amount, or a share such as "7%" or "93% of west".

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
    rebate: float | None = None
    priority: int | None = None

    def __post_init__(self) -> None:
        values.read_fields(self, _READERS)
        if self.pacing and not self.floor and self.cap is None:
            raise ContractError(("pacing",), "there is no goal to pace toward. Give a floor or a cap.")
        if self.pacing and ratio_and_base(self.floor if self.cap is None else self.cap):
            raise ContractError(("pacing",), "a share of another quantity has no goal to pace toward. Remove `pacing`.")
        if self.rebate is not None and not self.floor:
            raise ContractError(("rebate",), "a rebate is earned at the floor, and there is none. Add `floor`.")

    @property
    def bases(self) -> dict[tuple[str, ...], str]:
        """Return the NAME of each floor and cap that is "N% of NAME", by its path of keys."""
        if not (self.limits or isinstance(self.floor, str) or isinstance(self.cap, str)):
            return {}
        lines: dict[tuple[str, ...], Resource | Limit] = {(): self}
        lines |= {("limits", str(number)): limit for number, limit in enumerate(self.limits or (), 1)}
        found = (((*path, key), getattr(line, key)) for path, line in lines.items() for key in ("floor", "cap"))
        return {path: share[1] for path, amount in found if (share := ratio_and_base(amount))}

    @property
    def bare_share(self) -> str | None:
        """Return the first floor or cap that is a share of the pool's requests, such as "7%"."""
        amounts = (self.floor, self.cap, *(each for limit in self.limits or () for each in (limit.floor, limit.cap)))
        return next((each for each in amounts if isinstance(each, str) and not ratio_and_base(each)), None)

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
    """Split a floor or cap into (amount, share), so that over n requests it comes to amount + share × n.

    One that is "N% of NAME" does not follow the requests, and so counts as absent here.
    """
    if isinstance(limit, str):
        return (absent, 0.0) if ratio_and_base(limit) else (0.0, float(f"{limit[:-1]}e-2"))
    return (absent if limit is None else limit), 0.0


def ratio_and_base(limit: float | str | None) -> tuple[float, str] | None:
    """Return N / 100 and NAME for a floor or cap that is "N% of NAME", and None for any other."""
    percent, of, base = limit.partition("% of ") if isinstance(limit, str) else ("", "", "")
    return (float(f"{percent}e-2"), base) if of else None
