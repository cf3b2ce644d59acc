"""What the decision loop gives back for a block of requests."""

from typing import NamedTuple

import numpy as np

from allocator.decision.cap_guard import STOPPED
from allocator.kernels.compilation import Bytes, Floats, Indices


class Choices(NamedTuple):
    """The arrays that the loop fills.

    The last two have an entry for each option if explaining, and are empty if not.
    """

    option: Indices  # This is each request's chosen option, or -1 for a rejection.
    reason: Bytes
    score: Floats
    blocked_by: Indices

    @classmethod
    def undecided(cls, requests: int, options: int) -> "Choices":
        """Return arrays that say of every request, until the loop reaches it, that the pool had stopped."""
        option, reason = np.empty(requests, np.int32), np.empty(requests, np.uint8)
        option[:], reason[:] = -1, STOPPED
        return cls(option, reason, np.zeros(options), np.full(options, -1, np.int32))
