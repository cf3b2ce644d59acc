"""The state that the planner hands to the decision loop: for each resource, for each limit, and for the whole pool."""

from allocator.policies.view import View


class PlannedResource:
    """What is kept for one resource, whatever its limits."""

    price: float  # Options are scored at this price, which is the sum over the resource's limits, with their urgency.
    priced_at: float  # This is the `age` of the pool just after the last request that offered the resource.
    blocked: float  # This is 1 while the resource is paused, outside its dates or at a cap.
    offers: float  # This many requests have offered it.
    offered: float  # Their amounts add up to this.
    offered_revenue: float  # Their revenues add up to this.
    known_from: float  # Its absence from requests before this time is no evidence, unless one of them offered it.
    known_at: float  # This was the `age` of the pool then.


class PlannedOverall:
    """What is kept for the whole pool."""

    age: float  # This counts the requests of all horizons so far.
    temperature: float  # Options whose scores differ by less than this share their requests.
    drawn: float  # This option was drawn for the current request.
    phase: float  # The seed shifts the draws by this much.
    # The current forecast began with `left` requests to come, and holds for `interval` of them.
    left: float
    interval: float
    surplus: float  # The requests since the plan exceed its forecast by this, plus `age`, plus the ledger's `left`.


class PlannedLimit:
    """The plan for one limit in its current window. The resources' own limits come first, and then the further ones."""

    price: float  # This is the shadow price, without urgency.
    floor: float  # These amounts replace the contract's where pacing or another limit asks for more.
    cap: float
    margin: float  # A share floor is met only if it would be met after this many more requests than expected.
    unit: float  # This is the size of a typical use.
    worth: float  # This is a typical revenue for each unit, which gives prices their scale.
    lowest: float  # The price stays above this, and so does the urgency if `optional` is set.
    highest: float
    optional: bool  # The floor has a penalty, or only paces.
    short: bool  # Even the plan misses the floor.

    # The plan started from the use `used`, and expects `to_use` more at the shadow price.
    used: float
    to_use: float
    cap_price: float  # At this price the use would just reach the cap, and at the next one the floor.
    floor_price: float
    slope: float  # Each unit by which the price rises costs this much of `to_use`.
    learning: float  # A price that no sample vouches for also moves by this much for each unit of deviation.

    # A limit that the scenario hardly covers has this supply, with this variance, spread over this many requests.
    even_supply: float
    even_variance: float
    even_requests: float

    # These four are what is still to come as the current forecast begins. Each falls by its `drop` in the course of
    # that forecast, or of the share `span` of it if the window closes sooner.
    use: float
    use_drop: float
    supply: float
    supply_drop: float
    variance: float  # This is the variance of the supply.
    variance_drop: float
    requests: float
    requests_drop: float
    span: float
    level_variance: float  # This is the relative variance of the traffic's level until the window closes.

    # These serve the status.
    opens: float  # The window opened then.
    due: float  # The plans so far expected this use by the time of the latest one.
    goal: float  # The latest plan ends at this use.
    plan_price: float  # The latest plan gave this shadow price.
    mean_price: float  # This is the mean of the shadow price, weighted by the use that was due.


PlannedView = View[PlannedResource, PlannedOverall]
