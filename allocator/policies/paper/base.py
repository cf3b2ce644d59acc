"""The base class of the paper's four policies, which refuses unsuitable pools and words their warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from allocator.contracts.pool import Pool, require_horizon
from allocator.errors import InputError
from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.policies.paper.assumptions import UNBOUNDED, broken_assumption, no_guarantee
from allocator.policies.paper.expected import ExpectedProgram
from allocator.policies.paper.sizes import ProblemSize
from allocator.policies.paper.theorems import promise
from allocator.policies.view import View


class Parameters(NamedTuple):
    """The parameters that a policy was given, or has estimated from requests. They are stored in this order."""

    epsilon: float
    optimum: float  # This is the optimum W that appears in γ.
    margin: float  # This is ξ*, or NaN if it is not known.
    bounded: float  # This is 1 if the requests satisfy Assumption 2.
    sizes: ProblemSize

    def numbers(self) -> Floats:
        """Flatten the parameters into an array, which `of` reads back."""
        return np.array([*self[:-1], *self.sizes], np.float64)

    @classmethod
    def of(cls, numbers: Floats) -> Parameters:
        epsilon, optimum, margin, bounded, horizon, resources, *rest = numbers[:PARAMETER_COUNT].tolist()
        return cls(epsilon, optimum, margin, bounded, ProblemSize(horizon, int(resources), *rest))


PARAMETER_COUNT = len(Parameters._fields) - 1 + len(ProblemSize._fields)


class PaperPolicy(Policy):
    """A policy that serves only pools which satisfy the paper's assumptions."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if assumption := broken_assumption(pool):
            self.refuse(f"has no place for {assumption}")
        require_horizon(pool)
        self.horizon = pool.requests or 0

    def refuse(self, cause: str, remedy: str = "Use") -> NoReturn:
        """Raise an InputError that says why this policy cannot serve the pool."""
        raise InputError(
            f'pools.{self.pool.name}: the policy "{self.pool.policy}" {cause}. {remedy} the default policy, "adaptive".'
        )

    def check(self) -> None:
        if self.reads_distribution:
            self.distribution()

    @property
    def reads_distribution(self) -> bool:
        return self.pool.distribution is not None

    def distribution(self) -> ExpectedProgram:
        """Read the log that the pool names as its `distribution`."""
        try:
            expected = ExpectedProgram.read(self.pool, self.pool.distribution or "")
        except InputError as error:
            self.refuse(f"cannot read its `distribution`: {str(error).rstrip('.')}", "Or use")
        if expected.options.revenue.min(initial=0.0) < 0:
            self.refuse("has no place for the negative revenue in its `distribution`")
        return expected

    def warm_start(self, view: View, prices: Floats) -> None:
        """Ignore the earlier prices, since the paper's algorithms have no initial prices."""

    def epsilon_warnings(self, epsilon: float) -> Iterator[str]:
        if not self.pool.epsilon:
            yield f"`epsilon` is not set: using {epsilon:g}, worked out from γ."

    def guarantee_warnings(self, known: Parameters) -> Iterator[str]:
        margin = None if math.isnan(known.margin) else known.margin
        found = promise(self.pool.policy, known.sizes, known.epsilon, known.optimum, margin)
        if not known.bounded:
            yield no_guarantee(UNBOUNDED)
        elif not found.holds:
            yield found.summary
