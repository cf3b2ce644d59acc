"""The base class of Algorithms P̃ and A, which know their parameters before the first request."""

from collections.abc import Iterator

from allocator.policies.paper.base import PaperPolicy, Parameters
from allocator.policies.paper.expected import ExpectedProgram
from allocator.policies.paper.theorems import fixed_point_epsilon, lift_of


class KnownParameters(PaperPolicy):
    """A policy whose table begins with its parameters, so that a restored allocator does not need the distribution."""

    def parameters_from(self, expected: ExpectedProgram, told: float | None = None) -> Parameters:
        """Work out the parameters from the distribution. `told` is the optimum, if the pool gives it."""
        pool = self.pool

        def optimum_at(lift: float) -> float:
            return told or expected.rough_optimum(lift)

        epsilon = pool.epsilon or fixed_point_epsilon(pool.policy, expected.sizes, optimum_at)
        optimum = told or expected.optimum_near(lift_of(pool.policy, epsilon))
        return Parameters(epsilon, optimum, expected.margin, expected.is_bounded, expected.sizes)

    def parameter_warnings(self, known: Parameters) -> Iterator[str]:
        yield from self.epsilon_warnings(known.epsilon)
        yield from self.guarantee_warnings(known)
        lift = lift_of(self.pool.policy, known.epsilon)
        if self.reads_distribution and known.margin < lift:
            yield f"The floors cannot be lifted by τ = {lift:.3g}: using the largest feasible lift, {known.margin:.3g}."
