"""Lay out the arrays of the further terms for the contracts as they stand, keeping what earlier ones had counted."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple, cast

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import Element, StructuredArray, zeros_of
from allocator.policies.further_view import REGRET_FIELDS, REGRETS, FrequencyCap, FurtherResource, Rebate, Share


class Tables(NamedTuple):
    resources: StructuredArray[FurtherResource]
    shares: StructuredArray[Share]
    links: Longs
    rebates: StructuredArray[Rebate]
    regrets: Floats
    frequency_caps: StructuredArray[FrequencyCap]
    # An entry keeps its counts through an amendment if it keeps its key.
    share_keys: list[Hashable]
    frequency_keys: list[Hashable]
    new_shares: Longs


def tables_of(contracts: Contracts, earlier: Tables | None, age: int) -> Tables:
    """Return the tables. What `earlier` has no entry for is born at this `age`."""
    terms, calendars = contracts.further, [contracts.calendars[place] for place in contracts.limits["calendar"]]
    share_keys = _numbered(
        (owner, None if row == OWN_LIMIT else calendars[row], base, is_cap)
        for owner, row, base, _, is_cap in terms.shares.tolist()
    )
    frequency_keys = _numbered(
        (owner, calendars[row], terms.attributes[attribute])
        for owner, row, attribute, _ in terms.frequency_caps.tolist()
    )
    shares, rebates = zeros_of(Share, len(terms.shares)), zeros_of(Rebate, len(terms.rebates))
    frequency_caps, regrets = (
        zeros_of(FrequencyCap, len(frequency_keys)),
        np.zeros((len(rebates), REGRET_FIELDS * REGRETS)),
    )
    shares["born"], frequency_caps["born"], is_new = age, age, np.ones(len(shares), np.bool_)
    rebates["born"], rebates["pursued"], rebates["unit"] = age, contracts.pool.policy == "adaptive", 1.0
    if earlier:
        new, old = _matches(share_keys, earlier.share_keys)
        shares[new], is_new[new] = earlier.shares[old], False
        new, old = _matches(frequency_keys, earlier.frequency_keys)
        frequency_caps[new] = earlier.frequency_caps[old]
        new, old = _matches(terms.rebates["owner"].tolist(), earlier.rebates["owner"].tolist())
        rebates[new], regrets[new] = earlier.rebates[old], earlier.regrets.reshape(-1, REGRET_FIELDS * REGRETS)[old]
    for table, declared in ((shares, terms.shares), (frequency_caps, terms.frequency_caps), (rebates, terms.rebates)):
        _copy_fields(table, declared)
    # A line's floor comes just before its cap.
    paired = np.flatnonzero(shares[["owner", "row", "base"]][1:] == shares[["owner", "row", "base"]][:-1])
    shares["leeway"] = np.inf
    shares["leeway"][paired] = shares["leeway"][paired + 1] = np.diff(shares["ratio"])[paired]
    resources, links = _index(contracts)
    arrays = resources, shares, links, rebates, regrets.ravel(), frequency_caps
    return Tables(*arrays, share_keys, frequency_keys, np.flatnonzero(is_new))


def _index(contracts: Contracts) -> tuple[StructuredArray[FurtherResource], Longs]:
    """Return each resource's entry, and the links to which it points."""
    terms, count = contracts.further, len(contracts.names)
    resources, of_resources = zeros_of(FurtherResource, count), np.flatnonzero(terms.shares["base"] != OF_OFFERS)
    linked = np.append(terms.shares["owner"], terms.shares["base"][of_resources])
    order = np.argsort(linked, kind="stable")
    for name, owners in (("link", linked[order]), ("frequency_cap", terms.frequency_caps["owner"])):
        edges = np.searchsorted(owners, np.arange(count + 1))
        resources[f"first_{name}"], resources[f"last_{name}"] = edges[:-1], edges[1:]
    resources["rebate"] = -1
    for place, owner in enumerate(terms.rebates["owner"].tolist()):
        resource = contracts.resources[owner]
        has_other_floors = any(limit.floor for limit in resource.limits or ())
        resources[owner].rebate, resources[owner].rank = place, 0 if has_other_floors else -1
    resources["rank"][list(terms.ranks)] = list(terms.ranks.values())
    return resources, np.append(np.arange(len(terms.shares)), of_resources)[order]


def _numbered(keys: Iterable[Hashable]) -> list[Hashable]:
    """Tell equal keys apart by their order."""
    seen, numbered = Counter[Hashable](), list[Hashable]()
    for key in keys:
        numbered.append((key, seen[key]))
        seen[key] += 1
    return numbered


def _matches(keys: list[Hashable], earlier: list[Hashable]) -> tuple[list[int], list[int]]:
    places = {key: place for place, key in enumerate(earlier)}
    kept = [place for place, key in enumerate(keys) if key in places]
    return kept, [places[keys[place]] for place in kept]


def _copy_fields(table: StructuredArray[Element], source: np.ndarray) -> None:
    for name in cast(tuple[str, ...], source.dtype.names):
        table[name] = source[name]
