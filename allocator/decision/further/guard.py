"""Count, keep and book the further terms in the decision loop. Numba compiles this away where `further` is None."""

from allocator.contracts.further_terms import OF_OFFERS
from allocator.decision.cap_guard import AT_CAP, ROUNDING, TAKEN, obstacle
from allocator.decision.further.cancellation_forecast import set_pending
from allocator.decision.further.frequency_counts import add, key_of, sample_offer, used_by
from allocator.kernels.compilation import inlined
from allocator.policies.further_view import FurtherView, Share, line_of
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of


@inlined
def note_offers(view: View, further: FurtherView, options: Options, request: int, sampling: bool) -> None:
    """List the shares that a request bears on, and count it among the offers of each resource that it offers.

    Only a policy needs the `sampling` of offers under frequency caps.
    """
    overall, first, last = further.overall[0], options.first_option[request], options.first_option[request + 1]
    overall.age, overall.active, overall.first_value = overall.age + 1, 0, request * overall.attributes
    for use in range(options.first_use[first], options.first_use[last]):
        own = further.resources[options.resource[use]]
        if own.offered_at == overall.age:
            continue
        own.offered_at = overall.age
        for link in range(own.first_link, own.last_link):
            share = further.shares[further.links[link]]
            dated = view.accounts[share.owner]
            if share.offered_at != overall.age and dated.opens <= view.totals[0].clock < dated.closes:
                share.offered_at, share.base_use = overall.age, share.base_use + (share.base == OF_OFFERS)
                further.active[overall.active], overall.active = further.links[link], overall.active + 1
        if sampling:
            for place in range(own.first_frequency_cap, own.last_frequency_cap):
                sample_offer(further, further.frequency_caps[place], options.amount[use])


@inlined
def any_obstacle(
    view: View, further: FurtherView | None, options: Options, option: int, lenient: bool
) -> tuple[int, int]:
    """Return what `obstacle` does, with the caps among the further terms too."""
    stopped, resource = obstacle(view, options, option, lenient)
    if further is not None:  # noqa: SIM102  # Numba drops a branch only if its condition is this alone.
        if stopped == TAKEN:
            resource = _capped(view, further, options, option)
            return (TAKEN if resource < 0 else AT_CAP), resource
    return stopped, resource


@inlined
def _capped(view: View, further: FurtherView, options: Options, option: int) -> int:
    """Return a resource whose share or frequency cap this option would break, or -1."""
    for use in uses_of(options, option):
        resource = options.resource[use]
        own = further.resources[resource]
        for link in range(own.first_link, own.last_link):
            share = further.shares[further.links[link]]
            if share.is_cap and share.owner == resource and _share_is_used_up(view, share, options, option):
                return resource
        if breaks_frequency_cap(further, resource, options.amount[use]):
            return resource
    return -1


@inlined
def breaks_frequency_cap(further: FurtherView, resource: int, amount: float) -> bool:
    """Return whether this use by the current request would pass one of the resource's frequency caps."""
    own = further.resources[resource]
    for place in range(own.first_frequency_cap, own.last_frequency_cap):
        cap = further.frequency_caps[place]
        key = key_of(further, cap)
        if key and used_by(further, key) + amount > cap.cap * (1 + ROUNDING):
            return True
    return False


@inlined
def _share_is_used_up(view: View, share: Share, options: Options, option: int) -> bool:
    """A share is kept to within one use. Otherwise none could be taken while the base is 0, which may be for ever."""
    line, base_use = line_of(view, share), share.base_use
    for use in uses_of(options, option):
        base_use += options.amount[use] * (options.resource[use] == share.base)
    return line.used + line.reserved >= share.ratio * base_use * (1 - ROUNDING)


@inlined
def book_further(view: View, further: FurtherView, options: Options, option: int) -> None:
    """Add a chosen option to the shares' bases, to the frequency caps, and to the use that may yet be cancelled."""
    overall = further.overall[0]
    for use in uses_of(options, option):
        resource, amount = options.resource[use], options.amount[use]
        own, account = further.resources[resource], view.accounts[resource]
        for link in range(own.first_link, own.last_link):
            share = further.shares[further.links[link]]
            if share.base == resource and share.offered_at == overall.age:
                share.base_use += amount
        for place in range(own.first_frequency_cap, own.last_frequency_cap):
            cap = further.frequency_caps[place]
            key = key_of(further, cap)
            if key:
                add(further, key, amount, cap.expires, view.totals[0].seen)
        if not account.cancelled_share:
            continue
        for row in range(account.first_limit - 1, account.last_limit):
            line = view.limits[row] if row >= account.first_limit else account
            set_pending(line, line.pending + account.cancelled_share * amount, account.largest_use)
