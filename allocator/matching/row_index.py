"""Index the conditions of a table's rows, so that a request is compared with few rows that it does not match.

The values that cells name cut each attribute's range into intervals, within which no condition changes. Interval 0 is
the missing value, and the others are, in turn, a gap between named values and a named value. Neighbouring intervals
share a bucket, which has a bit for each row that accepts any of them. A request's rows are in the intersection of its
buckets, one for each attribute. This is the bit-vector method of packet classification (Lakshman and Stiliadis, 1998).
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from allocator.contracts.channel_cells import Bounds, Condition
from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Floats, Hashes, Indices, inlined, kernel, wide
from allocator.requests.options import offsets

MOST_BUCKETS = 1024  # With more for an attribute, fewer rows are compared in vain, and the index is larger.
MOST_BYTES = 32 << 20
_DE_BRUIJN = 0x03F79D71B4CB0A89
_BIT_OF_PRODUCT = np.argsort([(_DE_BRUIJN << bit) % 2**64 >> 58 for bit in range(64)])


class RowIndex(NamedTuple):
    """Each `first_` array gives where the members of a group begin, as in `Options`."""

    first_point: Indices  # Each attribute has its named values, in order.
    point: Floats
    first_bucket: Indices  # Each attribute has buckets, unless no row has a condition on it.
    shift: Indices  # An attribute's interval falls into the bucket `interval >> shift`.
    bits: Hashes  # Each bucket has a row of words here.
    first_test: Indices  # Each row has conditions.
    test: Indices
    attribute: Indices  # Each distinct condition has an attribute, and edges.
    first_edge: Indices
    edge: Indices  # A condition accepts the intervals edge[0]:edge[1], edge[2]:edge[3], and so on.


def row_index(
    conditions: Sequence[tuple[int, Condition]], tests: Sequence[list[int]], attributes: int, codes: Mapping[str, float]
) -> RowIndex:
    """Index rows by their `tests`, which are places in `conditions`. Each of those has its attribute's place."""
    ranges = [[_range(choice, codes) for choice in condition.choices] for _, condition in conditions]
    named: list[set[float]] = [set() for _ in range(attributes)]
    for (attribute, _), choices in zip(conditions, ranges, strict=True):
        named[attribute].update(end for choice in choices for end in choice[:2])
    points = [{point: 2 * place + 2 for place, point in enumerate(sorted(each))} for each in named]
    edges = [
        _edges(choices, points[attribute], negated=condition.negated)
        for (attribute, condition), choices in zip(conditions, ranges, strict=True)
    ]
    words = len(tests) // 64 + 1
    most = min(max(MOST_BYTES // (8 * words * max(attributes, 1)), 2), MOST_BUCKETS)
    shift = [((2 * len(each) + 1) // most).bit_length() for each in points]
    buckets = [((2 * len(each) + 1) >> by) + 1 if each else 0 for each, by in zip(points, shift, strict=True)]
    index = RowIndex(
        first_of(points),
        np.fromiter(chain.from_iterable(points), np.float64),
        offsets(np.array(buckets, np.int32)),
        np.array(shift, np.int32),
        np.full((sum(buckets), words), ~np.uint64(0)),
        first_of(tests),
        np.fromiter(chain.from_iterable(tests), np.int32),
        np.array([attribute for attribute, _ in conditions], np.int32),
        first_of(edges),
        np.fromiter(chain.from_iterable(edges), np.int32),
    )
    _clear_bits(index)
    return index


def first_of(groups: Sequence[Sequence[object] | Mapping[float, int]]) -> Indices:
    return offsets(np.fromiter(map(len, groups), np.int32, len(groups)))


def _range(choice: str | Bounds, codes: Mapping[str, float]) -> Bounds:
    if isinstance(choice, str):
        return Bounds(codes[choice], codes[choice])
    return choice._replace(low=max(choice.low, -LARGEST), high=min(choice.high, LARGEST))


def _edges(choices: list[Bounds], intervals: Mapping[float, int], *, negated: bool) -> list[int]:
    edges: list[int] = []
    spans = ((intervals[low] + low_open, intervals[high] + 1 - high_open) for low, high, low_open, high_open in choices)
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if edges and start <= edges[-1]:
            edges[-1] = max(edges[-1], stop)
        else:
            edges += start, stop
    return [1, *edges, 2 * len(intervals) + 2] if negated else edges


@kernel
def _clear_bits(index: RowIndex) -> None:
    """Take each row out of the buckets that its conditions refuse."""
    for row in range(len(index.first_test) - 1):
        bit = np.uint64(1) << np.uint64(row & 63)
        for test in index.test[index.first_test[row] : index.first_test[row + 1]]:
            attribute = index.attribute[test]
            first, shift = index.first_bucket[attribute], index.shift[attribute]
            bucket = wide(first)
            for edge in range(index.first_edge[test], index.first_edge[test + 1], 2):
                for refused in range(bucket, first + (index.edge[edge] >> shift)):
                    index.bits[refused, row >> 6] &= ~bit
                bucket = first + ((index.edge[edge + 1] - 1) >> shift) + 1
            for refused in range(bucket, index.first_bucket[attribute + 1]):
                index.bits[refused, row >> 6] &= ~bit


@inlined
def find_candidates(index: RowIndex, values: Floats, interval: Indices, candidates: Hashes) -> None:
    """Set each attribute's `interval`, and a bit in `candidates` for each row that may match the values."""
    for word in range(len(candidates)):
        candidates[word] = ~np.uint64(0)
    for attribute in range(len(values)):
        first, last = wide(index.first_point[attribute]), wide(index.first_point[attribute + 1])
        if first < last:
            value, below = values[attribute], first
            while last - below > 1:
                middle = (below + last) >> 1
                below, last = (middle, last) if index.point[middle] <= value else (below, middle)
            point = index.point[below]
            interval[attribute] = 0 if np.isnan(value) else 2 * (below - first) + 1 + (point <= value) + (point < value)
            bits = index.bits[index.first_bucket[attribute] + (interval[attribute] >> index.shift[attribute])]
            for word in range(len(candidates)):
                candidates[word] &= bits[word]


@inlined
def next_candidate(candidates: Hashes, row: int) -> int:
    """Return the first row from this one on whose bit is set, or a number past every row."""
    word = row >> 6
    bits = candidates[word] >> np.uint64(row & 63) << np.uint64(row & 63)
    while not bits:
        word += 1
        if word == len(candidates):
            return 64 * word
        bits = candidates[np.uint64(word)]
    return 64 * word + _BIT_OF_PRODUCT[(bits & (~bits + np.uint64(1))) * np.uint64(_DE_BRUIJN) >> np.uint64(58)]


@inlined
def accepts(index: RowIndex, row: int, interval: Indices) -> bool:
    """Tell whether a candidate matches. Only a bucket of several intervals leaves that in doubt."""
    for place in range(index.first_test[row], index.first_test[row + 1]):
        test = index.test[place]
        attribute = index.attribute[test]
        if index.shift[attribute]:
            low, high = wide(index.first_edge[test]), wide(index.first_edge[test + 1])
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if index.edge[middle] <= interval[attribute] else (low, middle)
            if not low & 1:  # Each condition has an even number of edges, so this is the parity among its own.
                return False
    return True
