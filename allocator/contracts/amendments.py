"""Apply amendments to a pool's contracts."""

from __future__ import annotations

import json
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import cast

import msgspec
import numpy as np

from allocator.contracts import values
from allocator.contracts.channels import Channels, attributes_of, check_size, checked_channels, request_attributes
from allocator.contracts.further_terms import FurtherTerms, further_terms_of, has_further_terms
from allocator.contracts.local_time import DAY, HOUR
from allocator.contracts.policy_names import OF_THE_PAPER
from allocator.contracts.pool import MAX_RESOURCES, Pool, check_bases, resource_of, span_of
from allocator.contracts.resource import OFFERS, RESOURCE_KEYS, Resource, resource_table
from allocator.contracts.terms import LimitTerms, grown, numbers_of, terms_of
from allocator.contracts.values import ContractError
from allocator.contracts.windows import Calendar, calendar_of
from allocator.kernels.structured_arrays import StructuredArray, dtype_of, zeros_of

PACED_BY_THE_HOUR = 2 * DAY + HOUR  # A window up to this long, two days with a change of the clocks, is paced hourly.

Changes = dict[str, tuple[Resource, bool]]  # Each resource has its new terms, and whether it is paused.


class Contracts:
    """A pool's resources as amended so far. Each has a column number, and an added resource takes the next one.

    No resource is ever removed, so columns never change. `limits` has the further limits of all resources, in the order
    of their columns, so an amendment may move its rows, and renumber `calendars`. In a horizon in time, a paced
    resource's last row has `paced` set, and no floor or cap: it only counts the use in each day or hour.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.names = list(pool.resources)
        self.resources = list(pool.resources.values())
        self.column = {name: column for column, name in enumerate(self.names)}
        self.terms = terms_of(
            ((resource, False) for resource in self.resources), pool.zone, prorated=bool(pool.prorate)
        )
        self.has_max_use = any(resource.max_use for resource in self.resources)  # Once true, this stays so.
        self.dates = span_of(pool, pool.zone)
        self.calendar = calendar_of(pool.period, pool.anchor, pool.zone)  # This gives the pool's own periods.
        self.calendars = [self.calendar]  # The pool's own comes first, and then the others that a limit uses.
        self.limits = zeros_of(LimitTerms, 0)
        self._renew_limits(range(len(self.names)), all_new=True)
        self._amended: dict[str, dict[str, object]] = {}
        self._encoded = b""
        self._further: dict[int, Resource] = {}
        self.bare_shares: dict[int, str] = {}  # These are of the resources with no `max_use`, by their columns.
        for column, resource in enumerate(self.resources):
            self._note_rare_terms(column, resource)
        self.extended_to = ""  # An `extend` event has moved the pool's end here.
        self.channels = pool.channel_rows  # A change replaces this dict. A removed channel stays in it, with no rows.
        self._changed_channels: Channels | None = None
        self.attributes: set[str] = set()  # Any limit or channel so far has read these. This set is never replaced.
        self._note_attributes(self.resources, pool.channel_attributes)

    @property
    def has_channels(self) -> bool:
        return self.pool.channels is not None or self._changed_channels is not None

    @cached_property
    def channel_changes(self) -> bytes:
        """Return all the changes of channels so far, merged into one JSON object, or nothing if there was none."""
        return b"" if self._changed_channels is None else msgspec.json.encode(self._changed_channels)

    @property
    def has_further_terms(self) -> bool:
        """Return whether `further` has any entry, or requests can be cancelled."""
        return bool(self._further or self.pool.cancellable)

    @cached_property
    def further(self) -> FurtherTerms:
        return further_terms_of(self._further, self.column, self.limits["owner"])

    @property
    def amendments(self) -> bytes:
        """Return all the amendments so far, merged into one JSON object that `amend` accepts."""
        self._encoded = self._encoded or json.dumps(self._amended).encode()
        return self._encoded

    def read(self, changes: str) -> Changes:
        """Return what a JSON object of changes would make of its resources, or raise ContractError."""
        changed = {name: self._changed(name, change) for name, change in json.loads(changes).items()}
        if len(self.names) + sum(name not in self.column for name in changed) > MAX_RESOURCES:
            raise ContractError(("amend",), f"the pool would have more than {MAX_RESOURCES:,} resources.")
        for name, (resource, _) in changed.items():
            try:
                if self.pool.policy in OF_THE_PAPER and has_further_terms(resource):
                    terms = '`rebate`, `priority`, `per` or "N% of NAME"'
                    raise ContractError((), f'the policy "{self.pool.policy}" has no place for {terms}. Leave it out.')
                check_bases(name, resource, ChainMap[str, object](changed, self.column))  # type: ignore[arg-type]
            except ContractError as error:
                raise error.under("amend", name) from None
        if OFFERS in changed and any(OFFERS in each.bases.values() for each in self._further.values()):
            raise ContractError(("amend", OFFERS), f'a share "of {OFFERS}" counts requests. Choose another name.')
        return changed

    def read_channels(self, changes: str, added: Collection[str]) -> str:
        """Return an event's channels in plain form, or raise ContractError. The event declares `added` itself."""
        if not changes:
            return ""
        try:
            resources = ChainMap[str, object](dict.fromkeys(added), self.column)  # type: ignore[arg-type]
            changed = checked_channels(json.loads(changes), resources)
            check_size(self.channels | changed, self.attributes | attributes_of(changed).keys())
            return json.dumps(changed)
        except ContractError as error:
            raise error.under("channels") from None

    def change_channels(self, changes: str | bytes) -> None:
        """Replace some channels' rows by what `read_channels` returned, or by `channel_changes`, if not empty."""
        if changes:
            changed = checked_channels(json.loads(changes), self.column, stored=True)
            self.channels, self._changed_channels = self.channels | changed, (self._changed_channels or {}) | changed
            self._note_attributes((), attributes_of(changed))
            self.__dict__.pop("channel_changes", None)

    def check_extension(self, end: str) -> None:
        """Raise ContractError unless the pool has an end, and this one is later."""
        if self.pool.end is None:
            raise ContractError(("extend",), "this pool has no `end` to move. Give it one in the contracts.")
        if values.instant(values.moment(end), self.pool.zone, closing=True) <= self.dates[1]:
            now = self.pool.end.isoformat()
            raise ContractError(("extend",), f"{end} is not after the pool's end, {now}. Give a later date.")

    def extend(self, end: str) -> list[int]:
        """Move the pool's end, and return the columns of the paced resources, whose pace may change with it."""
        self.check_extension(end)
        self.pool, self.extended_to = copy(self.pool), end  # `replace` would check every resource again.
        object.__setattr__(self.pool, "end", values.moment(end))
        self.dates, paced = span_of(self.pool, self.pool.zone), np.flatnonzero(self.terms["paced"]).tolist()
        self._renew_limits(paced, all_new=False)
        self.__dict__.pop("further", None)
        return paced

    def amend(self, changes: str) -> list[int]:
        """Apply a JSON object of changes, and return the columns changed. On a ContractError nothing is applied."""
        return self.apply(self.read(changes))

    def apply(self, changed: Changes) -> list[int]:
        """Apply what `read` returned, and return the columns changed."""
        declared = len(self.names)
        for name, (resource, paused) in changed.items():
            column = self.column.setdefault(name, len(self.names))
            if column == len(self.names):
                self.names.append(name)
                self.resources.append(Resource())
            self.resources[column] = resource
            self.has_max_use |= bool(resource.max_use)
            self._further.pop(column, None)
            self.bare_shares.pop(column, None)
            self._note_rare_terms(column, resource)
            self._amended[name] = dict.fromkeys(RESOURCE_KEYS) | resource_table(resource) | {"paused": paused}
        if not self.channels.keys().isdisjoint(self.names[declared:]):
            self.channels = dict(self.channels)  # A channel now has a resource of its name to use.
        columns = [self.column[name] for name in changed]
        self.terms = grown(self.terms, len(self.names))
        self.terms[columns] = terms_of(changed.values(), self.pool.zone, prorated=bool(self.pool.prorate))
        self._renew_limits(columns, all_new=min(columns, default=declared) >= declared)
        self._note_attributes((resource for resource, _ in changed.values()), {})
        self._encoded = b""
        self.__dict__.pop("further", None)
        return columns

    def _note_attributes(self, resources: Iterable[Resource], of_channels: Mapping[str, str]) -> None:
        self.attributes.update(limit.per for resource in resources for limit in resource.limits or () if limit.per)
        self.attributes.update(request_attributes(of_channels))

    def _note_rare_terms(self, column: int, resource: Resource) -> None:
        if has_further_terms(resource):
            self._further[column] = resource
        is_plain = not (resource.limits or isinstance(resource.floor, str) or isinstance(resource.cap, str))
        if not (is_plain or resource.max_use) and (share := resource.bare_share):
            self.bare_shares[column] = share

    def _renew_limits(self, columns: Iterable[int], *, all_new: bool) -> None:
        """Give these resources their rows in `limits`. `calendars` is replaced if, and only if, rows may have moved."""
        columns, places = list(columns), {calendar: place for place, calendar in enumerate(self.calendars)}
        rows = [
            (column, places.setdefault(calendar, len(places)), *terms)
            for column in columns
            for calendar, terms in self._limits_of(self.resources[column])
        ]
        if all_new and len(places) == len(self.calendars):
            self.limits = grown(self.limits, len(self.limits) + len(rows))
            self.limits[len(self.limits) - len(rows) :] = rows
            return
        kept = ~np.isin(self.limits["owner"], columns)
        if not rows and kept.all():
            return
        limits = np.append(self.limits[kept], np.array(rows, dtype_of(LimitTerms))).astype(self.limits.dtype)
        # The order depends only on the contracts as they now stand, so that it is the same after a restore.
        found = list(places)
        used = sorted({*limits["calendar"].tolist()} - {0}, key=lambda place: found[place][:3])
        renumbered = np.zeros(len(found), np.int64)
        renumbered[used] = np.arange(1, len(used) + 1)
        limits["calendar"] = renumbered[limits["calendar"]]
        self.calendars = [self.calendar, *(found[place] for place in used)]
        self.limits = cast(StructuredArray[LimitTerms], limits[np.argsort(limits["owner"], kind="stable")])

    def _limits_of(self, resource: Resource) -> Iterator[tuple[Calendar, tuple[float, ...]]]:
        """Yield the calendar and the fields of `Terms` for each of a resource's rows in `limits`."""
        pool, zone = self.pool, self.pool.zone
        for limit in resource.further_limits:
            calendar = calendar_of(limit.period, limit.anchor, zone) if limit.period else self.calendar
            yield calendar, (*numbers_of(limit, resource, zone), False, False, bool(limit.period or pool.prorate))
        if resource.pacing and pool.timed:
            opens, closes = span_of(resource, zone)
            length = min(closes, self.dates[1]) - max(opens, self.dates[0])
            period = "hour" if pool.period in ("hour", "day") or length <= PACED_BY_THE_HOUR else "day"
            yield calendar_of(period, None, zone), (*numbers_of(Resource(), resource, zone), True, False, False)

    def _changed(self, name: str, change: Mapping[str, object]) -> tuple[Resource, bool]:
        column = self.column.get(name)
        try:
            change = values.known_keys(change, (*RESOURCE_KEYS, "paused"))
            paused = change.pop("paused", column is not None and bool(self.terms["paused"][column]))
            if not isinstance(paused, bool):
                raise values.expected("true or false", paused).under("paused")
            before = {} if column is None else resource_table(self.resources[column])
            return resource_of(self.pool, before | change), paused
        except ContractError as error:
            raise error.under("amend", name) from None
