"""Hold what the planner knows of the traffic: the weekly sample, its statistics, and how well it has predicted."""

from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.contracts.local_time import DAY, HOUR
from allocator.contracts.terms import grown
from allocator.forecast.traffic import TrafficForecast
from allocator.forecast.weekly_sample import PER_HOUR, DrawTooLargeError, TimedRequests, WeeklySample
from allocator.kernels.compilation import Flags, Floats, kernel, unsigned
from allocator.lp.outliers import MAX_RATIO, winsorised
from allocator.policies.adaptive.planning.plan_fields import PlannedView
from allocator.policies.adaptive.planning.plan_program import typical_gap
from allocator.policies.adaptive.planning.scenario import Guess
from allocator.policies.adaptive.planning.supply import FEWEST_OFFERS
from allocator.policies.adaptive.planning.supply_check import SupplyCheck
from allocator.requests.options import Options
from allocator.state.packing import Parts, nested, pack, require, unpack, within

# A typical use is charged or paid at most this many typical gaps, or this many of the higher revenues.
MOST_GAPS, MOST_REVENUES = 50.0, 10.0
FOR_SCALES = 1000  # Those two are measured on this many requests.
# The limit starts at FIRST_GAPS, and is whole once the sample spans this share of the time left or this many days.
FIRST_GAPS, TRUSTED_SHARE, TRUSTED_DAYS = 4.0, 0.25, 6
MOST_GUESSED = 32  # Resources of unknown supply add at most this many options to a request, on average.
PRIOR_SUPPLY = 4.0  # Until it has been offered, a resource's supply is taken to be this many times its need.


class _Statistics(NamedTuple):
    offers: Floats
    amounts: Floats
    first_offered: Floats
    sorted_hours: Floats
    gap: float
    price_limit: float
    max_revenue: float


class _Stored(msgspec.Struct):
    check: SupplyCheck
    history_ends: float


