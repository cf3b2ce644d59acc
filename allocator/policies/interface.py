"""The base class that every policy extends."""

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
    """A rule that scores options. The allocator takes the best option that fits under every cap.

    Numba compiles `begin`, `score` and `learn` into the decision loop, so they may not allocate arrays, and may call
    only functions compiled with `numba.njit`. A policy must keep all changing state in the view, where snapshots find
    it, and none on `self`.

    `resource_fields` and `overall_fields` name the fields of that state. Each is a float that starts at 0. The field
    "price" is reported as the resource's price.
    """

    resource_fields: ClassVar[tuple[str, ...]] = ("price",)
    overall_fields: ClassVar[tuple[str, ...]] = ("unused",)
    stored_names: ClassVar[Mapping[str, str]] = {}  # This maps a renamed field to the name that snapshots keep for it.

    def __init__(self, pool: Pool) -> None:
        """Keep the pool's contracts. A subclass raises InputError here if it cannot serve the pool."""
        self.pool = pool

    def check(self) -> None:
        """Raise InputError if a file that `table` will read is unusable.

        This runs before a pipeline's workers start.
        """

    @staticmethod
    def begin(view: View, options: Options, request: int) -> float:
        """Prepare for a request, and return the score of rejecting it. Infinity rejects it as part of a warm-up."""
        return 0.0

    @staticmethod
    def score(view: View, options: Options, option: int) -> float:
        """Return the option's score, which by default is revenue − Σ price × use. This must not change any state."""
        score = options.revenue[unsigned(option)]
        for use in uses_of(options, option):
            score -= view.resources[unsigned(options.resource[use])].price * options.amount[use]
        return score

    @staticmethod
    def learn(view: View, options: Options, request: int, option: int) -> None:
        """Update the state after a decision, which is already in the ledger. `option` is -1 for a rejection."""

    def table(self) -> Floats:
        """Return any further numbers that the kernels need. This is called once, for a new allocator.

        Only `adopt` may change them in place, because they are saved again only after it.
        """
        return np.empty(0)

    def start(self, view: View) -> Iterable[str]:
        """Set up the state at the start of each horizon, and return any warnings for the user."""
        return ()

    def check_state(self, view: View) -> None:
        """Raise ValueError if the restored state would make a kernel index past the end of `view.table`."""

    def warm_start(self, view: View, prices: Floats) -> None:
        """Begin with an earlier run's prices. The price of a resource that it did not have is NaN."""
        view.resources["price"] = np.nan_to_num(prices)

    def prices(self, view: View) -> Floats:
        """Return the price to report for each resource."""
        return view.resources["price"].copy()

    def stage(self, index: int, start: int) -> Stage | None:
        """Return the stage that begins at request `start`, or None if no more estimates are wanted."""
        return None

    def estimate(self, sample: Sample) -> dict[str, Floats]:
        """Return named arrays estimated from a stage's sample. This may run on another machine than the decider."""
        return {}

    def end_stage(self, view: View, index: int) -> None:
        """React to the end of a stage, whose estimate is not yet known."""

    def adopt(self, view: View, index: int, estimate: dict[str, Floats]) -> Iterable[str]:
        """Apply a stage's estimate at the position where it takes effect, and return any warnings for the user."""
        return ()
