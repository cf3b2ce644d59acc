"""The stages of Algorithms A1 and A2, and the errors that each allows itself."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from allocator.policies.paper.sizes import Sizes

# A stage longer than this and than the warm-up is sampled. Larger deflates the revenue target less, and holds more.
MOST_SAMPLED = 500_000


@dataclass(frozen=True)
class Schedule:
    """Stage 0 is the warm-up, so stage r + 1 here is the paper's stage r."""

    horizon: int
    resources: int
    epsilon: float
    estimates_margin: bool = False

    @cached_property
    def lengths(self) -> list[int]:
        """A warm-up of εT requests, then stages that double from εT; the last ends at T."""
        lengths = [max(math.ceil(self.epsilon * self.horizon - 1e-9), 1)]
        while (done := sum(lengths)) < self.horizon:
            lengths.append(min(done, self.horizon - done))
        return lengths

    @property
    def delta(self) -> float:
        """δ, the chance of failure allowed to each step of the proof."""
        return self.epsilon / (3 * math.ceil(-math.log2(self.epsilon)) + 2 * self.estimates_margin)

    def sampled(self, stage: int) -> int:
        return min(self.lengths[stage], max(self.lengths[0], MOST_SAMPLED))

    def error(self, gamma: float, requests: int) -> float:
        """ε_x over so many requests, from γ1. From w̄/Z it is ε_y."""
        return math.sqrt(4 * self.horizon * gamma * math.log((2 * self.resources + 1) / self.delta) / requests)

    def overrun(self, gamma: float) -> float:
        """Σ ε_x t_r / T: how far the stages may overrun together. The idle warm-up must make up for it."""
        return sum(self.error(gamma, length) * length for length in self.lengths[1:]) / self.horizon


def margin_error(sizes: Sizes, requests: int, delta: float) -> float:
    """Feas_Estimator's ε_x over so many requests, from γ2."""
    return math.sqrt(4 * sizes.horizon * sizes.gamma() * math.log(max(sizes.resources, 1) / delta) / requests)
