"""Apply amendments to a pool's contracts."""

from __future__ import annotations

import json
from collections.abc import Mapping

from allocator.contracts import values
from allocator.contracts.pool import MAX_RESOURCES, Pool, resource_of
from allocator.contracts.resource import RESOURCE_KEYS, Resource, resource_table
from allocator.contracts.terms import terms_of, zero_padded
from allocator.contracts.values import ContractError


class Contracts:
    """A pool's resources as amended so far. Each has a column number, and an added resource takes the next one.

    No resource is ever removed, so columns never change.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.names = list(pool.resources)
        self.resources = list(pool.resources.values())
        self.column = {name: column for column, name in enumerate(self.names)}
        self.terms = terms_of(((resource, False) for resource in self.resources), pool.zone)
        self.daily_caps = sum(resource.daily_cap is not None for resource in self.resources)
        self._amended: dict[str, dict[str, object]] = {}

    @property
    def amendments(self) -> str:
        """Return all the amendments so far, merged into one JSON object that `amend` accepts."""
        return json.dumps(self._amended)

    def amend(self, changes: str) -> list[int]:
        """Apply a JSON object of changes, and return the columns changed. On a ContractError nothing is applied."""
        changed = {name: self._changed(name, change) for name, change in json.loads(changes).items()}
        if len(self.names) + sum(name not in self.column for name in changed) > MAX_RESOURCES:
            raise ContractError(("amend",), f"the pool would have more than {MAX_RESOURCES:,} resources.")
        for name, (resource, paused) in changed.items():
            column = self.column.setdefault(name, len(self.names))
            if column == len(self.names):
                self.names.append(name)
                self.resources.append(Resource())
            self.daily_caps += (resource.daily_cap is not None) - (self.resources[column].daily_cap is not None)
            self.resources[column] = resource
            self._amended[name] = dict.fromkeys(RESOURCE_KEYS) | resource_table(resource) | {"paused": paused}
        columns = [self.column[name] for name in changed]
        self.terms = zero_padded(self.terms, len(self.names))
        self.terms[columns] = terms_of(changed.values(), self.pool.zone)
        return columns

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
