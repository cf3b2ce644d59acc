"""Note which rows of a decider's arrays its steps may have changed, so that saving it need not look at the others."""

from collections.abc import Iterable

import numpy as np

from allocator.contracts.policy_names import BUILT_IN
from allocator.decision.decider import Decider
from allocator.kernels.compilation import Indices, Longs
from allocator.policies.adaptive.policy import Adaptive
from allocator.requests.record import Adjust
from allocator.sequencing.steps import Notice, SequencedBlock, Step


class TouchedRows:
    """The resources that the steps since the last `take` have named. Until the first, any row may have changed."""

    def __init__(self) -> None:
        self._resources: list[Indices] | None = None

    def note(self, decider: Decider, steps: Iterable[Step]) -> None:
        """Note steps that the decider has carried out. Any that is not known to be local may have changed any row."""
        for step in steps:
            if self._resources is None:
                return
            if isinstance(step, SequencedBlock):
                self._resources.append(step.requests.options.resource)
            elif isinstance(step, Adjust) and not decider.ledger.further:  # A base's use bears on other rows.
                self._resources.append(np.array([decider.contracts.column[name] for name in step.uses], np.int32))
            elif not isinstance(step, Notice):
                self._resources = None

    def take(self, decider: Decider) -> Longs | None:
        """Return the sorted rows that may have changed in any of the arrays, or None for all, and begin again.

        One list serves the arrays by resource, those by limit, and the plan, which has the limits after the resources.
        Row 0 is always there, as the arrays for the whole pool have no other.
        """
        named, self._resources, view = self._resources, [], decider.view
        if named is None or decider.pool.policy not in BUILT_IN:  # A user's own policy may write anywhere.
            return None
        if sum(map(len, named)) > len(view.accounts):
            return None
        # A change of one price moves the modelled rates of all the resources that are coupled.
        coupled = int(view.overall[0].coupled) if isinstance(decider.policy, Adaptive) else 0
        resources = np.unique(np.concatenate([np.arange(coupled), *named]))
        first, last = view.accounts["first_limit"][resources], view.accounts["last_limit"][resources]
        limits = np.repeat(last - np.cumsum(last - first), last - first) + np.arange((last - first).sum())
        return np.unique(np.concatenate([[0], resources, limits, len(view.accounts) + limits]))
