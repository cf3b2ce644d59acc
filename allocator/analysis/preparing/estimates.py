"""Estimate an amount for every cell, by the shape and the shrinkage that best predict held-out rows.

The channel that a request took gets an estimate too. With its own outcome, a policy would be shown the future. And the
best of several noisy estimates is too good (the winner's curse), so each is shrunk towards the other channels' by
Bühlmann's credibility, rows / (rows + k).
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from allocator.analysis.preparing.coverage import Coverage
from allocator.analysis.preparing.curves import SHAPES, Fit, Shape, fit, flat
from allocator.kernels.compilation import Flags, Floats, Longs

FOLDS = 5
MIN_TESTED = 30  # Fewer held-out rows can neither choose a model nor measure its error.
_SHRINKAGES = (0, *(3.0**power for power in range(-3, 11)))
# Channels differ if that is so many standard errors from chance. The folds share rows, so 2 would be too few.
_SIGNIFICANT = 3.0


class HeldOut(NamedTuple):
    """What the rows of the other folds predict for each request."""

    amount: Floats  # This is for the channel that it took, and NaN if they do not cover that.
    took_best: Flags  # That channel has the highest estimate among its options.


class Estimates(NamedTuple):
    """An amount for each cell, and its test, which is None if too few rows can be held out."""

    amount: Floats
    held_out: HeldOut | None
    by_chance: bool = False  # The channels differ no more than chance explains, so they share one estimate.


def estimate(coverage: Coverage, amounts: Floats, untested: Shape) -> Estimates:
    """Estimate from each request's amount. `untested` is the shape for an export that is too small to choose one."""
    unit = np.abs(amounts).max() or 1.0  # This keeps the squares of very large amounts finite.
    amounts, taken, folds = amounts / unit, coverage.taken, _folds(coverage)
    shape, fits = _best_shape(coverage, amounts, folds)
    if not fits:
        return Estimates(_balanced(fit(untested, coverage, taken, amounts).amount, taken, amounts) * unit, None)

    def predicted(k: float) -> Floats:
        return _of_each_request([_shrunk(each, coverage, k) for each in fits], taken, folds)

    k = min(_SHRINKAGES, key=lambda k: np.nansum((predicted(k) - amounts) ** 2))
    by_chance = _is_chance(coverage.point[taken], amounts, predicted(k), predicted(inf))
    k = inf if by_chance else k
    best = _of_each_request([_is_best(each, coverage, k) for each in fits], taken, folds) > 0
    final = _shrunk(fit(shape, coverage, taken, amounts), coverage, k)
    return Estimates(_balanced(final, taken, amounts) * unit, HeldOut(predicted(k) * unit, best), by_chance)


def best_offered(coverage: Coverage, amount: Floats) -> Floats:
    """Return the highest amount that is offered at each cell's point, or minus infinity if none is."""
    best = np.full(coverage.point.max() + 1, -inf)
    np.fmax.at(best, coverage.point[coverage.offered], amount[coverage.offered])
    return best[coverage.point]


def _folds(coverage: Coverage) -> Longs:
    """Deal each curve's rows to the folds by size. Ties are shuffled, since an export may be sorted by price."""
    shuffled = np.random.default_rng(0).permutation(len(coverage.taken))
    return np.argsort(np.lexsort((shuffled, coverage.taken))) % FOLDS


def _best_shape(coverage: Coverage, amounts: Floats, folds: Longs) -> tuple[Shape, list[Fit]]:
    """Return the shape with the least held-out error, and its fit without each fold, or no fits if rows are too few."""
    best: tuple[Shape, list[Fit]] = flat, []
    least, taken = inf, coverage.taken
    shapes = SHAPES if np.ptp(coverage.size) else (flat,)
    for shape in shapes if len(taken) >= MIN_TESTED else ():
        fits = [fit(shape, coverage, taken[folds != fold], amounts[folds != fold]) for fold in range(FOLDS)]
        misses = _of_each_request([each.amount for each in fits], taken, folds) - amounts
        if np.isfinite(misses).sum() >= MIN_TESTED and (error := np.nansum(misses**2)) < least:
            best, least = (shape, fits), error
    return best


def _of_each_request(by_fold: list[Floats], taken: Longs, folds: Longs) -> Floats:
    return np.choose(folds, [cells[taken] for cells in by_fold])


def _shrunk(own: Fit, coverage: Coverage, k: float) -> Floats:
    """Move each estimate towards the credibility-weighted mean of the channels at its point."""
    if k == 0:
        return own.amount
    credibility = own.rows / (own.rows + k)
    weight = (own.rows if k == inf else credibility) * coverage.offered
    totals = np.bincount(coverage.point, weight)[coverage.point]
    sums = np.bincount(coverage.point, weight * np.nan_to_num(own.amount))[coverage.point]
    mean = np.divide(sums, totals, out=own.amount.copy(), where=totals > 0)
    return mean + credibility * (own.amount - mean)


def _is_best(own: Fit, coverage: Coverage, k: float) -> Floats:
    """Return 1 for the cell that a policy would choose at each point. Where all are priced alike, luck chooses."""
    amount = own.amount if k == inf else _shrunk(own, coverage, k)
    tied = np.flatnonzero((amount >= best_offered(coverage, amount)) & coverage.offered)
    best = np.where(coverage.offered, 0.0, amount > best_offered(coverage, amount))
    best[tied[np.unique(coverage.point[tied], return_index=True)[1]]] = 1
    return best


def _is_chance(point: Longs, amounts: Floats, by_channel: Floats, pooled: Floats) -> bool:
    """Tell whether held-out amounts fail to depart from the pooled estimate in the way that their channels predict."""
    difference, residual = np.nan_to_num(by_channel - pooled).round(9), np.nan_to_num(amounts - by_channel)
    # If channels do not differ, nor does their noise. A rare outcome's is measured better on all like requests.
    variance = (np.bincount(point, residual**2) / np.bincount(point))[point]
    return bool((difference * (difference + residual)).sum() < _SIGNIFICANT * np.sqrt((difference**2 * variance).sum()))


def _balanced(amount: Floats, taken: Longs, amounts: Floats) -> Floats:
    """Scale the estimates so that the past choices add up to the past total, within the amounts that were seen."""
    low, high = amounts.min(), amounts.max()
    amount = amount.clip(low, high)
    excess = (amount[taken].sum() - amounts.sum()) / (np.abs(amount[taken]).sum() or 1)
    return (amount - excess * np.abs(amount)).clip(low, high)
