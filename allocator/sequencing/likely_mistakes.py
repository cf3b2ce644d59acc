"""Notice requests that suggest the contracts do not say what their author meant."""

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.errors import shown
from allocator.formats.wording import number
from allocator.kernels.compilation import Longs
from allocator.requests.options import Options


def share_of_a_count(options: Options, contracts: Contracts) -> str | None:
    """Return a warning about the first use above 1 of a resource with a bare share, which may be counted in money."""
    if not (shares := contracts.bare_shares) or options.amount.max(initial=0) <= 1:
        return None
    large = np.flatnonzero(options.amount > 1)
    columns, first = np.unique(options.resource[large], return_index=True)
    suspects = [(use, column) for use, column in zip(large[first], columns.tolist(), strict=True) if column in shares]
    if not suspects:
        return None
    use, column = min(suspects)
    return (
        f'The share "{shares[column]}" of {shown(contracts.names[column])} is of the count of requests, but an option '
        f"uses {number(options.amount[use])} of it. For a share of money or weight, let every option use a resource "
        f'for the whole, such as "value", and write "{shares[column]} of value". If the count is meant, set `max_use`.'
    )


def missing_attributes(values: Longs, names: list[str]) -> list[str]:
    """Return a warning for each attribute that a limit's `per` names and a request lacks, in the requests' order."""
    if values.all():
        return []
    lacking = (shown(names[place]) for place in dict.fromkeys((np.flatnonzero(values == 0) % len(names)).tolist()))
    return [f"Some requests have no {name} in their `attributes`, so no cap per {name} holds them." for name in lacking]


def shares_without_a_sign(first_requests: Options, contracts: Contracts) -> list[str]:
    """Warn of each floor below 1 that one use would nearly meet, as where a spreadsheet has saved 93% as 0.93."""
    floor = contracts.terms["floor"][first_requests.resource]
    suspects = first_requests.resource[(floor > 0) & (floor < 1) & (2 * first_requests.amount >= floor)]
    floors = {contracts.names[column]: float(contracts.terms["floor"][column]) for column in suspects.tolist()}
    return [
        f'The floor of {shown(name)} is the amount {floor:g}. For a share of the requests, write "{100 * floor:g}%".'
        for name, floor in floors.items()
    ]
