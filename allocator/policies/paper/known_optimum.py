"""The paper's Algorithm A, which knows the optimum W_τ."""

import math
from collections.abc import Iterator

import numpy as np

from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Floats
from allocator.policies.paper.base import PARAMETER_COUNT, Parameters
from allocator.policies.paper.known_parameters import KnownParameters
from allocator.policies.paper.potentials import Potentials, PotentialsView
from allocator.policies.paper.sizes import declared_sizes
from allocator.policies.paper.theorems import least_epsilon


class KnownOptimum(KnownParameters, Potentials):
    """Run one stage of potentials with steps of −ln(1 − ε), toward the floors, the caps and (1 − 2ε) W_τ."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if not pool.optimum and not pool.distribution:
            self.refuse("must be told the optimum", "Set `optimum`, or `distribution` to a log, or use")

    def table(self) -> Floats:
        """Return the parameters, followed by each resource's ā if there is a distribution to take it from."""
        pool = self.pool
        if self.reads_distribution:
            expected = self.distribution()
            return np.append(self.parameters_from(expected, pool.optimum).numbers(), expected.max_use)
        sizes = declared_sizes(pool)
        epsilon = pool.epsilon or least_epsilon(pool.policy, sizes, pool.optimum)
        return Parameters(epsilon, pool.optimum or 0.0, pool.margin or math.nan, True, sizes).numbers()

    def start(self, view: PotentialsView) -> Iterator[str]:
        known, max_use, overall = Parameters.of(view.table), view.table[PARAMETER_COUNT:], view.overall[0]
        view.resources["unit"][: len(max_use)] = max_use
        overall.horizon, overall.serving, overall.max_revenue = self.horizon, 1, known.sizes.max_revenue
        overall.use_step = overall.revenue_step = -math.log1p(-known.epsilon)
        overall.target = (1 - 2 * known.epsilon) * known.optimum / self.horizon
        if not self.pool.optimum:
            yield f"`optimum` is not set: using {known.optimum:.9g}, worked out from the distribution."
        yield from self.parameter_warnings(known)
