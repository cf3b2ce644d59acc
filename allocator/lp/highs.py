"""Hand requests to HiGHS as explicit rows and columns. SciPy is imported only when that is needed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.dual import Dual
from allocator.requests.options import Options

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

STRICT_SETTINGS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9, "presolve": False}


def matrices(options: Options, unit: Floats) -> tuple[csc_array, csr_array]:
    """Return two sparse matrices with a column per option: its uses in typical amounts, and its request."""
    from scipy import sparse

    count = len(options.revenue)
    amounts = options.amount / unit[options.resource]
    uses = sparse.csc_array((amounts, options.resource, options.first_use), (len(unit), count), copy=True)
    uses.sum_duplicates()
    owners = sparse.csr_array((np.ones(count), np.arange(count), options.first_option), (options.requests, count))
    return uses, owners


def solve_core(core: Dual) -> tuple[Floats, Floats] | None:
    """Return the exact prices and fractions of a narrowed dual, or None if HiGHS fails.

    Costs are relative to the middle of the box and in units of its width, so HiGHS's tolerances shrink with the box.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    (options,) = core.blocks
    uses, owners = matrices(options, core.unit)
    middle, half = (core.lower + core.upper) / 2 * core.unit, (core.upper - core.lower) / 2 * core.unit
    width = float(half.max(initial=0.0)) or core.scale
    score = options.revenue - uses.T @ middle
    score -= owners.T @ np.maximum.reduceat(score, options.first_option[:-1])

    # Each row says use = level − shortfall + excess. The level is from floor to cap, unless the price's sign fixes it.
    least = (np.where(core.lower > 0, core.cap, core.floor) - core.settled_used) / core.unit
    most = (np.where(core.upper < 0, core.floor, core.cap) - core.settled_used) / core.unit
    worth = np.where(least < most, middle, 0.0)
    one, count = sparse.eye_array(len(half)), len(score)
    bounds = np.tile([0.0, np.inf], (count + 3 * len(half), 1))
    bounds[count : count + len(half)] = np.column_stack([least, most])
    costs = np.concatenate([-score, -worth, half, half]) / width
    if not np.isfinite(costs).all():
        return None
    rows = sparse.block_array([[uses, -one, one, -one], [owners, None, None, None]])
    sides = np.concatenate([np.zeros(len(half)), core.copies])
    for settings in (STRICT_SETTINGS, {}):
        result = linprog(costs, A_eq=rows, b_eq=sides, bounds=bounds, options=settings)
        if result.success:
            break
    else:
        return None
    shift = -width * result.eqlin.marginals[: len(half)]
    prices = np.where(np.abs(middle + shift) < 1e-12 * width, 0.0, (middle + shift) / core.unit)
    # A price at a bound of the box is set exactly to that bound.
    prices = np.where(np.abs(shift) < half * (1 - 1e-12), prices, np.where(shift > 0, core.upper, core.lower))
    fractions = np.maximum(result.x[:count], 0.0)
    return np.clip(prices, core.lower, core.upper), fractions / (owners.T @ (owners @ fractions))
