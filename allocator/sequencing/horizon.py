"""Track how far a pool has come through its horizon, and how many requests it has left."""

import math
import sys
from typing import NamedTuple, Protocol

import numpy as np

from allocator.contracts.terms import TermsArray, caps_over, floors_over
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.sequencing.steps import Notice, Review, Step
from allocator.state.packing import Parts

REVIEWS = 100  # A horizon has this many reviews. Each costs a pass over all resources.
FEWEST_REVIEWS, REQUESTS_FOR_A_REVIEW = 10, 100  # A short counted horizon has fewer, as they would outweigh its work.


class ContractRates(NamedTuple):
    """The horizon's expected length, and each resource's floor and cap per request, for scaling a sample."""

    requests: float
    floor: Floats
    cap: Floats
    open: Flags  # These resources are neither paused nor outside their dates.


class Horizon(Protocol):
    """The interface of a horizon, whether it is counted in requests or spans a time.

    A `position` counts the requests within the pool's dates. The times that a horizon is given never decrease.
    """

    @property
    def is_open(self) -> bool:
        """Return whether the clock is within the pool's dates."""

    def move_to(self, time: int) -> list[Step]:
        """Return the steps that close and open horizons as the clock reaches `time`."""

    def amended(self) -> None:
        """Note that the terms have changed, so that anything derived from them is computed again."""

    def before(self, position: int, time: int, terms: TermsArray) -> list[Step]:
        """Return the steps that are due in an open horizon before the next request, which comes at `time`."""

    def advance(self, position: int, times: Longs) -> tuple[Floats, Floats]:
        """Pass one or more requests, stopping where a step is due, and return `left` and `clock` for each."""

    def lookahead(self, position: int) -> tuple[int, float]:
        """Return for how many requests, and until what time, no step is due."""

    def peek(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        """Return `left` and `clock` for the request after `ahead` others, without moving the horizon."""

    def contract_rates(self, terms: TermsArray) -> ContractRates:
        """Return the floors and caps per request that an estimate should assume."""

    def state(self) -> Parts: ...

    def load(self, parts: Parts) -> None: ...

    def check(self, latest: int) -> None:
        """Raise ValueError unless the loaded state could have been reached with the clock at `latest`."""


class CountedHorizon:
    """A horizon of a known number of requests."""

    is_open = True

    def __init__(self, requests: int) -> None:
        self._requests = requests
        self._review_every = -(-requests // min(max(requests // REQUESTS_FOR_A_REVIEW, FEWEST_REVIEWS), REVIEWS))

    def move_to(self, time: int) -> list[Step]:
        return []

    def amended(self) -> None:
        """Do nothing, since a counted horizon derives nothing from the terms."""

    def before(self, position: int, time: int, terms: TermsArray) -> list[Step]:
        if position == self._requests:
            warning = (
                f"More requests came than the {position:,} of the horizon. Caps are kept, and unmet floors come first. "
                "Raise `requests`, or give the pool dates."
            )
            return [Review(), Notice(warning)]
        return [Review()] if 0 < position < self._requests and position % self._review_every == 0 else []

    def advance(self, position: int, times: Longs) -> tuple[Floats, Floats]:
        to_review = min(self._review_every - position % self._review_every, self._requests - position)
        count = min(len(times), to_review if to_review > 0 else sys.maxsize)
        clock = np.arange(position, position + count, dtype=np.float64)
        return np.maximum(self._requests - clock, 0), clock

    def lookahead(self, position: int) -> tuple[int, float]:
        to_review = min(-position % self._review_every, self._requests - position)
        return to_review if to_review >= 0 else sys.maxsize, math.inf

    def peek(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        clock = float(position + ahead)
        return max(self._requests - clock, 0.0), clock

    def contract_rates(self, terms: TermsArray) -> ContractRates:
        requests = self._requests
        return ContractRates(
            requests, floors_over(terms, requests) / requests, caps_over(terms, requests) / requests, ~terms["paused"]
        )

    def state(self) -> Parts:
        return {}

    def load(self, parts: Parts) -> None:
        """Do nothing, since the sequencer's position is all the state that a counted horizon needs."""

    def check(self, latest: int) -> None:
        """Do nothing, since there is no loaded state to check."""
