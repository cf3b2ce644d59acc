"""The arrays that the decision loop gets beside the view, in a pool with further terms. Any other pool gets None."""

from typing import NamedTuple

from allocator.contracts.further_terms import OWN_LIMIT, FrequencyTerms, RebateTerms, ShareTerms
from allocator.kernels.compilation import Flags, Floats, Longs, inlined
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.view import Account, View

REGRETS = 256  # Each rebate keeps a sample of this many offers.
# Each has the revenue given up per unit, the amount, and a bit for each rebate that the request could serve instead.
REGRET_FIELDS = 3


class FurtherResource:
    """Where one resource's further terms are."""

    offered_at: int  # This is the pool's `age` at the last request that offered the resource.
    first_link: int  # `links[first_link:last_link]` are the shares of which it is the owner or the base.
    last_link: int
    first_frequency_cap: int
    last_frequency_cap: int
    rebate: int  # This is a place in `rebates`, or -1.
    rank: int  # A higher rank is met first. It is 0 with no priority, and -1 if the only floor is a rebate's.


class Share(ShareTerms):
    """One "N% of NAME". Its balance is use − ratio × `base_use` for a floor, and the opposite for a cap.

    Either must end at 0 or more. An option's net is what it adds to the balance.
    """

    base_use: float  # This is the base's use, or the number of offers, in the current window.
    leeway: float  # The cap's ratio exceeds the floor's by this, if the line has both on one base. Else it is infinite.
    first_seq: int  # An amendment added the share at this request, so earlier ones are not in `base_use`.
    offered_at: int

    # These are means over the `requests` that have offered the owner or the base since the pool's age was `born`.
    born: int
    requests: float
    best: float  # This is the highest net that a request allows.
    best_square: float
    spread: float  # This is the highest net less the lowest.
    revenue_range: float  # This is the highest revenue less the lowest.
    risky: bool  # Some requests lower the balance, whichever option they take.

    level: float  # This is the shadow price of the balance.
    price: float  # The current request pays this for each unit of net.

    # The plan expects `left` such requests in the window. Their highest nets add up to `supply`, with this variance.
    left: float
    supply: float
    variance: float
    path: float  # The plan has this balance by now, and adds `drift` with each request.
    drift: float
    follows_surplus: bool  # The plan pays for the balance, so a path above 0 is worth following too.
    at_risk: bool


class FrequencyCap(FrequencyTerms):
    """One limit with `per`, in its current window."""

    born: int  # The cap was added at this `age` of the pool, and counts from then on.
    salt: int  # This tells its counts from those of other resources, attributes and windows.
    expires: float
    # Of so many sampled offers, `beyond` came when their value had been offered its whole cap already. Both fade.
    offers: float
    beyond: float


class Rebate(RebateTerms):
    pursued: bool
    sampled_at: int  # This is the pool's `age` at the last request that was sampled.
    born: int
    offers: float  # This many requests have offered it since the pool's age was `born`, with this amount in all.
    offered: float
    unit: float  # This was the mean amount of an offer when `pursued` was last set.


class Slot:
    """One value's use of a resource in a window. A key of 0 marks an empty slot of the hash table."""

    key: int
    used: float


class Increment(Slot):
    """An amount that was added to a slot, which has yet to be stored."""

    expires: float
    request: int  # This is `totals.seen` at the request, or -1 for a sampled offer.


class FurtherOverall:
    age: int  # This counts the requests since the pool has had further terms.
    widest: float  # This fading maximum of a request's highest revenue less its lowest is the most that one can lose.
    # The other fields are not stored.
    ranked: bool  # Some resource has a priority or a rebate.
    first_value: int  # The current request's `values` begin here.
    attributes: int
    active: int  # `active[:active]` are the shares that the current request bears on.
    filled: int  # This many slots are in use.
    increments: int  # `increments[:increments]` have yet to be stored.


class FurtherView(NamedTuple):
    overall: StructuredArray[FurtherOverall]
    resources: StructuredArray[FurtherResource]
    shares: StructuredArray[Share]
    links: Longs
    active: Longs
    allowed: Flags  # The cap guard allows these options of the current request.
    rebates: StructuredArray[Rebate]
    regrets: Floats  # This is flat, by rebate, then sampled offer, then field.
    frequency_caps: StructuredArray[FrequencyCap]
    slots: StructuredArray[Slot]
    increments: StructuredArray[Increment]
    values: Longs  # These are the block's.


@inlined
def line_of(view: View, share: Share) -> Account:
    """Return the ledger's line whose floor or cap this share is."""
    return view.accounts[share.owner] if share.row == OWN_LIMIT else view.limits[share.row]


@inlined
def coefficient(share: Share, resource: int) -> float:
    """Return what one unit of a resource adds to a share's balance."""
    unsigned = 1.0 if resource == share.owner else -share.ratio if resource == share.base else 0.0
    return -unsigned if share.is_cap else unsigned
