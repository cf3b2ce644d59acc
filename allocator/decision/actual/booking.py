"""Book the options that requests really took. No guard stands before them, since what happened happened."""

from allocator.decision.cap_guard import book
from allocator.decision.further.guard import book_further, breaks_frequency_cap, note_offers
from allocator.kernels.compilation import Flags, Floats, Indices, inlined, kernel
from allocator.policies.further_view import FurtherView
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of


@kernel
def book_all(
    view: View, options: Options, left: Floats, clock: Floats, taken: Indices, gaps: Flags, further: FurtherView | None
) -> int:
    """Book each request's option, which is negative for none. Return how many of them broke a frequency cap."""
    totals, too_frequent = view.totals[0], 0
    for request, option in enumerate(taken):
        totals.left, totals.clock = left[request], clock[request]
        if not gaps[request]:
            too_frequent += _book_further_terms(view, further, options, request, option)
        if option >= 0:
            book(view, options, option)
        totals.seen += 1
    return too_frequent


@inlined
def _book_further_terms(view: View, further: FurtherView | None, options: Options, request: int, option: int) -> bool:
    """Count a request's offers and its option, and return whether that breaks a frequency cap."""
    broken = False
    if further is not None:
        note_offers(view, further, options, request, False)
        if option >= 0:
            for use in uses_of(options, option):
                broken |= breaks_frequency_cap(further, options.resource[use], options.amount[use])
            book_further(view, further, options, option)
    return broken
