"""Search the columns that no flag names for one or two that explain the gain away.

If the cheap carrier took the light parcels and no flag names the weight, held-out rows confirm that it is cheap. Only
the weight shows that it would not be so for the others.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
_MOST_TOGETHER = 2  # A weight may matter only within a zone. Each further column takes another pass over all.
_EXPLAINS = 0.8  # A column matters if it cuts the held-out error to this share. Chance alone does not cut so much.
# A tax or a surcharge follows from the price, and would explain it falsely. A column that is correlated with the price
# above the first figure is not tried beside --per, and one above the second is named only if no other is found.
_FOLLOWS, _MULTIPLE = 0.95, 0.999


class Addition(NamedTuple):
    """A column, and the flag that would allow for it."""

    column: str
    flag: str | None  # This is None for a second size, which must be cut into bands first.


class Search(NamedTuple):
    """The columns that could be tested, and the one or two that take the most from the gain, if that is material."""

    tested: list[str]
    confounders: tuple[Addition, ...] = ()
    overstated: float = 0.0  # The gain shrinks by this share of all revenue when they are allowed for.


class _Model(NamedTuple):
    """The sampled requests' kinds and sizes with some columns added, and the estimates that follow from them."""

    added: tuple[Addition, ...]
    kind: Longs
    size: Floats
    coverage: Coverage
    estimates: Estimates
    miss: float
    is_multiple: bool  # An added column is all but a multiple of the price.


def search_columns(export: Export, lines: Sequence[int], offers: Offers) -> Search:
    """Try each column alone, and then beside the one that predicts best. `lines` has each request's line."""
    sampled = next(iter(export.others.values()), {})
    rows = [row for row, line in enumerate(lines) if line in sampled]
    if not rows:
        return Search([])
    kind, channel, size, earned = offers.kind[rows], offers.channel[rows], offers.size[rows], offers.earned[rows]
    estimates = estimate(coverage := cover(kind, channel, size), earned, linear)
    if not (miss := _miss(earned, estimates)):
        return Search([])
    plain, chosen = _Model((), kind, size, coverage, estimates, miss, False), _chosen(coverage, estimates)
    promised = _gain(coverage, estimates, chosen)
    columns = {name: _read([cells[lines[row]] for row in rows], export) for name, cells in export.others.items()}
    base, tested = plain, list[str]()
    for _ in range(_MOST_TOGETHER):
        best, found = base, []
        for model in _with_each_column(base, columns, channel, earned):
            tested.append(model.added[-1].column)
            if model.miss < best.miss and not model.is_multiple:
                best = model
            if model.miss < _EXPLAINS * miss:
                overstated = (promised - _gain(model.coverage, model.estimates, chosen)) / np.abs(earned).sum()
                found += [(not model.is_multiple, overstated, model.added)] * bool(overstated > MATERIAL)
        if found:
            _, overstated, added = max(found, key=lambda each: each[:2])
            return Search(list(dict.fromkeys(tested)), added, overstated)
        if best is base:
            break
        base = best
    return Search(list(dict.fromkeys(tested)))


def _with_each_column(
    base: _Model, columns: Mapping[str, np.ndarray], channel: Longs, earned: Floats
) -> Iterator[_Model]:
    """Yield the model with each further column that varies, and that leaves enough like rows to be tested."""
    for column, values in columns.items():
        if not np.ptp(values) or any(column == each.column for each in base.added):
            continue
        is_label = values.dtype.kind == "i"
        likeness = 0.0 if is_label else _likeness(values, earned)
        flag: str | None
        if is_label:
            flag, label, size = "--like", values, base.size
        elif np.ptp(base.size) == 0 and values.min() >= 1 / LARGEST:
            flag, label, size = "--per", np.zeros_like(channel), values
        elif likeness > _FOLLOWS:
            continue
        else:
            flag, label, size = None, np.searchsorted(np.sort(values), values) * _MOST_LABELS // len(values), base.size
        kind = np.unique(base.kind * (label.max() + 1) + label, return_inverse=True)[1]
        try:
            coverage = cover(kind, channel, size)
        except TooManyCellsError:
            continue
        estimates = estimate(coverage, earned, linear)
        if (miss := _miss(earned, estimates)) is not None:
            added = *base.added, Addition(column, flag)
            yield _Model(added, kind, size, coverage, estimates, miss, likeness > _MULTIPLE)


def _read(cells: Sequence[str], export: Export) -> Floats | Longs:
    """Return a column of many different numbers as floats, and any other as the numbers of its labels."""
    numbers = _numbers(cells, export.delimiter)
    return numbered(each.casefold() for each in cells)[1] if numbers is None else numbers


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
