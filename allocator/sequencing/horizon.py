"""How far a pool has come, and how many requests it has left."""

import math
import sys
from typing import NamedTuple, Protocol

import numpy as np

from allocator.contracts.terms import TermsArray, caps_over, floors_over
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.sequencing.steps import Notice, Review, Step
from allocator.state.packing import Parts

REVIEWS = 100  # in one horizon; each costs a pass over all resources


class Outlook(NamedTuple):
    """What an estimate should assume: the horizon's length, and each resource's floor and cap per request."""

    requests: float
    floor: Floats
    cap: Floats
    open: Flags


class Horizon(Protocol):
    """A `position` counts the requests within the pool's dates. Times never run backwards here."""

    @property
    def is_open(self) -> bool:
        """Whether the clock is within the pool's dates."""

    def move_to(self, time: int) -> list[Step]:
        """The horizons that close and open as the clock reaches `time`."""

    def amended(self) -> None:
        """Take note that the terms have changed."""

    def before(self, position: int, time: int, terms: TermsArray) -> list[Step]:
        """What falls due in an open horizon before the next request, which comes at `time`."""

    def advance(self, position: int, times: Longs) -> tuple[Floats, Floats]:
        """Pass one or more requests, stopping where something falls due. Returns `left` and `clock` for each."""

    def calm(self, position: int) -> tuple[int, float]:
        """For how many requests, and until what time, nothing falls due."""

    def foresee(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        """What `advance` will give one request of that calm, after `ahead` others."""

    def outlook(self, terms: TermsArray) -> Outlook: ...

    def state(self) -> Parts: ...

    def load(self, parts: Parts) -> None: ...

    def check(self, latest: int) -> None:
        """After `load`: the state must be one that could have been reached with the clock at `latest`."""


class CountedHorizon:
    """A horizon of a known number of requests."""

    is_open = True

    def __init__(self, requests: int) -> None:
        self._requests = requests
        self._review_every = -(-requests // REVIEWS)

    def move_to(self, time: int) -> list[Step]:
        return []

    def amended(self) -> None:
        """Nothing here follows from the terms."""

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

    def calm(self, position: int) -> tuple[int, float]:
        to_review = min(-position % self._review_every, self._requests - position)
        return to_review if to_review >= 0 else sys.maxsize, math.inf

    def foresee(self, position: int, ahead: int, time: int) -> tuple[float, float]:
        clock = float(position + ahead)
        return max(self._requests - clock, 0.0), clock

    def outlook(self, terms: TermsArray) -> Outlook:
        requests = self._requests
        return Outlook(
            requests, floors_over(terms, requests) / requests, caps_over(terms, requests) / requests, ~terms["paused"]
        )

    def state(self) -> Parts:
        return {}

    def load(self, parts: Parts) -> None:
        """The position in the log is all the state that there is."""

    def check(self, latest: int) -> None:
        """Nothing was loaded."""
