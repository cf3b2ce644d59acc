"""Offer each past request the channels that have served similar ones, at their estimates, and name the one it took."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from allocator.analysis.preparing.coverage import Coverage, cover
from allocator.analysis.preparing.curves import flat, linear
from allocator.analysis.preparing.estimates import Estimates, estimate
from allocator.analysis.preparing.past_decisions import PastDecision
from allocator.kernels.compilation import Floats, Longs


class Offers(NamedTuple):
    """The options of past requests. The arrays have an entry for each request."""

    channels: list[str]
    kind: Longs
    earned: Floats
    coverage: Coverage
    revenue: Estimates
    uses: dict[str, Estimates]

    @property
    def channel(self) -> Longs:
        return self.coverage.channel[self.coverage.taken]

    @property
    def size(self) -> Floats:
        return self.coverage.size[self.coverage.taken]

    @property
    def with_a_choice(self) -> int:
        """Return the number of requests that are offered a channel which they did not take."""
        coverage = self.coverage
        others = np.bincount(coverage.point, coverage.offered)[coverage.point] - coverage.offered
        return int(np.count_nonzero(others[coverage.taken]))


def estimate_offers(history: Sequence[PastDecision], resources: Sequence[str]) -> Offers:
    channels, channel = numbered(past.channel for past in history)
    _, kind = numbered(past.kind for past in history)
    coverage = cover(kind, channel, np.array([past.size for past in history]))
    earned = np.array([past.revenue for past in history])
    uses = {
        name: estimate(coverage, np.array([past.uses[place] for past in history]), untested=flat)
        for place, name in enumerate(resources)
    }
    return Offers(channels, kind, earned, coverage, estimate(coverage, earned, untested=linear), uses)


def requests_from(history: Sequence[PastDecision], offers: Offers) -> Iterator[dict[str, Any]]:
    """Yield the requests. An option uses 1 of its channel's resource, and its estimate of each other resource."""
    coverage = offers.coverage
    offered = np.flatnonzero(coverage.offered)
    offered = offered[np.argsort(coverage.point[offered], kind="stable")]
    starts = np.searchsorted(coverage.point[offered], np.arange(coverage.point.max() + 2))

    @lru_cache(maxsize=1 << 16)
    def option(cell: int) -> dict[str, Any]:
        name = offers.channels[coverage.channel[cell]]
        uses = {resource: _rounded(each.amount[cell]) for resource, each in offers.uses.items()}
        return {"channel": name, "revenue": _rounded(offers.revenue.amount[cell]), "uses": {name: 1, **uses}}

    for past, taken, point in zip(history, coverage.taken.tolist(), coverage.point[coverage.taken], strict=True):
        options = list(map(option, sorted({taken, *offered[starts[point] : starts[point + 1]].tolist()})))
        yield {"id": past.id, **({"time": past.time} if past.time else {}), "options": options, "actual": past.channel}


def numbered(labels: Iterable[Hashable]) -> tuple[list[Any], Longs]:
    """Return the distinct labels in order, and each label's place among them."""
    every: list[Any] = list(labels)
    places = {label: place for place, label in enumerate(sorted(set(every)))}
    return list(places), np.array([places[label] for label in every])


def _rounded(figure: float) -> float:
    return float(f"{figure:.7g}")
