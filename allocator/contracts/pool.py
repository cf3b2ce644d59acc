"""Define a pool, which is one allocation problem: its resources, its horizon and its policy."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import UTC, date, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from allocator.contracts import values
from allocator.contracts.channels import ROW, Channels, attributes_of, checked_channels
from allocator.contracts.channels_csv import read_channels
from allocator.contracts.resource import (
    OFFERS,
    Limit,
    Resource,
    amount_and_share,
    ratio_and_base,
    resource_from,
    resource_table,
)
from allocator.contracts.values import ContractError
from allocator.errors import InputError, shown, suggestion
from allocator.parsing.dates import date_format_fault

MAX_RESOURCES = 1_000_000
MAX_CANCELLABLE = 10_000_000  # Each request that can be cancelled takes about 150 bytes.
UNCOUNTED = 2**53  # No log reaches this horizon, so it serves while a log is being counted.


def _zone_name(value: object) -> str:
    name = values.text(value)
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, sorted(available_timezones())) or ' Use a name such as "America/New_York".'
        raise ContractError((), f"unknown time zone {shown(name)}.{hint}") from None
    return name


def _profile(value: object) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or len(value) not in (7, 24) or not any(map(values.amount, value)):
        raise values.expected("24 hourly or 7 daily weights, not all 0", value)
    return tuple(map(values.amount, value))


def _path(value: object) -> str:
    return values.text(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _paths(value: object) -> tuple[str, ...] | None:
    return tuple(map(_path, value if isinstance(value, list | tuple) else [value])) or None


def _cancellable(value: object) -> int | None:
    if (count := values.count(value)) > MAX_CANCELLABLE:
        raise values.expected(f"a number of requests up to {MAX_CANCELLABLE:,}", value)
    return count or None


def _date_format(value: object) -> str:
    if fault := date_format_fault(pattern := values.text(value)):
        raise ContractError((), f"{fault}.")
    return pattern


_READERS: dict[str, Callable[[Any], object]] = {
    "requests": lambda value: values.count(value, least=1),
    "must_assign": values.flag,
    "policy": values.text,
    "seed": values.count,
    "estimate_lag": values.count,
    "max_revenue": lambda value: (
        -values.amount(-value) if isinstance(value, int | float) and value < 0 else values.amount(value)
    ),
    "epsilon": values.fraction,
    "margin": values.positive,
    "optimum": values.positive,
    "distribution": _path,
    "start": values.moment,
    "end": values.moment,
    "period": values.period,
    "anchor": values.moment,
    "prorate": lambda value: values.flag(value) or None,
    "timezone": _zone_name,
    "profile": _profile,
    "history": _paths,
    "cancellable": _cancellable,
    "date_format": _date_format,
}
POOL_KEYS = ("resources", "channels", *_READERS)


@dataclass(frozen=True)
class Pool:
    """The contracts of one pool. The fields are the keys of `pools.toml`; a resource may be given as a dict."""

    name: str
    resources: Mapping[str, Resource] = field(default_factory=dict)
    _: KW_ONLY
    requests: int | None = None
    must_assign: bool = False
    policy: str = "adaptive"
    seed: int = 0
    estimate_lag: int | None = None
    max_revenue: float | None = None
    epsilon: float | None = None
    margin: float | None = None
    optimum: float | None = None
    distribution: str | None = None
    start: date | None = None
    end: date | None = None
    period: str | None = None
    anchor: date | None = None
    prorate: bool | None = None
    timezone: str | None = None
    profile: tuple[float, ...] | None = None
    history: tuple[str, ...] | None = None
    cancellable: int | None = None
    channels: str | os.PathLike[str] | Channels | None = None  # A path is read at once, and the rows take its place.
    date_format: str | None = None

    def __post_init__(self) -> None:
        try:
            values.text(self.name)
            values.read_fields(self, _READERS, required=("must_assign", "policy", "seed"))
            self._check_horizon()
            object.__setattr__(self, "resources", self._checked_resources())
            object.__setattr__(self, "channels", self._checked_channels())
        except ContractError as error:
            raise error.under("pools", str(self.name)) from None

    @property
    def timed(self) -> bool:
        """Return whether the horizon is a span of time, in which case `requests` is only a forecast."""
        return self.end is not None or self.period is not None

    @cached_property
    def zone(self) -> tzinfo:
        return ZoneInfo(self.timezone) if self.timezone else UTC

    @property
    def channel_rows(self) -> Channels:
        return self.channels if isinstance(self.channels, dict) else {}

    @cached_property
    def channel_attributes(self) -> dict[str, str]:
        """Return `attributes_of` the channels, which takes a pass over every cell."""
        return attributes_of(self.channel_rows)

    def _checked_channels(self) -> Channels | None:
        if isinstance(self.channels, str | os.PathLike) and self.channels:
            return read_channels(os.fspath(self.channels), self.resources)
        try:
            return None if self.channels is None else checked_channels(self.channels, self.resources)
        except ContractError as error:
            raise error.under("channels") from None

    def _check_horizon(self) -> None:
        for key in ("start", "profile", "history"):
            if getattr(self, key) is not None and not self.timed:
                raise ContractError((key,), "this needs a horizon in time. Add `end` or `period`.")
        for key in ("anchor", "prorate"):
            if getattr(self, key) and not self.period:
                raise ContractError((key,), "this applies to the pool's periods, and it has none. Add `period`.")
        opens, closes = span_of(self, self.zone)
        if opens >= closes:
            raise ContractError(("end",), f"{self.end} is not after the start, {self.start}. Move one of them.")

    def _checked_resources(self) -> dict[str, Resource]:
        if not isinstance(self.resources, Mapping):
            raise values.expected("a table of resources, or the path of a CSV file", self.resources).under("resources")
        if len(self.resources) > MAX_RESOURCES:
            raise ContractError(("resources",), f"more than {MAX_RESOURCES:,} resources. Split the pool.")
        checked = {}
        for name, table in self.resources.items():
            try:
                checked[values.text(name)] = resource_of(self, table)
                check_bases(name, checked[name], self.resources)
            except ContractError as error:
                raise error.under("resources", str(name)) from None
        return checked


def span_of(dated: Pool | Resource, zone: tzinfo) -> tuple[float, float]:
    """Return `start` and `end` in microseconds since 1970. One that is not given is infinite."""
    return (
        values.instant(dated.start, zone) if dated.start else -math.inf,
        values.instant(dated.end, zone, closing=True) if dated.end else math.inf,
    )


def resource_of(pool: Pool, table: object) -> Resource:
    """Read a resource, and check it against its pool's horizon and dates."""
    resource = resource_from(table)
    requests = None if pool.timed or pool.requests == UNCOUNTED else pool.requests
    _check_order(resource, requests)
    for number, limit in enumerate(resource.limits or (), 1):
        try:
            if (amount_and_share(limit.floor, 0) != (0, 0) or ratio_and_base(limit.floor)) and not pool.timed:
                raise ContractError(
                    ("floor",), "a limit's floor needs a horizon in time. Give the pool `end` or `period`."
                )
            _check_order(limit, None)
        except ContractError as error:
            raise error.under("limits", str(number)) from None
    if resource.start or resource.end:
        key = "start" if resource.start else "end"
        if not pool.timed:
            raise ContractError((key,), "a resource's dates need a horizon in time. Give the pool `end` or `period`.")
        (opens, closes), (pool_opens, pool_closes) = span_of(resource, pool.zone), span_of(pool, pool.zone)
        if opens >= closes:
            raise ContractError(("end",), f"{resource.end} is not after the start, {resource.start}. Move one of them.")
        if resource.start and not pool_opens <= opens < pool_closes:
            raise ContractError(("start",), f"{resource.start} is outside the pool's dates. Move it, or widen them.")
        if resource.end and not pool_opens < closes <= pool_closes:
            raise ContractError(("end",), f"{resource.end} is outside the pool's dates. Move it, or widen them.")
    return resource


