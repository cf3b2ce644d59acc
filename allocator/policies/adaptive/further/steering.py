"""The two steps by which the default policy steers toward the further terms, before and after its own `begin`."""

from allocator.kernels.compilation import inlined
from allocator.policies.adaptive.further.priorities import LOWEST_RANK, give_precedence
from allocator.policies.adaptive.further.rebates import note_regrets
from allocator.policies.adaptive.further.shares import price_share, set_surcharges
from allocator.policies.further_view import FurtherView
from allocator.policies.view import View
from allocator.requests.options import Options


@inlined
def price_shares(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    """Price the shares that a request bears on. This comes first, since the policy may draw among near-ties."""
    for place in range(further.overall[0].active):
        price_share(view, further, further.shares[further.active[place]], options, first, last)
    set_surcharges(view, further, options, first, last, LOWEST_RANK)


@inlined
def weigh_floors(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    """Apply the priorities to the policy's prices, and note what the rebates would cost at those."""
    if further.overall[0].ranked:
        give_precedence(view, further, options, first, last)
    if len(further.rebates):
        note_regrets(view, further, options, first, last)
