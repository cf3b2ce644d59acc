"""Find the channels that each past request could have taken: those that served its kind, at sizes around its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from allocator.errors import InputError
from allocator.kernels.compilation import Flags, Floats, Longs

MIN_ROWS = 3  # A channel must have served so many requests of a kind before others of that kind are offered it.
MAX_CELLS = 10_000_000  # Each takes about 250 bytes while the estimates are tested.
_NEIGHBOURS = 5  # So many served sizes on each side show how often a channel is taken around a size.
# A channel is not offered in a gap between its sizes that holds this many times the requests of the gaps around it.
# Lower gives up sizes that it missed by chance, and higher lets one stray row stretch its range.
_WIDE_GAP = 20


class TooManyCellsError(InputError):
    """An export whose estimates would not fit in memory. The message does not name the file."""


class Coverage(NamedTuple):
    """The cells that need an estimate, in the order of kind, channel and size.

    A point is a request's kind and size, a curve is a kind and a channel, and a cell is a curve at a point.
    """

    curve: Longs
    point: Longs
    channel: Longs
    size: Floats
    offered: Flags  # The other cells are options only for the requests that really took them.
    taken: Longs  # This is each request's cell.
    out_of_range: Longs  # For each channel, this counts the requests that are denied it only for their size.

    @property
    def requests(self) -> Longs:
        """Return the number of requests at each cell's point."""
        return np.bincount(self.point[self.taken])[self.point]


def cover(kind: Longs, channel: Longs, size: Floats) -> Coverage:
    """Return the coverage of requests whose kinds and channels are numbered from 0."""
    sizes, rank = np.unique(size, return_inverse=True)
    points, point = np.unique(kind * len(sizes) + rank, return_inverse=True)
    channels = int(channel.max()) + 1
    curves, curve, rows = np.unique(kind * channels + channel, return_inverse=True, return_counts=True)
    first, last = np.full(len(curves), len(points)), np.zeros(len(curves), np.int64)
    np.minimum.at(first, curve, point)
    np.maximum.at(last, curve, point)
    widths = last - first + 1
    if widths.sum() > MAX_CELLS:
        raise TooManyCellsError(
            f"its sizes and channels need {widths.sum():,} estimates, and the limit is {MAX_CELLS:,}. "
            "Round the sizes, or export fewer rows."
        )
    shift = np.cumsum(widths) - widths - first
    cell_curve = np.repeat(np.arange(len(curves)), widths)
    cell_point = np.arange(len(cell_curve)) - shift[cell_curve]
    taken, requests = shift[curve] + point, np.bincount(point)[cell_point]
    served = np.bincount(taken, minlength=len(cell_curve))
    usual = rows >= MIN_ROWS
    offered = usual[cell_curve] & ~_in_wide_gap(cell_curve, served > 0, requests)
    denied = usual * np.bincount(kind)[curves // channels] - np.bincount(cell_curve, requests * offered)
    out_of_range = np.bincount(curves % channels, denied).astype(np.int64)
    cell_channel, cell_size = curves[cell_curve] % channels, sizes[points[cell_point] % len(sizes)]
    return Coverage(cell_curve, cell_point, cell_channel, cell_size, offered, taken, out_of_range)


def inverse_propensity(coverage: Coverage) -> Floats:
    """Return how many requests each one stands for: those that were offered its channel, and are nearest in size."""
    served = np.bincount(coverage.taken, minlength=len(coverage.curve))
    cells, before = np.flatnonzero(served), np.cumsum(served > 0) - 1
    below, above = cells[before], cells[before + (served == 0)]
    nearest = np.where(coverage.size - coverage.size[below] < coverage.size[above] - coverage.size, below, above)
    stood_for = np.bincount(nearest, np.where(coverage.offered, coverage.requests, served))
    return stood_for[coverage.taken] / served[coverage.taken]


def _in_wide_gap(curve: Longs, served: Flags, requests: Longs) -> Flags:
    """Mark the cells in gaps that chance does not explain. Each curve begins and ends with a served cell."""
    gap = np.cumsum(served) - 1
    passed_over = np.bincount(gap, requests * ~served)
    usual = np.median(passed_over[_windows(curve[served])], axis=1)
    return ~served & (passed_over > _WIDE_GAP * (usual + 1))[gap]


def _windows(curve: Longs) -> Longs:
    """Return a row for each place, with the places around it. They are reflected at the ends of its curve."""
    first, stop = (np.searchsorted(curve, curve, side)[:, None] for side in ("left", "right"))
    around = sliding_window_view(np.arange(-_NEIGHBOURS, len(curve) + _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    folded = (around - first) % (2 * (stop - first))
    return first + np.minimum(folded, 2 * (stop - first) - 1 - folded)
