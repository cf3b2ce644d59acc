"""Whether floors and caps can all be kept, by what margin, and the proof when they cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.candidates import ROUNDING, allowance, candidates
from allocator.lp.curvature import dot
from allocator.lp.dual import Dual, dual_of
from allocator.lp.program import Program
from allocator.requests.options import Options

# A proof is taken once it shows this share of the least violation. Higher makes each dearer, and a margin need fewer.
PROOF_STRENGTH = 0.9
# The margin is proved to within this share of its size, or of a typical amount's worth of lift.
MARGIN_TOLERANCE = 1e-8


class Conflict(NamedTuple):
    """Weights, signed as prices are, by which floors and caps ask `lacking` more than any assignment gives."""

    weights: Floats
    lacking: float


@dataclass(frozen=True, eq=False)
class Margin:
    """ξ, and the floors and caps that hold it down: raising floor k by 1 takes floor_weights[k] from ξ's upper bound.

    Σ floor_weights × lift is 1. Where no ξ will do it is -inf, and the weights, of any scale, name the conflict.
    """

    value: float
    floor_weights: Floats
    cap_weights: Floats


class _Unpaid(Sequence[Options]):
    """The same blocks, with no revenue."""

    def __init__(self, blocks: Sequence[Options]) -> None:
        self.blocks = blocks

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: Any) -> Any:
        block = self.blocks[index]
        return block._replace(revenue=np.zeros(len(block.revenue)))


def violation(dual: Dual, used: Floats) -> Floats:
    """How far each use is above its cap (positive) or below its floor (negative), where that is more than rounding."""
    over = np.where(dual.upper > 0, np.maximum(used - dual.cap, 0.0), 0.0)
    signed = over - np.where(dual.lower < 0, np.maximum(dual.floor - used, 0.0), 0.0)
    return np.where(np.abs(signed) > allowance(dual), signed, 0.0)


def find_conflict(dual: Dual) -> Conflict | None:
    """Minimise the violation of the limits whose prices are unbounded. None if it vanishes."""
    blocks: Sequence[Options] = _Unpaid(dual.blocks)
    unpaid = replace(
        dual,
        blocks=list(blocks) if len(blocks) == 1 else blocks,
        lower=np.where(np.isinf(dual.lower), -1 / dual.unit, 0.0),
        upper=np.where(np.isinf(dual.upper), 1 / dual.unit, 0.0),
        scale=1.0,
        price_limit=1 / dual.unit,
    )
    for candidate in candidates(unpaid, np.inf):
        broken = dot(np.abs(violation(unpaid, candidate.used)), 1 / dual.unit)
        if broken == 0:
            return None
        proved = -candidate.bound > dot(np.abs(candidate.prices), allowance(dual)) / 2
        if proved and -candidate.bound >= PROOF_STRENGTH * broken:
            break
    return Conflict(candidate.prices, -candidate.bound) if proved else None


def feasibility_margin(program: Program, lift: Floats, slack: float = 0.0) -> float:
    """The largest ξ with floor + ξ·lift ≤ use ≤ cap: inf if nothing is lifted, -inf if no ξ will do."""
    return explain_margin(program, lift, slack).value


def explain_margin(program: Program, lift: Floats, slack: float = 0.0) -> Margin:
    """The margin with its dual weights. Every floor counts as hard.

    Dinkelbach's method: each conflict's weights give a lower ceiling on ξ, until the floors can be met under it.
    That is slow to show right at a ceiling that many floors share, so the answer may stay `slack` of its size below.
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
        floor = np.clip(program.floor + trial * lift, 0.0, program.cap)
        cap = np.where(np.isfinite(program.cap), program.cap, floor)
        conflict = find_conflict(replace(dual, floor=floor, cap=cap, lower=np.where(floor > 0, -np.inf, 0.0)))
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
