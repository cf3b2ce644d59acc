"""Offer each past request every channel that has served similar ones, at what that channel gave on average.

The channel that was taken gets its average too. With its own outcome, a policy would be shown the future.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from allocator.analysis.preparing.past_decisions import PastDecision

MIN_ROWS = 3  # A channel must have served so many requests of a kind before others of that kind are offered it.


class _Rate(NamedTuple):
    rows: int
    revenue: float  # This is for each unit of size.
    uses: dict[str, float]


def requests_from(history: Sequence[PastDecision], resources: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield the requests. An option uses 1 of its channel's resource, and its mean of each of `resources`."""
    groups: dict[tuple[str, ...], dict[str, list[PastDecision]]] = defaultdict(lambda: defaultdict(list))
    for past in history:
        groups[past.kind][past.channel].append(past)
    rates = {kind: {name: _rate(rows, resources) for name, rows in own.items()} for kind, own in groups.items()}
    usual = {kind: {name for name, rate in own.items() if rate.rows >= MIN_ROWS} for kind, own in rates.items()}
    for past in history:
        own = rates[past.kind]
        options = [
            {"channel": name, "revenue": _rounded(own[name].revenue * past.size), "uses": {name: 1, **own[name].uses}}
            for name in sorted({past.channel, *usual[past.kind]})
        ]
        yield {"id": past.id, **({"time": past.time} if past.time else {}), "options": options}


def _rate(rows: Sequence[PastDecision], resources: Sequence[str]) -> _Rate:
    uses = {name: _rounded(fmean(past.uses[place] for past in rows)) for place, name in enumerate(resources)}
    return _Rate(len(rows), sum(past.revenue for past in rows) / sum(past.size for past in rows), uses)


def _rounded(figure: float) -> float:
    return float(f"{figure:.7g}")