class Evidence:
    """The sample of one pool's traffic. Call `resize` before anything else, and whenever resources are added."""

    def __init__(self, must_assign: bool) -> None:
        self.check = SupplyCheck(*np.zeros((3, 0)))
        self.sample = WeeklySample(lambda options: winsorised(options, len(self.check.missing)))
        self._must_assign, self._history_ends = must_assign, -np.inf

    def resize(self, resources: int) -> None:
        for name in ("observed", "expected", "missing"):
            setattr(self.check, name, grown(getattr(self.check, name), resources))
        self.__dict__.pop("_statistics", None)

    def add(self, view: PlannedView, new: TimedRequests, offset: float, *, history: bool) -> list[str]:
        """Add a stage's sample or the history's, and return a warning if the history has proved wrong."""
        warnings = []
        if history:
            self._history_ends = float(new.hours.max()) + 1
        elif self.has_sample:
            self._compare(view, new, offset)
            if self.check.unlike and self.sample.requests.hours.min() < self._history_ends:
                self.sample.forget(self._history_ends)
                self.check.observed[:] = self.check.expected[:] = 0
                warnings.append("The requests are unlike those of `history`, so the plan no longer counts on its mix.")
        self.sample.add(new)
        self.resize(len(view.accounts))
        return warnings

    @property
    def has_sample(self) -> bool:
        return len(self.sample.requests.hours) > 0

    @property
    def request_size(self) -> float:
        """Return the mean number of options and uses in a request, or 1 if that is more."""
        options = self.sample.requests.options
        return max((len(options.revenue) + len(options.amount)) / max(options.requests, 1), 1.0)

    @property
    def gap(self) -> float:
        return self._statistics.gap

    def span(self, forecast: TrafficForecast) -> float:
        """Return the time since the oldest request of the sample."""
        return forecast.opens + forecast.offset - self._statistics.sorted_hours[0] * HOUR if self.has_sample else 0.0

    def price_limit(self, forecast: TrafficForecast, closes: Floats) -> tuple[Floats, Flags]:
        """Return the most that a typical use is paid in windows that close then, and flag where that is provisional.

        A short sample often makes floors seem out of reach, and long windows leave the time to wait for a longer one.
        """
        known, sampled = self._statistics, self.span(forecast)
        trust = np.clip(sampled / np.clip(TRUSTED_SHARE * (closes - forecast.opens), 1, TRUSTED_DAYS * DAY), 0, 1)
        return np.maximum(known.price_limit * trust * trust, FIRST_GAPS * known.gap), trust < 1

    def offers(self, view: PlannedView) -> Floats:
        """Return how many offers of each resource the evidence rests on."""
        return np.maximum(view.resources["offers"], self._statistics.offers)

    def guess(self, view: PlannedView, forecast: TrafficForecast, needed: Floats) -> Guess:
        """Return each resource's usual offer. `needed` is the amount for each request that its floor asks for."""
        own, known = view.resources, self._statistics
        listed_from = self._listed_from(view, forecast.offset)
        sampled = len(known.sorted_hours) - np.searchsorted(known.sorted_hours, listed_from)
        offers = own["offers"] + known.offers
        declared = np.where(view.accounts["max_use"] > 0, view.accounts["max_use"], 1.0)
        amount = np.where(known.offers > 0, known.amounts / known.offers, own["offered"] / own["offers"])
        amount = np.where(offers > 0, amount, declared)
        prior = np.clip(PRIOR_SUPPLY * needed / amount, 1e-3, 1)
        share = np.minimum((offers + 1) / (view.overall[0].age - own["known_at"] + sampled + 1 / prior), 1)
        # A resource is taken to earn what the others do if it has not been offered yet, or if its sum holds an outlier.
        sound = (own["offers"] > 0) & (np.abs(own["offered_revenue"]) <= MAX_RATIO * known.max_revenue * own["offers"])
        usual = np.cumsum(own["offered_revenue"] * sound)[-1:] / (np.cumsum(own["offers"] * sound)[-1:] + 1e-9)
        revenue = np.where(sound, own["offered_revenue"] / own["offers"], usual)
        unlisted = listed_from > known.sorted_hours[:1].min(initial=np.inf)
        is_rare = (share * max(len(known.sorted_hours), PER_HOUR) < FEWEST_OFFERS) & (known.offers < FEWEST_OFFERS)
        share[unlisted] *= min(MOST_GUESSED / (np.bincount(unlisted, share, 2)[1] + 1e-300), 1)
        return Guess(listed_from, share, is_rare, amount, revenue)

    def state(self) -> Parts:
        return {"check": pack(_Stored(self.check, self._history_ends))} | nested("sample", self.sample.state())

    def load(self, parts: Parts, resources: int) -> None:
        self.check, self._history_ends = msgspec.structs.astuple(unpack(parts["check"], _Stored))
        counts = self.check.observed, self.check.expected, self.check.missing
        require(all(len(each) == resources and ((each >= 0) & (each < 1e30)).all() for each in counts), "supply")
        self.sample.load(within("sample", parts), resources)
        self.resize(resources)

    def _compare(self, view: PlannedView, new: TimedRequests, offset: float) -> None:
        """Check new requests against those that the sample predicts for the same times."""
        try:
            predicted = self.sample.draw(new.hours, np.full(len(new.hours), np.inf), view.overall[0].phase)
        except DrawTooLargeError as error:
            self._compare(view, new.take(np.arange(error.fitting) * len(new.hours) // error.fitting), offset)
        else:
            self.check.add(new, predicted, self._listed_from(view, offset), _may_be_listed(view))

    def _listed_from(self, view: PlannedView, offset: float) -> Floats:
        """Return the local hour from which requests list each resource. It is -inf if they did so before its dates."""
        known_from = np.floor((view.resources["known_from"] + offset) / HOUR)
        return np.where(self._statistics.first_offered < known_from, -np.inf, known_from)

    @cached_property
    def _statistics(self) -> _Statistics:
        (options, hours, *_), resources = self.sample.requests, len(self.check.missing)
        offers, amounts, first_offered = np.zeros(resources), np.zeros(resources), np.full(resources, np.inf)
        _add_up_offers(options, hours, offers, amounts, first_offered)
        some = options.take(np.arange(0, options.requests, options.requests // FOR_SCALES + 1))
        gap, revenues = typical_gap(some, self._must_assign), np.sort(np.append(np.abs(some.revenue), 0))
        limit = max(MOST_GAPS * gap, MOST_REVENUES * float(revenues[len(revenues) * 999 // 1000]))
        largest = float(np.abs(options.revenue).max(initial=0.0))
        return _Statistics(offers, amounts, first_offered, np.sort(hours), gap, limit, largest)


def _may_be_listed(view: PlannedView) -> Flags:
    """Flag the resources that requests can be expected to list now. Many logs list one only while it is live."""
    accounts, clock = view.accounts, view.totals[0].clock
    return (
        ~accounts["paused"]
        & (clock < accounts["closes"])
        & ((accounts["opens"] <= clock) | (view.resources["offers"] > 0))
    )


@kernel
def _add_up_offers(options: Options, hours: Floats, offers: Floats, amounts: Floats, first_offered: Floats) -> None:
    for request, hour in enumerate(hours):
        first, last = options.first_option[request], options.first_option[request + 1]
        for use in range(unsigned(options.first_use[first]), unsigned(options.first_use[last])):
            resource = unsigned(options.resource[use])
            offers[resource] += 1
            amounts[resource] += options.amount[use]
            first_offered[resource] = min(first_offered[resource], hour)
