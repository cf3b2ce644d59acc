"""Tabulate the terms that few resources have: shares of another quantity, frequency caps, rebates and priorities."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.resource import OFFERS, Limit, Resource, ratio_and_base
from allocator.kernels.structured_arrays import Element, StructuredArray, dtype_of

OWN_LIMIT, OF_OFFERS = -1, -1


class ShareTerms:
    """One floor or cap of the form "N% of NAME"."""

    owner: int  # This is the resource's column.
    row: int  # This is a place in `Contracts.limits`, or OWN_LIMIT.
    base: int  # This is the column of NAME, or OF_OFFERS.
    ratio: float
    is_cap: bool


class FrequencyTerms:
    """One limit with `per`. Its row in `Contracts.limits` gives it its windows, and has no floor or cap."""

    owner: int
    row: int
    attribute: int  # This is a place in `FurtherTerms.attributes`.
    cap: float


class RebateTerms:
    owner: int
    rebate: float


class FurtherTerms(NamedTuple):
    """Each array is in the order of the resources' columns."""

    shares: StructuredArray[ShareTerms]
    frequency_caps: StructuredArray[FrequencyTerms]
    rebates: StructuredArray[RebateTerms]
    attributes: list[str]  # These are the sorted names that `per` gives.
    ranks: dict[int, int]  # The lowest priority has the rank 1, the next higher one 2, and so on.


def has_further_terms(resource: Resource) -> bool:
    if resource.rebate is not None or resource.priority is not None or resource.bases:
        return True
    return any(limit.per for limit in resource.limits or ())


def further_terms_of(resources: Mapping[int, Resource], column: Mapping[str, int], owners: np.ndarray) -> FurtherTerms:
    """Return the terms of these resources, by their columns. `owners` has the resource of each further limit."""
    attributes = sorted({limit.per for each in resources.values() for limit in each.limits or () if limit.per})
    priorities = sorted({each.priority for each in resources.values() if each.priority}, reverse=True)
    rank_of = {priority: rank for rank, priority in enumerate(priorities, 1)}
    shares, frequency_caps, rebates, columns = [], [], [], sorted(resources)
    for owner, first_row in zip(columns, np.searchsorted(owners, columns).tolist(), strict=True):
        resource = resources[owner]
        lines: list[tuple[int, Resource | Limit]] = [(OWN_LIMIT, resource)]
        lines += enumerate(resource.limits or (), first_row)
        for row, line in lines:
            for is_cap, amount in ((False, line.floor), (True, line.cap)):
                if (share := ratio_and_base(amount)) and (share[0] or is_cap):
                    shares.append((owner, row, OF_OFFERS if share[1] == OFFERS else column[share[1]], share[0], is_cap))
            if isinstance(line, Limit) and line.per:
                frequency_caps.append((owner, row, attributes.index(line.per), line.cap))
        if resource.rebate is not None:
            rebates.append((owner, resource.rebate))
    ranks = {owner: rank_of[priority] for owner in columns if (priority := resources[owner].priority)}
    tables = _table(ShareTerms, shares), _table(FrequencyTerms, frequency_caps), _table(RebateTerms, rebates)
    return FurtherTerms(*tables, attributes, ranks)


def _table(element: type[Element], rows: list) -> StructuredArray[Element]:
    return cast(StructuredArray[Element], np.array(rows, dtype_of(cast(type, element))))
