"""The interface of every policy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np

from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Floats, unsigned
from allocator.policies.view import View
from allocator.requests.options import Options, uses_of
from allocator.sequencing.stages import Sample, Stage


class Policy:
    """A rule that scores options. The allocator takes the best one that fits under every cap.

    `begin`, `score` and `learn` are compiled into the decision loop by Numba. They make no arrays, and
    call only functions compiled with `numba.njit`. A policy keeps nothing on `self` that changes: its state
    is in the view, where snapshots find it. Every field starts at 0; one named "price" is reported as such.
    """

    resource_fields: ClassVar[tuple[str, ...]] = ("price",)
    overall_fields: ClassVar[tuple[str, ...]] = ("unused",)
    stored_names: ClassVar[Mapping[str, str]] = {}  # This maps a renamed field to the name that snapshots keep for it.

    def __init__(self, pool: Pool) -> None:
        """Raise InputError here to refuse a pool."""
        self.pool = pool

    def check(self) -> None:
        """Raise InputError if a file that `table` will read is unfit. Called before a pipeline starts its workers."""

    @staticmethod
    def begin(view: View, options: Options, request: int) -> float:
        """Get ready for a request. Returns the score of rejecting it, or infinity while warming up."""
        return 0.0

    @staticmethod
    def score(view: View, options: Options, option: int) -> float:
        """Revenue − Σ price × use, unless a policy has a rule of its own. Must change nothing."""
        score = options.revenue[unsigned(option)]
        for use in uses_of(options, option):
            score -= view.resources[unsigned(options.resource[use])].price * options.amount[use]
        return score

    @staticmethod
    def learn(view: View, options: Options, request: int, option: int) -> None:
        """Take note of the decision, which is already booked. `option` is -1 for a rejection."""

    def table(self) -> Floats:
        """Numbers that the kernels need beyond their fields, made once for a new allocator.

        `adopt` may change them in place. Nothing else may: they are saved only then.
        """
        return np.empty(0)

    def start(self, view: View) -> Iterable[str]:
        """Set the state up at the start of each horizon. This and `adopt` return warnings for the user."""
        return ()

    def check_state(self, view: View) -> None:
        """Raise ValueError for restored state that would make a kernel index past the end of `view.table`."""

    def warm_start(self, view: View, prices: Floats) -> None:
        """Begin with an earlier run's prices, NaN for a resource that it did not have."""
        view.resources["price"] = np.nan_to_num(prices)

    def prices(self, view: View) -> Floats:
        return view.resources["price"].copy()

    def stage(self, index: int, start: int) -> Stage | None:
        """The stage that begins at request `start`, or None if no more estimates are wanted."""
        return None

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        """What a sample tells. This runs apart from the allocator, perhaps on another machine."""
        return {}

    def end_stage(self, view: View, index: int) -> None:
        """Called at a stage's end, when its estimate is not yet known."""

    def adopt(self, view: View, index: int, estimate: dict[str, Floats]) -> Iterable[str]:
        """Called at the position where a stage's estimate takes effect."""
        return ()