def check_bases(name: str, resource: Resource, names: Collection[str]) -> None:
    """Raise ContractError unless each "N% of NAME" of this resource names its offers or another of these resources."""
    for path, base in resource.bases.items():
        if base == name:
            raise ContractError(path, "a resource cannot have a share of itself. Name the one that counts the whole.")
        if base == OFFERS and base in names:
            raise ContractError(path, f'"of {OFFERS}" counts requests, so rename the resource "{OFFERS}".')
        if base != OFFERS and base not in names:
            hint = suggestion(base, [OFFERS, *(str(other) for other in names if other != name)]) or (
                f' Declare it, and let the options use it. "N% of {OFFERS}" is a share of the requests that offer this '
                'resource, and a bare "N%" is one of all requests.'
            )
            raise ContractError(path, f"there is no resource {shown(base)}.{hint}")


def _check_order(terms: Resource | Limit, requests: int | None) -> None:
    """Raise ContractError if the floor is above the cap. An amount and a share can be compared only with `requests`."""
    (floor, floor_share), (cap, cap_share) = amount_and_share(terms.floor, 0), amount_and_share(terms.cap, math.inf)
    comparable = requests or isinstance(terms.floor, str) == isinstance(terms.cap, str)
    if (ratios := (ratio_and_base(terms.floor), ratio_and_base(terms.cap)))[0] and ratios[1]:
        floor, cap, comparable = ratios[0][0], ratios[1][0], ratios[0][1] == ratios[1][1]
    if comparable and floor + floor_share * (requests or 1) > (cap + cap_share * (requests or 1)) * (1 + 1e-12):
        low, high = (v if isinstance(v, str) else f"{v:.12g}" for v in (terms.floor, terms.cap))
        raise ContractError((), f"floor {low} is above cap {high}. Lower the floor or raise the cap.")


