"""Hold the numbers of many requests as flat arrays, which the kernels and the LP work on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Flags, Floats, Indices, Longs, inlined, kernel, unsigned


class Options(NamedTuple):
    """Request j owns options first_option[j]:first_option[j + 1], and option o uses first_use[o]:first_use[o + 1].

    Offsets start at 0. Every array is contiguous and writable, so that each kernel is compiled once.
    """

    first_option: Indices
    revenue: Floats
    first_use: Indices
    resource: Indices
    amount: Floats

    @property
    def requests(self) -> int:
        return len(self.first_option) - 1

    @property
    def nbytes(self) -> int:
        """Return the sum of `request_bytes`."""
        return 4 * self.requests + 12 * (len(self.revenue) + len(self.amount))

    def request_bytes(self) -> Longs:
        """Return the bytes that each request takes in these arrays."""
        return 4 + 12 * np.diff(self.first_option.astype(np.int64) + self.first_use[self.first_option])

    def is_sound(self, resources: int) -> bool:
        """Tell whether kernels can safely be given these arrays, for a pool with that many resources."""
        return bool(
            _are_offsets(self.first_option, len(self.revenue))
            and _are_offsets(self.first_use, len(self.resource))
            and (len(self.first_use), len(self.amount)) == (len(self.revenue) + 1, len(self.resource))
            and ((self.resource >= 0) & (self.resource < resources)).all()
            and ((self.amount > 0) & (self.amount <= LARGEST)).all()
            and (np.abs(self.revenue) <= LARGEST).all()
        )

    def request_of_use(self) -> Longs:
        return np.repeat(np.arange(self.requests), np.diff(self.first_use[self.first_option]))

    def between(self, start: int, stop: int) -> Options:
        """Return requests start:stop, sharing memory with these where possible."""
        low, high = self.first_option[start], self.first_option[stop]
        uses = slice(self.first_use[low], self.first_use[high])
        return Options(
            self.first_option[start : stop + 1] - low,
            self.revenue[low:high],
            self.first_use[low : high + 1] - self.first_use[low],
            self.resource[uses],
            self.amount[uses],
        )

    def take(self, requests: Longs) -> Options:
        return self.gathered(*members(self.first_option, requests))

    def keeping(self, kept: Flags) -> Options:
        """Return the same requests with only the flagged options."""
        return self.gathered(offsets(kept)[self.first_option], np.flatnonzero(kept))

    def without_any(self, uses: Flags) -> Flags:
        """Flag the options that have none of the flagged uses."""
        return np.diff(offsets(uses)[self.first_use]) == 0

    def gathered(self, first_listed: Indices, listed: Indices | Longs) -> Options:
        """Copy the listed options, grouped by `first_listed`. -1 gives an option that earns and uses nothing."""
        listed, first_use = listed.astype(np.int32, copy=False), np.empty(len(listed) + 1, np.int32)
        uses = _count_uses(self.first_use, listed, first_use)
        part = Options(first_listed.copy(), np.zeros(len(listed)), first_use, np.empty(uses, np.int32), np.empty(uses))
        _gather(*self[1:], listed, part.revenue, part.resource, part.amount)
        return part


def _are_offsets(first: Indices, members: int) -> bool:
    return bool(len(first) and first[0] == 0 and first[-1] == members and (first[1:] >= first[:-1]).all())


def offsets(sizes: np.ndarray) -> Indices:
    """Return where each group of these sizes begins, and then where the last one ends."""
    first = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, out=first[1:])
    return first


def members(first: Indices, groups: Longs) -> tuple[Indices, Longs]:
    """Return the offsets of the chosen groups laid end to end, and the old index of each of their members."""
    sizes = first[groups + 1] - first[groups]
    new_first = offsets(sizes)
    return new_first, np.repeat(first[groups] - new_first[:-1], sizes) + np.arange(new_first[-1])


def join_options(parts: Sequence[Options]) -> Options:
    """Return the requests of all parts in order. There may be no parts."""
    if len(parts) == 1:
        return parts[0]
    no_indices, no_floats = np.empty(0, np.int32), np.empty(0)
    return Options(
        _joined_offsets([part.first_option for part in parts]),
        np.concatenate([no_floats, *(part.revenue for part in parts)]),
        _joined_offsets([part.first_use for part in parts]),
        np.concatenate([no_indices, *(part.resource for part in parts)]),
        np.concatenate([no_floats, *(part.amount for part in parts)]),
    )


def _joined_offsets(parts: list[Indices]) -> Indices:
    first, place = np.zeros(sum(map(len, parts)) - len(parts) + 1, np.int32), 0
    for part in parts:
        np.add(part[1:], first[place], out=first[place + 1 : place + len(part)])
        place += len(part) - 1
    return first


@inlined
def uses_of(options: Options, option: int) -> range:
    return range(unsigned(options.first_use[unsigned(option)]), unsigned(options.first_use[unsigned(option + 1)]))


@kernel
def _count_uses(first_use: Indices, listed: Indices, new_first_use: Indices) -> int:
    count = new_first_use[0] = 0
    for place in range(len(listed)):
        if listed[place] >= 0:
            count += first_use[listed[place] + 1] - first_use[listed[place]]
        new_first_use[place + 1] = count
    return count


@kernel
def _gather(
    revenue: Floats,
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    listed: Indices,
    new_revenue: Floats,
    new_resource: Indices,
    new_amount: Floats,
) -> None:
    count = 0
    for place in range(len(listed)):
        option = listed[place]
        if option >= 0:
            new_revenue[place] = revenue[option]
            for use in range(unsigned(first_use[option]), unsigned(first_use[option + 1])):
                new_resource[unsigned(count)] = resource[use]
                new_amount[unsigned(count)] = amount[use]
                count += 1
