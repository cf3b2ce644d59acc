"""Translate the resource names in requests into columns, which are the pool's numbers for its resources."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from allocator.kernels.compilation import Floats, Indices, kernel, unsigned
from allocator.requests.blocks import Requests
from allocator.requests.names import ABSENT, NameIndex, Names

_FEW_USES = 32  # Insertion sort is the fastest up to this many uses.


class ResourceLookup:
    def __init__(self, resources: Sequence[str]) -> None:
        """Take the pool's resource names in column order. Amendments may add to that collection later."""
        self._resources, self._indexed = resources, -1
        self._index: NameIndex

    @property
    def index(self) -> NameIndex:
        """Return the hash index of the names, with any that have been added."""
        if self._indexed != (count := len(self._resources)):
            if self._indexed > 0 and 2 * count < len(self._index.slots):
                self._index = self._index.extended(self._indexed, Names.of(self._resources[self._indexed :]))
            else:
                self._index = NameIndex.of(Names.of(self._resources))
            self._indexed = count
            self._last: tuple[Names, Indices] | None = None
        return self._index

    def resolve(self, requests: Requests) -> tuple[Requests, int, list[str]]:
        """Return the requests with columns for names, the number of options dropped, and the undeclared names.

        An option is dropped if it uses an undeclared resource. Each option's uses are sorted by column, so that sums do
        not depend on the order in which a log lists them.
        """
        options, names = requests.options, requests.names
        index = self.index
        if not self._last or self._last[0] is not names:
            self._last = names, index.places(names)
        columns = self._last[1]
        resource, amount = np.empty_like(options.resource), options.amount.copy()
        declared = to_sorted_columns(options.first_use, options.resource, columns, resource, amount)
        resolved = options._replace(resource=resource, amount=amount)
        if declared:
            return replace(requests, options=resolved), 0, []
        unknown = columns[options.resource] == ABSENT
        kept = options.without_any(unknown)
        undeclared = list(dict.fromkeys(names[code] for code in dict.fromkeys(options.resource[unknown].tolist())))
        return replace(requests, options=resolved).keeping(kept), int((~kept).sum()), undeclared


@kernel
def to_sorted_columns(first_use: Indices, code: Indices, columns: Indices, resource: Indices, amount: Floats) -> bool:
    """Map each use to its column, Shell-sort the uses of each option, and return whether all were declared."""
    lowest = falls = before = 0
    for use in range(len(code)):
        column = resource[use] = columns[unsigned(code[use])]
        lowest, falls, before = min(lowest, column), falls + (column < before), column
    for option in range(1, len(first_use) - 1):  # A drop in column between two options needs no sorting.
        start = unsigned(first_use[option])
        if 0 < start < first_use[option + 1]:
            falls -= resource[start] < resource[start - unsigned(1)]
    for option in range(len(first_use) - 1 if falls else 0):
        first, last = np.int64(first_use[option]), np.int64(first_use[option + 1])
        if last - first == 2:  # Pairs are the commonest case, and are sorted without an unpredictable branch.
            low, high = unsigned(first), unsigned(first + 1)
            lower, higher = (high, low) if resource[high] < resource[low] else (low, high)
            resource[low], resource[high] = resource[lower], resource[higher]
            amount[low], amount[high] = amount[lower], amount[higher]
            continue
        gap = 1
        while gap * _FEW_USES < last - first:
            gap = 3 * gap + 1
        while gap:
            for use in range(first + gap, last):
                at = use
                while at - gap >= first and resource[at - gap] > resource[at]:
                    resource[at - gap], resource[at] = resource[at], resource[at - gap]
                    amount[at - gap], amount[at] = amount[at], amount[at - gap]
                    at -= gap
            gap //= 3
    return lowest != ABSENT