def pool_from(name: str, table: object) -> Pool:
    """Build a pool from its table in `pools.toml`."""
    try:
        settings = values.known_keys(table, POOL_KEYS)
    except ContractError as error:
        raise error.under("pools", name) from None
    return Pool(name, **settings)


def pool_table(pool: Pool) -> dict[str, Any]:
    """Return the pool as a table of JSON values, which `pool_from` reads back."""
    settings = ((key, getattr(pool, key)) for key in (*_READERS, "channels"))
    table = {key: v.isoformat() if isinstance(v, date) else v for key, v in settings if v is not None}
    return table | {"resources": {name: resource_table(resource) for name, resource in pool.resources.items()}}


def binding_table(pool: Pool) -> dict[str, Any]:
    """Return the part of the pool's table that may not change while it runs.

    That leaves out `history`, since what is needed of it is in the state, and its files may move or go. It also
    leaves out what only concerns files: `date_format`, and the lines on which the channels' rows stand.
    """
    table = {key: value for key, value in pool_table(pool).items() if key not in ("history", "date_format")}
    if pool.channels is not None:  # The order of the channels is that of the options, so it binds too.
        table["channels"] = {
            name: {str(number): row | {ROW: None} for number, row in enumerate(rows, 1)} | {"place": place}
            for place, (name, rows) in enumerate(pool.channel_rows.items(), 1)
        }
    return table


def require_pool(pool: object) -> None:
    """Raise InputError unless the argument is a Pool."""
    if not isinstance(pool, Pool):
        raise InputError(f'expected one Pool, such as load_pools(path)["NAME"], got a {type(pool).__name__}.')


def require_horizon(pool: Pool) -> None:
    """Raise InputError unless the pool has a number of requests, an end or a period."""
    if pool.requests is None and not pool.timed:
        raise InputError(
            f"pools.{pool.name}: the horizon is not known. Set `requests` to the number expected, "
            "or give `end` or `period`. Only a replay can count its log."
        )
