"""What Algorithms P̃ and A know before the first request."""

from collections.abc import Iterator

from allocator.policies.paper.base import Knowledge, PaperPolicy
from allocator.policies.paper.expected import Expected
from allocator.policies.paper.theorems import lift_of, settled_epsilon


class KnownParameters(PaperPolicy):
    """Its table begins with its Knowledge, so that a restored allocator needs the distribution no more."""

    def knowledge_from(self, expected: Expected, told: float | None = None) -> Knowledge:
        pool = self.pool

        def optimum_at(lift: float) -> float:
            return told or expected.rough_optimum(lift)

        epsilon = pool.epsilon or settled_epsilon(pool.policy, expected.sizes, optimum_at)
        optimum = told or expected.optimum_near(lift_of(pool.policy, epsilon))
        return Knowledge(epsilon, optimum, expected.margin, expected.is_bounded, expected.sizes)

    def on_knowledge(self, known: Knowledge) -> Iterator[str]:
        yield from self.on_epsilon(known.epsilon)
        yield from self.on_guarantee(known)
        lift = lift_of(self.pool.policy, known.epsilon)
        if self.reads_distribution and known.margin < lift:
            yield f"The floors cannot be lifted by τ = {lift:.3g}: using the largest feasible lift, {known.margin:.3g}."
