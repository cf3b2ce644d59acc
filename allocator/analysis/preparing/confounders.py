"""Search the columns that no flag names for one that explains the gain away.

If the cheap carrier took the light parcels and no flag names the weight, held-out rows confirm that it is cheap. Only
the weight shows that it would not be so for the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.analysis.preparing.coverage import Coverage, TooManyCellsError, cover
from allocator.analysis.preparing.curves import linear
from allocator.analysis.preparing.estimates import Estimates, best_offered, estimate
from allocator.analysis.preparing.export import Export
from allocator.analysis.preparing.gain import MATERIAL, relative_miss
from allocator.analysis.preparing.offers import Offers, numbered
from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Floats, Longs
from allocator.parsing.numbers import decimal_mark, written_float

_MOST_LABELS = 12  # A column of numbers with more values than this is a size, or is cut into so many bands.
_EXPLAINS = 0.8  # A column matters if it cuts the held-out error to this share. Chance alone does not cut so much.
# A tax or a surcharge follows from the price, and would explain it falsely. A column that is correlated with the price
# above the first figure is not tried beside --per, and one above the second is named only if no other is found.
_FOLLOWS, _MULTIPLE = 0.95, 0.999


class Confounder(NamedTuple):
    """A column, the flag that would allow for it, and the share of all revenue by which the gain then shrinks."""

    overstated: float
    column: str
    flag: str | None  # This is None for a second size, which must be cut into bands first.


def worst_confounder(export: Export, lines: Sequence[int], offers: Offers) -> Confounder | None:
    """Return the column that takes the most from the gain, if that is material. `lines` has each request's line."""
    sampled = next(iter(export.others.values()), {})
    rows = [row for row, line in enumerate(lines) if line in sampled]
    if not rows:
        return None
    kind, channel, size, earned = offers.kind[rows], offers.channel[rows], offers.size[rows], offers.earned[rows]
    plain = estimate(coverage := cover(kind, channel, size), earned, linear)
    if not (miss := _miss(earned, plain)):
        return None
    chosen = _chosen(coverage, plain)
    promised, found = _gain(coverage, plain, chosen), []
    for column, cells in export.others.items():
        labels = [cells[lines[row]] for row in rows]
        numbers = _numbers(labels, export.delimiter)
        flag: str | None = "--like"
        sizes = size
        if numbers is None:
            label = numbered(each.casefold() for each in labels)[1]
        elif np.ptp(size) == 0 and numbers.min() >= 1 / LARGEST:
            flag, label, sizes = "--per", np.zeros_like(kind), numbers
        elif _likeness(numbers, earned) > _FOLLOWS:
            continue
        else:
            flag, label = None, np.searchsorted(np.sort(numbers), numbers) * _MOST_LABELS // len(rows)
        try:
            finer = cover(kind * (label.max() + 1) + label, channel, sizes)
        except TooManyCellsError:
            continue
        better = estimate(finer, earned, linear)
        if (less := _miss(earned, better)) is not None and less < _EXPLAINS * miss:
            overstated = (promised - _gain(finer, better, chosen)) / np.abs(earned).sum()
            if overstated > MATERIAL:
                is_multiple = numbers is not None and _likeness(numbers, earned) > _MULTIPLE
                found.append((not is_multiple, Confounder(overstated, column, flag)))
    return max(found)[1] if found else None


def _likeness(numbers: Floats, earned: Floats) -> float:
    """Return the size of their correlation, or 0 if either is constant."""
    if not (np.ptp(numbers) and np.ptp(earned)):
        return 0.0
    return abs(np.corrcoef(numbers / np.ptp(numbers), earned / np.ptp(earned))[0, 1])


def _miss(earned: Floats, estimates: Estimates) -> float | None:
    """Return the held-out error, unless most rows have no like ones to be tested on."""
    held_out = estimates.held_out
    return relative_miss(earned, held_out.amount) if held_out and np.isfinite(held_out.amount).mean() > 0.5 else None


def _numbers(cells: Sequence[str], delimiter: str) -> Floats | None:
    """Return a column of many different numbers, with the median for the few cells that hold none, or else None."""
    mark = decimal_mark(cells, delimiter) or "."
    read = {cell: written_float(cell, mark) for cell in set(cells)}
    numbers = np.array([read[cell] for cell in cells], float)
    known = np.abs(numbers) <= LARGEST
    is_numeric = len(read) > _MOST_LABELS and known.mean() > 0.9
    return np.where(known, numbers, np.median(numbers[known])) if is_numeric else None


def _chosen(coverage: Coverage, estimates: Estimates) -> Longs:
    """Return each request's best channel, which is the one that it took unless another is better."""
    best, point = best_offered(coverage, estimates.amount), coverage.point[coverage.taken]
    winners, by_point = coverage.offered & (estimates.amount == best), np.zeros(point.max() + 1, np.int64)
    by_point[coverage.point[winners]] = coverage.channel[winners]
    return np.where((best > estimates.amount)[coverage.taken], by_point[point], coverage.channel[coverage.taken])


def _gain(coverage: Coverage, estimates: Estimates, chosen: Longs) -> float:
    """Return the gain of these choices. One that is not offered gains nothing."""
    channels = coverage.channel.max() + 1
    keys = (coverage.point * channels + coverage.channel)[coverage.offered]
    amounts = dict(zip(keys.tolist(), estimates.amount[coverage.offered].tolist(), strict=True))
    wanted = (coverage.point[coverage.taken] * channels + chosen).tolist()
    return sum(amounts.get(key, own) - own for key, own in zip(wanted, estimates.amount[coverage.taken], strict=True))
