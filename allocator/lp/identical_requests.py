"""Merge identical requests. A log with few kinds of request has many ties, and shrinks to almost nothing."""

import numpy as np

from allocator.kernels.compilation import Floats, Hashes, Indices, Longs, kernel
from allocator.requests.options import Options


def merged(options: Options, copies: Floats) -> tuple[Options, Floats, Longs]:
    """Return one request of each kind, the summed `copies` of each kind, and the kind of every request."""
    kinds, firsts = np.empty((2, options.requests), np.int64)
    slots = np.full(2 << options.requests.bit_length(), -1, np.int32)
    revenue, amount = options.revenue.view(np.uint64), options.amount.view(np.uint64)
    count = _classify(options.first_option, revenue, options.first_use, options.resource, amount, slots, kinds, firsts)
    if count == options.requests:
        return options, copies, kinds
    return options.take(firsts[:count]), np.bincount(kinds, copies).astype(np.float64), kinds


@kernel
def _classify(
    first_option: Indices,
    revenue: Hashes,
    first_use: Indices,
    resource: Indices,
    amount: Hashes,
    slots: Indices,
    kinds: Longs,
    firsts: Longs,
) -> int:
    """Number the distinct requests, and return how many there are.

    Revenues and amounts are passed as their bits. `slots` is an empty hash table whose length is a power of two.
    """
    count = 0
    for request in range(len(kinds)):
        low, high = first_option[request], first_option[request + 1]
        code = np.uint64(high - low)
        for option in range(low, high):
            code = _mixed(code, revenue[option])
            for use in range(first_use[option], first_use[option + 1]):
                code = _mixed(code, amount[use] + np.uint64(resource[use]))
        slot = np.int64(_mixed(code, code >> np.uint64(29)) & np.uint64(len(slots) - 1))
        while slots[slot] >= 0:
            other = firsts[slots[slot]]
            shift = first_option[other] - low
            same = first_option[other + 1] == high + shift
            option = low
            while same and option < high:
                offset = first_use[option + shift] - first_use[option]
                same = revenue[option] == revenue[option + shift]
                same &= first_use[option + shift + 1] == first_use[option + 1] + offset
                for use in range(first_use[option], first_use[option + 1]):
                    same = same and resource[use] == resource[use + offset] and amount[use] == amount[use + offset]
                option += 1
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, request
            count += 1
        kinds[request] = slots[slot]
    return count


@kernel
def _mixed(code: np.uint64, bits: np.uint64) -> np.uint64:
    code = (code ^ bits) * np.uint64(0x9E3779B97F4A7C15)
    return code ^ (code >> np.uint64(32))
