"""The arrays that a policy sees: the pool's ledger for the current horizon, and the policy's own state."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from allocator.contracts.terms import Terms
from allocator.kernels.compilation import Floats
from allocator.kernels.structured_arrays import StructuredArray

ResourceState_co = TypeVar("ResourceState_co", covariant=True)
OverallState_co = TypeVar("OverallState_co", covariant=True)


class Account(Terms):
    """One line in the ledger: a resource's use in the current horizon, or a further limit's in its current window.

    The terms are those in force there, with `opens` and `closes` cut to the resource's and the pool's dates.
    """

    used: float
    reserved: float  # Requests with stray times have used this much besides. Only the cap guard counts it.
    first_limit: int  # A resource's further limits are `view.limits[first_limit:last_limit]`.
    last_limit: int
    seen_before: int  # The window has had `totals.seen - seen_before` requests. It is 0 for a resource.
    owner: int  # This is the resource's column.
    requests_after_end: float  # The horizon expects this many requests after the resource's own end.
    largest_use: float  # This is the largest amount that one assignment has used.
    tolerated: float  # This much was used when the cap was last amended, so it does not count as breaking the cap.
    recent_use: float  # This sum decays at each review. Divided by `recent_requests`, it is the current pace.
    used_at_review: float
    largest_in_window: float  # This is the largest amount that one assignment has used in the current window.
    # These stay 0 in a pool with no further terms.
    surcharge: float  # The current request pays this for each unit, beside the policy's price.
    unreachable: float  # This share of the resource's offers lies beyond its frequency caps.
    early: float  # In a counted horizon, the floor aims to be met with this share of the requests to spare.
    cancelled_share: float  # This share of its use gets cancelled.
    pending: float  # This much of `used` is expected to be cancelled yet,
    unsettled: float  # and a floor cannot count on this much.


class Totals:
    """The ledger's figures for the whole pool in the current horizon."""

    seen: int  # This many requests came before the current one.
    left: float  # This many are expected from the current one on. It is 0 past the end of a counted horizon.
    assured: float  # The horizon is sure to have this many requests, so a share cap may count on them.
    forecast_error: float  # This is the relative standard error of `left`. It is 0 in a counted horizon.
    clock: float  # The clock counts microseconds since 1970, or requests in a counted horizon.
    opens: float  # The horizon runs from `opens` to `closes` on that clock.
    closes: float
    revenue: float
    assigned: int
    recent_requests: float  # This count decays at each review, as `recent_use` does.
    seen_at_review: int
    must_assign: bool
    timed: bool  # The horizon is a span of time, so `left` is a forecast.


class View(NamedTuple, Generic[ResourceState_co, OverallState_co]):
    """A policy reads the ledger in `accounts`, `totals` and `limits`, and keeps all of its own state in the rest."""

    accounts: StructuredArray[Account]  # There is one element for each resource.
    totals: StructuredArray[Totals]  # There is a single element.
    resources: StructuredArray[ResourceState_co]  # Each resource has an element with the policy's `resource_fields`.
    overall: StructuredArray[OverallState_co]  # A single element has the policy's `overall_fields`.
    table: Floats  # This holds what the policy's `table()` returned.
    limits: StructuredArray[Account]  # There is one element for each row of `Contracts.limits`.
    plan: StructuredArray[Any] = np.empty(0)  # type: ignore[assignment]  # Only the default policy has a plan.
