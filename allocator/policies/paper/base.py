"""What the paper's four policies share: the pools that they refuse, and what they tell the user."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from allocator.contracts.pool import Pool, require_horizon
from allocator.errors import InputError
from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.policies.paper.assumptions import UNBOUNDED, broken_premise, no_guarantee
from allocator.policies.paper.expected import Expected
from allocator.policies.paper.sizes import Sizes
from allocator.policies.paper.theorems import promise
from allocator.policies.view import View


class Knowledge(NamedTuple):
    """What a policy is told, or has worked out from some requests. It is stored as numbers in this order."""

    epsilon: float
    optimum: float  # the W that stands in γ
    margin: float  # ξ*, or NaN if it is not known
    bounded: float  # 1 if the requests kept to Assumption 2
    sizes: Sizes

    def numbers(self) -> Floats:
        return np.array([*self[:-1], *self.sizes], np.float64)

    @classmethod
    def of(cls, numbers: Floats) -> Knowledge:
        epsilon, optimum, margin, bounded, horizon, resources, *rest = numbers[:KNOWLEDGE].tolist()
        return cls(epsilon, optimum, margin, bounded, Sizes(horizon, int(resources), *rest))


KNOWLEDGE = len(Knowledge._fields) - 1 + len(Sizes._fields)  # how many numbers that is


class PaperPolicy(Policy):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if premise := broken_premise(pool):
            self.refuse(f"has no place for {premise}")
        require_horizon(pool)
        self.horizon = pool.requests or 0

    def refuse(self, cause: str, remedy: str = "Use") -> NoReturn:
        raise InputError(
            f'pools.{self.pool.name}: the policy "{self.pool.policy}" {cause}. {remedy} the default policy, "adaptive".'
        )

    def check(self) -> None:
        if self.reads_distribution:
            self.distribution()

    @property
    def reads_distribution(self) -> bool:
        return self.pool.distribution is not None

    def distribution(self) -> Expected:
        try:
            expected = Expected.read(self.pool, self.pool.distribution or "")
        except InputError as error:
            self.refuse(f"cannot read its `distribution`: {str(error).rstrip('.')}", "Or use")
        if expected.options.revenue.min(initial=0.0) < 0:
            self.refuse("has no place for the negative revenue in its `distribution`")
        return expected

    def warm_start(self, view: View, prices: Floats) -> None:
        """The paper's algorithms take no prices to begin with."""

    def on_epsilon(self, epsilon: float) -> Iterator[str]:
        if not self.pool.epsilon:
            yield f"`epsilon` is not set: using {epsilon:g}, worked out from γ."

    def on_guarantee(self, known: Knowledge) -> Iterator[str]:
        margin = None if math.isnan(known.margin) else known.margin
        found = promise(self.pool.policy, known.sizes, known.epsilon, known.optimum, margin)
        if not known.bounded:
            yield no_guarantee(UNBOUNDED)
        elif not found.holds:
            yield found.summary
