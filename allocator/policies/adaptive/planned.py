"""The default policy in a horizon in time, where it plans on a forecast of the traffic and steers along the plan."""

import numpy as np

from allocator.forecast.weekly_sample import TimedRequests, as_floats, uniform
from allocator.kernels.compilation import Floats, unsigned
from allocator.kernels.structured_arrays import field_names
from allocator.policies.adaptive.planning.plan_fields import PlannedOverall, PlannedResource, PlannedView
from allocator.policies.adaptive.planning.tracking import draw_option, plain_score, price_resource
from allocator.policies.interface import Policy
from allocator.requests.options import Options, uses_of
from allocator.sequencing.history import check_history
from allocator.sequencing.stages import Sample
from allocator.state.packing import require


class Planned(Policy):
    """Score an option as revenue − Σ price × use, with the prices of a plan. The decider keeps the `Planner`."""

    resource_fields = field_names(PlannedResource)
    overall_fields = field_names(PlannedOverall)

    def check(self) -> None:
        check_history(self.pool)

    def start(self, view: PlannedView) -> tuple[str, ...]:
        if not view.overall[0].age:
            view.overall[0].phase = uniform(np.zeros(1, np.int64), self.pool.seed)[0]
        return ()

    def check_state(self, view: PlannedView) -> None:
        require(0 <= view.overall[0].phase < 1 and np.isfinite(view.overall.tolist()).all(), "plan")

    def warm_start(self, view: PlannedView, prices: Floats) -> None:
        view.resources["price"] = view.plan["price"][: len(prices)] = np.nan_to_num(prices)

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        """Hand the sample on to the planner, which alone knows what is left of the contracts."""
        return as_floats(TimedRequests(sample.options, sample.hours, sample.attributes, sample.brought))

    @staticmethod
    def begin(view: PlannedView, options: Options, request: int) -> float:
        """Price each resource that the request offers, and draw among the options that then nearly tie."""
        overall, (first, last) = view.overall[0], (options.first_option[request], options.first_option[request + 1])
        for option in range(first, last):
            for use in uses_of(options, option):
                own = view.resources[unsigned(options.resource[use])]
                if own.priced_at != overall.age + 1:
                    own.priced_at, own.offers = overall.age + 1, own.offers + 1
                    own.offered += options.amount[use]
                    own.offered_revenue += options.revenue[option]
                    price_resource(view, options.resource[use])
        overall.age += 1
        overall.drawn = draw_option(view, options, first, last)
        return overall.temperature if overall.drawn < 0 else 0.0

    @staticmethod
    def score(view: PlannedView, options: Options, option: int) -> float:
        """Return the option's score. The one that was drawn gains just enough to win."""
        overall = view.overall[0]
        return plain_score(view, options, option) + (overall.temperature if option == overall.drawn else 0.0)

    @staticmethod
    def learn(view: PlannedView, options: Options, request: int, option: int) -> None:
        """Forget the draw, whose number depends on how the log was cut into blocks."""
        view.overall[0].drawn = -1
