"""The decision loop, which Numba compiles once for each policy with that policy's functions inlined."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from allocator.decision.cap_guard import AT_CAP, NO_OPTION, PRICED_OUT, TAKEN, WARM_UP, book
from allocator.decision.choices import Choices
from allocator.decision.further.guard import any_obstacle, book_further, note_offers
from allocator.kernels.compilation import Floats, Indices, inlined, kernel
from allocator.kernels.prefetch import prefetch
from allocator.policies.adaptive import Adaptive, Planned
from allocator.policies.adaptive.further.steering import price_shares, weigh_floors
from allocator.policies.further_view import FurtherView
from allocator.policies.interface import Policy
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of

FEW_RESOURCES = 4096  # The state of this many resources stays in the CPU cache without prefetching.
_inlined = cache(inlined)


Loop = Callable[[View, Options, Floats, Floats, Choices, FurtherView | None], None]


@cache
def decision_loop(policy: type[Policy]) -> Loop:
    """Return the compiled loop that decides a block of requests under this policy.

    Numba compiles it once more for pools with further terms, so the others pay nothing for those.
    """
    own_begin, own_score, learn = _inlined(policy.begin), _inlined(policy.score), _inlined(policy.learn)
    # Other policies are held to the caps among the further terms, but do not steer toward the floors.
    before, after = (_allow_and_price, weigh_floors) if policy in (Adaptive, Planned) else (_skip, _skip)

    @inlined
    def begin(view: View, further: FurtherView | None, options: Options, request: int) -> float:
        first, last = options.first_option[request], options.first_option[request + 1]
        if further is not None:
            note_offers(view, further, options, request, True)
            before(view, further, options, first, last)
        to_beat = own_begin(view, options, request)
        if further is not None:
            after(view, further, options, first, last)
        return to_beat

    @inlined
    def score(view: View, further: FurtherView | None, options: Options, option: int) -> float:
        worth = own_score(view, options, option)
        if further is not None:
            for use in uses_of(options, option):
                worth -= view.accounts[options.resource[use]].surcharge * options.amount[use]
        return worth

    @inlined
    def highest_scoring(
        view: View, further: FurtherView | None, options: Options, first: int, last: int
    ) -> tuple[int, float]:
        """Return the first option with the highest score, and that score. The option is -1 if any score is NaN."""
        best, best_score, comparable = -1, -math.inf, True
        for option in range(first, last):
            worth = score(view, further, options, option)
            comparable &= worth == worth
            best, best_score = (option, worth) if worth > best_score else (best, best_score)
        return best if comparable else -1, best_score

    @inlined
    def best_that_fits(
        view: View,
        further: FurtherView | None,
        options: Options,
        first: int,
        last: int,
        choices: Choices,
        lenient: bool,
    ) -> tuple[int, float, int]:
        """Return the best option that the cap guard allows, its score, and the reason if there is none.

        This also fills in the explanations.
        """
        best, best_score, reason, explaining = -1, -math.inf, NO_OPTION, len(choices.score) > 0
        for option in range(first, last):
            worth = score(view, further, options, option)
            # Only an option that could become the best needs to be checked by the guard.
            if best < 0 or worth > best_score or explaining:
                stopped, resource = any_obstacle(view, further, options, option, lenient)
                reason = min(reason, stopped)
                if stopped == TAKEN and (best < 0 or worth > best_score):
                    best, best_score = option, worth
                if explaining:
                    choices.score[option], choices.blocked_by[option] = worth, resource
        return best, best_score, reason

    def loop(
        view: View, options: Options, left: Floats, clock: Floats, choices: Choices, further: FurtherView | None
    ) -> None:
        totals, explaining = view.totals[0], len(choices.score) > 0
        for request in range(len(left)):
            totals.left, totals.clock = left[request], clock[request]
            if len(view.accounts) > FEW_RESOURCES and request + 2 < len(left):
                _prefetch_resources(view, options, request + 2)
            to_beat = begin(view, further, options, request)
            first, last = options.first_option[request], options.first_option[request + 1]
            best, best_score = (-1, -math.inf) if explaining else highest_scoring(view, further, options, first, last)
            if best >= 0 and any_obstacle(view, further, options, best, False)[0] == TAKEN:  # This is most common.
                reason = TAKEN
            else:
                # Shares that add up to the whole leave no room for a whole request, so one may give way to place it.
                for lenient in (False, True):
                    best, best_score, reason = best_that_fits(view, further, options, first, last, choices, lenient)
                    if reason != AT_CAP or not totals.must_assign:
                        break
            if best >= 0 and not totals.must_assign and not best_score >= to_beat:
                best, reason = -1, WARM_UP if to_beat == math.inf else PRICED_OUT
            if best >= 0:
                book(view, options, best)
                _book_further(view, further, options, best)
            choices.option[request], choices.reason[request] = best, reason
            learn(view, options, request, best)
            totals.seen += 1

    loop.__qualname__ = f"{policy.__module__}.{policy.__qualname__}_loop"  # Numba names its cache files by this.
    return kernel(loop)


@inlined
def _allow_and_price(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    overall = further.overall[0]
    if overall.active or overall.ranked or len(further.rebates):
        for option in range(first, last):
            further.allowed[option - first] = any_obstacle(view, further, options, option, False)[0] == TAKEN
    if overall.ranked or len(further.shares):
        price_shares(view, further, options, first, last)


@inlined
def _skip(view: View, further: FurtherView, options: Options, first: int, last: int) -> None:
    pass


@inlined
def _book_further(view: View, further: FurtherView | None, options: Options, option: int) -> None:
    if further is not None:
        book_further(view, further, options, option)


@inlined
def _prefetch_resources(view: View, options: Options, request: int) -> None:
    first, last = options.first_option[request], options.first_option[request + 1]
    for use in range(options.first_use[first], options.first_use[last]):
        prefetch(view.resources, options.resource[use])
        prefetch(view.accounts, options.resource[use])


@kernel
def describe_taken(taken: Indices, channel: Indices, revenue: Floats, its_channel: Indices, earned: Floats) -> None:
    """Fill in the channel and revenue of each request's chosen option, with -1 and 0 for a rejection."""
    for request, option in enumerate(taken):
        its_channel[request], earned[request] = (
            (channel[option], revenue[option]) if option >= 0 else (np.int32(-1), 0.0)
        )
