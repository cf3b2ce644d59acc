"""Fit an amount, such as a price, to the size of the request. All curves are fitted at once, each to its own rows.

A shape returns the fitted amount at each observed size, and the number of rows that it rests on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from allocator.analysis.preparing.coverage import Coverage
from allocator.kernels.compilation import Flags, Floats, Longs

_MOST_SPLITS = 24  # This bounds the depth of a regression tree, and so the time.
_MIN_BAND_ROWS = 3  # A line through fewer would fit them exactly, noise and all.
_NEGLIGIBLE = 1e-10  # A sum of squares that is this share of another is rounding.


class Observed(NamedTuple):
    """The rows of each size in each curve, summed up, in the order of curve and size."""

    curve: Longs
    size: Floats
    rows: Floats
    mean: Floats
    scatter: Floats  # This is the sum of squares about the mean.


class Fit(NamedTuple):
    """An amount for each cell, which is NaN outside the sizes that were observed, and the rows that it rests on."""

    amount: Floats
    rows: Floats


Shape = Callable[[Observed], Fit]


def fit(shape: Shape, coverage: Coverage, taken: Longs, amounts: Floats) -> Fit:
    """Fit the amounts of requests that took these cells, and interpolate for the cells between them."""
    curve, size, count = coverage.curve, coverage.size, len(coverage.curve)
    rows = np.bincount(taken, minlength=count).astype(float)
    mean = _ratio(np.bincount(taken, amounts, count).astype(float), rows)
    scatter = np.bincount(taken, (amounts - mean[taken]) ** 2, count).astype(float)
    seen = np.flatnonzero(rows)
    fitted = shape(
        Observed(np.unique(curve[seen], return_inverse=True)[1], *(a[seen] for a in (size, rows, mean, scatter)))
    )
    before = np.cumsum(rows > 0) - 1
    after = before + (rows == 0)
    inside = (before >= 0) & (after < len(seen))
    before, after = before.clip(0), after.clip(max=len(seen) - 1)
    inside &= curve[seen[before]] == curve[seen[after]]
    way = _ratio(size - size[seen[before]], size[seen[after]] - size[seen[before]]).clip(0, 1)
    amount, support = ((1 - way) * each[before] + way * each[after] for each in fitted)
    return Fit(np.where(inside, amount, np.nan), support * inside)


def flat(seen: Observed) -> Fit:
    """Fit one mean for all sizes."""
    rows = _total(seen.curve, seen.rows)
    return Fit(_total(seen.curve, seen.rows * seen.mean) / rows, rows)


def proportional(seen: Observed) -> Fit:
    """Fit one rate for each unit of size."""
    rate = _total(seen.curve, seen.rows * seen.mean) / _total(seen.curve, seen.rows * seen.size)
    return Fit(rate * seen.size, _total(seen.curve, seen.rows))


def linear(seen: Observed) -> Fit:
    """Fit a fixed part and a rate."""
    return banded(seen, splits=0)


def banded(seen: Observed, splits: int = _MOST_SPLITS) -> Fit:
    """Fit a line to each band of sizes. The bands are the leaves of a regression tree."""
    size = seen.size * _total(seen.curve, seen.rows) / _total(seen.curve, seen.rows * seen.size)
    precision = 1 / (1 + size) ** 2  # Surcharges and discounts grow with the price, so large requests are noisier.
    result = Fit(np.empty(len(size)), np.empty(len(size)))
    active, band = np.arange(len(size)), seen.curve
    for depth in range(splits + 1):
        rows, mean = seen.rows[active], seen.mean[active]
        weight = precision[active] * rows
        weight /= _total(band, weight)
        x = size[active] - _total(band, weight * size[active])
        x = _ratio(x, np.sqrt(_total(band, weight * x**2))) * (np.bincount(band)[band] > 1)
        line = _total(band, weight * mean) + x * _total(band, weight * x * mean)
        result.amount[active], result.rows[active] = line, _total(band, rows)
        if depth == splits:
            break
        error = _total(band, weight * ((mean - line) ** 2 + seen.scatter[active] / rows))
        error *= error > _NEGLIGIBLE * _total(band, weight * mean**2)
        begins = _best_splits(band, rows, weight, x, _ratio(mean - line, np.sqrt(error)))
        if not (again := _total(band, begins.astype(float)) > 0).any():
            break
        begins |= np.diff(band, prepend=-1) > 0
        active, band = active[again], np.cumsum(begins[again]) - 1
    return result


def tabulated(seen: Observed) -> Fit:
    """Take the mean at each size as it is, which suits a tariff with many steps and no noise."""
    return Fit(seen.mean, seen.rows)


SHAPES: tuple[Shape, ...] = (flat, proportional, linear, banded, tabulated)  # The simplest come first.


def _best_splits(band: Longs, rows: Floats, weight: Floats, x: Floats, residual: Floats) -> Flags:
    """Mark where a second line should begin in each band, if anywhere. A band's squared error is scaled to 1."""
    first = np.searchsorted(band, band)

    def sides(values: Floats) -> Floats:
        running = np.cumsum(values) - values
        below = running - running[first]
        return np.stack([below, _total(band, values) - below])

    w, wx, wxx, wr, wxr = (sides(weight * each) for each in (1, x, x * x, residual, x * residual))
    spread = wxx - _ratio(wx**2, w)
    slope_part = _ratio((wxr - _ratio(wx * wr, w)) ** 2, spread * (spread > _NEGLIGIBLE))
    explained = (_ratio(wr**2, w) + slope_part).sum(axis=0) * (sides(rows).min(axis=0) >= _MIN_BAND_ROWS)
    best = np.lexsort((-explained, band))[np.unique(first)]
    count = np.bincount(band, rows)
    # This is the tail of Chow's F-test. The bar rises with the rows, since the best of so many places was taken.
    chance = (1 - explained[best]).clip(0, 1) ** ((count - 4).clip(0) / 2)
    begins = np.zeros(len(band), bool)
    begins[best] = chance < count**-1.5
    return begins


def _total(group: Longs, values: Floats) -> Floats:
    """Return the sum of each value's group."""
    return np.asarray(np.bincount(group, values), float)[group]


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
