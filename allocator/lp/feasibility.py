"""Find whether all floors and caps can be kept and by what margin, with a certificate when they cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.candidates import ROUNDING, allowance, candidates
from allocator.lp.curvature import dot
from allocator.lp.dual import Dual, dual_of, finite_limits
from allocator.lp.program import Program
from allocator.requests.options import Options

# A certificate is accepted once it shows this share of the least violation. Higher costs more each, but needs fewer.
PROOF_STRENGTH = 0.9
# The margin is proved to within this share of its size, or of a typical amount's worth of lift.
MARGIN_TOLERANCE = 1e-8


class Conflict(NamedTuple):
    """A Farkas certificate of infeasibility.

    Under these weights, which are signed as prices are, the floors and caps ask `lacking` more than any assignment
    gives.
    """

    weights: Floats
    lacking: float


@dataclass(frozen=True, eq=False)
class Margin:
    """The feasibility margin ξ, with the dual weights of the floors and caps that limit it.

    Raising floor k by 1 lowers the upper bound on ξ by floor_weights[k], and Σ floor_weights × lift is 1. If no ξ is
    feasible the value is -inf, and the weights, at an arbitrary scale, identify the conflict.
    """

    value: float
    floor_weights: Floats
    cap_weights: Floats


class _WithoutRevenue(Sequence[Options]):
    """A lazy view of some blocks with every revenue set to 0."""

    def __init__(self, blocks: Sequence[Options]) -> None:
        self.blocks = blocks

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: int) -> Options:  # type: ignore[override]  # The solver never takes a slice.
        block = self.blocks[index]
        return block._replace(revenue=np.zeros(len(block.revenue)))


def violation(dual: Dual, used: Floats) -> Floats:
    """Return how far each use is above its cap (positive) or below its floor (negative), ignoring rounding."""
    over = np.where(dual.upper > 0, np.maximum(used - dual.cap, 0.0), 0.0)
    signed = over - np.where(dual.lower < 0, np.maximum(dual.floor - used, 0.0), 0.0)
    return np.where(np.abs(signed) > allowance(dual), signed, 0.0)


def find_conflict(dual: Dual) -> Conflict | None:
    """Minimise the violation of the hard floors and the caps. Return a certificate, or None if all can be kept."""
    blocks: Sequence[Options] = _WithoutRevenue(dual.blocks)
    without_revenue = replace(
        dual,
        blocks=list(blocks) if len(blocks) == 1 else blocks,
        lower=np.where(np.isinf(dual.lower), -1 / dual.unit, 0.0),
        upper=np.where(np.isinf(dual.upper), 1 / dual.unit, 0.0),
        scale=1.0,
        price_limit=1 / dual.unit,
    )
    for candidate in candidates(without_revenue, np.inf):
        broken = dot(np.abs(violation(without_revenue, candidate.used)), 1 / dual.unit)
        if broken == 0:
            return None
        proved = -candidate.bound > dot(np.abs(candidate.prices), allowance(dual)) / 2
        if proved and -candidate.bound >= PROOF_STRENGTH * broken:
            break
    return Conflict(candidate.prices, -candidate.bound) if proved else None


def feasibility_margin(program: Program, lift: Floats, slack: float = 0.0) -> float:
    """Return the largest ξ with floor + ξ·lift ≤ use ≤ cap: inf if nothing is lifted, and -inf if none is feasible."""
    return explain_margin(program, lift, slack).value


def explain_margin(program: Program, lift: Floats, slack: float = 0.0) -> Margin:
    """Return the margin with its dual weights, treating every floor as hard.

    This is Dinkelbach's method: each conflict lowers an upper bound on ξ, until the floors can be met at that bound.
    Showing that is slow where many floors are tight together, so the result may be too low by the share `slack`.
    """
    dual = dual_of(replace(program, penalty=None))
    resources, lifted = len(lift), np.flatnonzero(lift > 0)
    crossed = (program.floor > program.cap) & (lift <= 0)
    if crossed.any():
        return Margin(-np.inf, crossed.astype(np.float64), crossed.astype(np.float64))
    if not len(lifted):
        conflict = find_conflict(dual)
        if conflict is None:
            return Margin(np.inf, np.zeros(resources), np.zeros(resources))
        return _weighted(-np.inf, conflict.weights, dual)

    ceilings = (np.minimum(program.cap, dual.supply) - program.floor)[lifted] / lift[lifted]
    tightest = lifted[np.argmin(ceilings)]
    alone = (np.arange(resources) == tightest) / lift[tightest]
    margin = Margin(float(ceilings.min()), alone, alone * (program.cap <= dual.supply))
    grain = float((dual.unit[lifted] / lift[lifted]).min())
    while True:
        trial = margin.value - MARGIN_TOLERANCE * max(abs(margin.value), min(grain, 1.0))
        floor, cap, floored = finite_limits(program.floor + trial * lift, program.cap, dual.signed)
        conflict = find_conflict(replace(dual, floor=floor, cap=cap, lower=np.where(floored, -np.inf, 0.0)))
        if conflict is None:
            return margin
        pull = dot(np.maximum(-conflict.weights, 0.0), lift.astype(np.float64))
        if pull == 0:
            return _weighted(-np.inf, conflict.weights, dual)
        ceiling = trial - conflict.lacking / pull
        margin = _weighted(ceiling - slack * max(abs(ceiling), min(grain, 1.0)), conflict.weights / pull, dual)


def _weighted(value: float, weights: Floats, dual: Dual) -> Margin:
    sizes = np.abs(weights) * dual.unit
    weights = np.where(sizes > ROUNDING * sizes.max(), weights, 0.0)
    return Margin(value, np.maximum(-weights, 0.0), np.maximum(weights, 0.0))
