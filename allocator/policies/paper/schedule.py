"""The stage lengths of Algorithms A1 and A2, and the sampling errors that they allow for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from allocator.policies.paper.sizes import ProblemSize

# A stage longer than both this and the warm-up is sampled. More deflates the revenue target less, but takes memory.
MOST_SAMPLED = 500_000


@dataclass(frozen=True)
class DoublingSchedule:
    """The stages of one horizon. Stage 0 is the warm-up, so stage r + 1 here is the paper's stage r."""

    horizon: int
    resources: int
    epsilon: float
    estimates_margin: bool = False

    @cached_property
    def lengths(self) -> list[int]:
        """Return the lengths: a warm-up of εT requests, then stages that double from εT, the last ending at T."""
        lengths = [max(math.ceil(self.epsilon * self.horizon - 1e-9), 1)]
        while (done := sum(lengths)) < self.horizon:
            lengths.append(min(done, self.horizon - done))
        return lengths

    @property
    def delta(self) -> float:
        """Return δ, the probability of failure that each step of the proof is allowed."""
        return self.epsilon / (3 * math.ceil(-math.log2(self.epsilon)) + 2 * self.estimates_margin)

    def sampled(self, stage: int) -> int:
        """Return the size of a stage's sample."""
        return min(self.lengths[stage], max(self.lengths[0], MOST_SAMPLED))

    def error(self, gamma: float, requests: int) -> float:
        """Return the sampling error over this many requests: ε_x if `gamma` is γ1, and ε_y if it is w̄/Z."""
        return math.sqrt(4 * self.horizon * gamma * math.log((2 * self.resources + 1) / self.delta) / requests)

    def overrun(self, gamma: float) -> float:
        """Return Σ ε_x t_r / T, the share by which all stages may overrun. The idle warm-up must make up for it."""
        return sum(self.error(gamma, length) * length for length in self.lengths[1:]) / self.horizon


def margin_error(sizes: ProblemSize, requests: int, delta: float) -> float:
    """Return Feas_Estimator's ε_x over this many requests, which depends on γ2."""
    return math.sqrt(4 * sizes.horizon * sizes.gamma() * math.log(max(sizes.resources, 1) / delta) / requests)
