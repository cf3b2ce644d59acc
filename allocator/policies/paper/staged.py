"""The paper's Algorithms A1 and A2, which learn the optimum stage by stage."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from allocator.contracts.pool import Pool
from allocator.contracts.terms import caps_over, floors_over
from allocator.kernels.compilation import Floats
from allocator.kernels.structured_arrays import field_names
from allocator.lp.outliers import without_outliers
from allocator.policies.paper.base import PaperPolicy, Parameters
from allocator.policies.paper.estimators import feasibility_of
from allocator.policies.paper.expected import ExpectedProgram
from allocator.policies.paper.potentials import Potentials, PotentialsOverall, PotentialsResource
from allocator.policies.paper.schedule import DoublingSchedule
from allocator.policies.paper.sizes import declared_sizes, sizes_of
from allocator.policies.paper.theorems import least_epsilon, lift_of
from allocator.policies.view import View
from allocator.sequencing.stages import MOST_SAMPLE_BYTES, Sample, Stage
from allocator.state.packing import require

MOST_LAG = 2000  # A longer lag hides a slower LP, but relies for more requests on the last stage's revenue.


class StagedOverall(PotentialsOverall):
    """The staged policies also keep their place in the schedule, and what the warm-up told them."""

    stage: float  # This is the index of the current stage.
    gamma: float  # This is γ1.
    margin: float  # This is ξ*, or its estimate.


StagedView = View[PotentialsResource, StagedOverall]


class StagedAuto(PaperPolicy, Potentials):
    """Algorithm A2: after a warm-up, each stage restarts its potentials toward a deflated estimate Z of W_ε.

    Stage 0 is the warm-up, so stage r + 1 here is the paper's stage r. The warm-up also gives γ1 and Feas_Estimator's
    ξ̂.
    """

    overall_fields = field_names(StagedOverall)
    estimates_margin = True

    @cached_property
    def schedule(self) -> DoublingSchedule:
        pool = self.pool
        epsilon = pool.epsilon or least_epsilon(pool.policy, declared_sizes(pool), pool.optimum)
        return DoublingSchedule(self.horizon, len(pool.resources), epsilon, self.estimates_margin)

    @property
    def reads_distribution(self) -> bool:
        return False

    def start(self, view: StagedView) -> Iterator[str]:
        overall = view.overall[0]
        overall.horizon, overall.max_revenue = self.horizon, self.pool.max_revenue or 0.0
        overall.use_step = overall.revenue_step = self.schedule.epsilon  # Scores need steps before the first estimate.
        return self.epsilon_warnings(self.schedule.epsilon)

    def check_state(self, view: StagedView) -> None:
        overall = view.overall[0]
        require(0 <= overall.gamma < 1e150 and 0 <= overall.max_revenue < 1e150, "estimates")
        require(0 <= overall.stage < len(self.schedule.lengths), "stage")

    def stage(self, index: int, start: int) -> Stage | None:
        """Return the next stage. The warm-up's estimate has no lag, since no revenue can stand in for it yet."""
        lengths = self.schedule.lengths
        if index >= len(lengths) - 1:
            return None
        lag = min(lengths[index + 1] // 10, MOST_LAG) if index else 0
        return Stage(start + lengths[index], self.schedule.sampled(index), lag)

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        pool, epsilon, scale = self.pool, self.schedule.epsilon, sample.horizon / sample.options.requests
        max_use = np.zeros(len(sample.floor))
        max_use[: len(pool.resources)] = [resource.max_use or 0.0 for resource in pool.resources.values()]
        options = without_outliers(sample.options, max_use, pool.max_revenue or 0.0)
        expected = ExpectedProgram.of(pool, options, sample.horizon, sample.floor * scale, sample.cap * scale)
        estimate = {"optimum": expected.optimum_near(epsilon), "lift": expected.feasible_lift(epsilon)}
        estimate["requests"] = sample.options.requests
        if sample.stage:
            return {name: np.array([value]) for name, value in estimate.items()}
        optimum = pool.optimum or expected.optimum_near(lift_of(pool.policy, epsilon))
        estimate["cautious_margin"] = feasibility_of(expected, self.schedule.delta).margin
        bounded = replace(expected, options=sample.options).is_bounded
        known = Parameters(epsilon, optimum, expected.margin, bounded, expected.sizes)
        return {name: np.array([value]) for name, value in estimate.items()} | {"knowledge": known.numbers()}

    def end_stage(self, view: StagedView, index: int) -> None:
        """Restart the potentials. Until the estimate arrives, the stage's revenue stands in for it (Remark 3)."""
        overall, totals = view.overall[0], view.totals[0]
        so_far, length = overall.earned + (totals.revenue - overall.booked), self.schedule.lengths[index]
        earned = float(so_far - overall.earned_before)
        overall.stage, overall.seen_before = index + 1, totals.seen
        overall.earned_before, view.resources["used_before"] = so_far, view.accounts["used"]
        if overall.serving:
            self._set_targets(view, earned * self.horizon / length, length)
        else:
            self._prepare_for_no_estimate(view)

    def adopt(self, view: StagedView, index: int, estimate: dict[str, Floats]) -> list[str]:
        warnings: list[str] = []
        overall, epsilon, lift = view.overall[0], self.schedule.epsilon, float(estimate["lift"][0])
        if index == 0:
            known = Parameters.of(estimate["knowledge"])
            overall.serving, overall.gamma = 1, min(known.sizes.gamma(known.optimum, epsilon), 1.0)
            warnings += self._take_margin(view, known, float(estimate["cautious_margin"][0]))
        if lift < epsilon:
            warnings.append(
                f"The paper's guarantee does not hold: a stage's sample cannot meet the floors lifted by "
                f"ε = {epsilon:g}. Such a stage uses the largest feasible lift."
            )
        overall.lift = max(lift, 0.0)
        planned = self.schedule.sampled(index)
        sampled = int(estimate.get("requests", [planned])[0])  # An estimate stored in format 2 does not say.
        if sampled < planned:
            warnings.append(
                f"The paper's guarantee does not hold as stated: a stage's sample was thinned to fit in "
                f"{MOST_SAMPLE_BYTES >> 20} MiB. The revenue target allows for the larger sampling error."
            )
        self._set_targets(view, float(estimate["optimum"][0]), max(sampled, 1))
        return warnings

    def _prepare_for_no_estimate(self, view: StagedView) -> None:
        """Set parameters from the contracts and the offers so far. They serve only if the warm-up's estimate fails."""
        overall, seen, horizon = view.overall[0], int(view.totals[0].seen), self.horizon
        floor, cap = floors_over(view.accounts, horizon), caps_over(view.accounts, horizon)
        sizes = sizes_of(horizon, floor, cap, view.resources["unit"], float(overall.max_revenue))
        optimum = self.pool.optimum or float(overall.offered) * horizon / seen
        overall.gamma, overall.margin = min(sizes.gamma(optimum, self.schedule.epsilon), 1.0), self.pool.margin or 0.0
        overall.serves_from = overall.serves_from or seen + (self.pool.estimate_lag or 0)
        self._set_targets(view, optimum, seen)

    def _take_margin(self, view: StagedView, known: Parameters, cautious: float) -> Iterator[str]:
        """Choose the margin from the warm-up's estimates, and yield warnings that say which was chosen."""
        if cautious > known.epsilon:
            view.overall[0].margin = cautious
            yield f"Using a margin of {cautious:.3g}, estimated from the warm-up."
        else:
            view.overall[0].margin = known.margin
            yield (
                f"The paper's guarantee does not hold: the estimated margin, {cautious:.3g}, is not above "
                f"ε = {known.epsilon:g}. Using the warm-up's own margin, {known.margin:.3g}."
            )
        yield from self.guarantee_warnings(known)

    def _set_targets(self, view: StagedView, optimum: float, sampled: int) -> None:
        """Set the current stage's ε_x, Z and ε_y from an estimate of W_ε that rests on `sampled` requests."""
        overall, schedule = view.overall[0], self.schedule
        gamma, max_revenue = float(overall.gamma), float(overall.max_revenue) or 1.0
        length, spare_margin = schedule.lengths[int(overall.stage)], float(overall.margin) - schedule.epsilon
        deflation = 1 + (2 + (1 / spare_margin if spare_margin > 0 else 0.0)) * schedule.error(gamma, sampled)
        target = max(optimum / deflation, max_revenue)
        slack, shortfall = schedule.error(gamma, length), schedule.error(max_revenue / target, length)
        overall.slack, overall.use_step = slack, math.log1p(slack)
        overall.target, overall.revenue_step = (1 - shortfall) * target / self.horizon, math.log1p(shortfall)


class Staged(StagedAuto):
    """Algorithm A1, which is A2 with ξ* given or worked out from the distribution."""

    estimates_margin = False

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if not pool.margin and not pool.distribution:
            self.refuse("must be told the margin", 'Set `margin` or `distribution`, or use "staged-auto" or')

    @property
    def reads_distribution(self) -> bool:
        return not self.pool.margin

    def table(self) -> Floats:
        return np.array([self.pool.margin or self.distribution().margin])

    def check_state(self, view: StagedView) -> None:
        super().check_state(view)
        require(len(view.table) == 1 and not np.isnan(view.table[0]), "table")

    def start(self, view: StagedView) -> Iterator[str]:
        yield from super().start(view)
        if self.reads_distribution:
            yield f"`margin` is not set: using {view.table[0]:.3g}, worked out from the distribution."

    def _take_margin(self, view: StagedView, known: Parameters, cautious: float) -> Iterator[str]:
        view.overall[0].margin = margin = float(view.table[0])
        return self.guarantee_warnings(known._replace(margin=margin))
