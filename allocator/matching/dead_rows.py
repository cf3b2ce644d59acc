"""Find the rows of a table that no request can ever be given, whatever its attributes."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from allocator.contracts.channel_cells import HOUR
from allocator.matching.matcher import Matcher

MOST_BOXES = 200  # A row that takes more steps than this to judge is given the benefit of the doubt.

Edges = list[int]  # These are as in `RowIndex`.
Box = dict[int, Edges]  # A request is in a box if each of these attributes is in its intervals.


def dead_rows(matcher: Matcher) -> Iterator[tuple[int, list[int]]]:
    """Yield the place of each such row, and of the earlier rows that take its requests. If none do, it has none."""
    index = matcher.index
    edges = [index.edge[low:high].tolist() for low, high in pairwise(index.first_edge.tolist())]
    attribute, tests = index.attribute.tolist(), index.test.tolist()
    boxes = [{attribute[t]: edges[t] for t in tests[low:high]} for low, high in pairwise(index.first_test.tolist())]
    if (hour := matcher.places.get(HOUR)) is not None:
        points = index.point[index.first_point[hour] : index.first_point[hour + 1]]
        intervals = 1 + np.searchsorted(points, range(24), "left") + np.searchsorted(points, range(24), "right")
        hours = [edge for interval in np.unique(intervals).tolist() for edge in (interval, interval + 1)]
        boxes = [box | {hour: _both(box[hour], hours)} if hour in box else box for box in boxes]
    channel = matcher.rows.channel
    for row, first in enumerate(np.searchsorted(channel, channel).tolist()):
        left, earlier = [boxes[row]] if all(boxes[row].values()) else [], set[int]()
        for _ in range(MOST_BOXES):
            if not left or (other := _first_match(matcher, boxes, range(first, row), left[-1])) is None:
                break
            earlier.add(other)
            left += _outside(left.pop(), boxes[other])
        if not left:
            yield row, sorted(earlier)


def _first_match(matcher: Matcher, boxes: list[Box], rows: range, box: Box) -> int | None:
    """Return the first of these rows that matches the lowest corner of the box, where other attributes are missing."""
    if not rows:
        return None
    index, corner, words = matcher.index, {at: edges[0] for at, edges in box.items()}, rows.start >> 6
    buckets = [index.first_bucket[at] + (interval >> index.shift[at]) for at, interval in corner.items()]
    bits = np.bitwise_and.reduce(index.bits[buckets, words : (rows.stop >> 6) + 1], axis=0)
    for row in (np.flatnonzero(np.unpackbits(bits.view(np.uint8), bitorder="little")) + 64 * words).tolist():
        if row in rows and all(bisect_right(edges, corner.get(at, 0)) % 2 for at, edges in boxes[row].items()):
            return row
    return None


def _outside(box: Box, other: Box) -> list[Box]:
    """Cut what is left of a box without another into boxes."""
    parts, everything = [], [0, 2**31]
    for at, edges in other.items():
        if rest := _both(box.get(at, everything), [0, *edges, everything[1]]):
            parts.append(box | {at: rest})
        box = box | {at: _both(box.get(at, everything), edges)}
    return parts


def _both(first: Edges, second: Edges) -> Edges:
    cuts = pairwise(sorted({*first, *second}))
    return [
        edge for cut in cuts if bisect_right(first, cut[0]) % 2 and bisect_right(second, cut[0]) % 2 for edge in cut
    ]
