"""Find the options that hindsight may take: none of a cancelled request, and none that uses a closed resource."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from allocator.analysis.pacing_rows import use_times
from allocator.contracts.terms import TermsArray
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.options import Options
from allocator.sequencing.steps import Cancellation, SequencedBlock, Step


class Restrictions(NamedTuple):
    """The resources that are paused or have dates, and when each opens and closes."""

    restricted: np.ndarray
    opens: Floats
    closes: Floats

    @classmethod
    def of(cls, terms: TermsArray) -> Restrictions:
        restricted = np.flatnonzero(terms["paused"] | np.isfinite(terms["opens"]) | np.isfinite(terms["closes"]))
        own = terms[restricted]
        return cls(restricted, np.where(own["paused"], np.inf, own["opens"]), own["closes"].copy())


def cancelled_requests(log: Iterable[list[Step]]) -> Longs:
    """Return the sorted numbers of the requests that the log cancels. No rewind undoes a cancellation."""
    return np.sort(
        np.fromiter((step.seq for steps in log for step in steps if isinstance(step, Cancellation)), np.int64)
    )


def open_options(block: SequencedBlock, restrictions: Restrictions, cancelled: Longs) -> Options:
    """Return a block's requests, each with only the options that may be taken."""
    options, (restricted, opens, closes) = block.requests.options, restrictions
    first, last = cancelled.searchsorted([block.seq, block.seq + options.requests]) if len(cancelled) else (0, 0)
    if first < last:
        standing = np.ones(options.requests, np.bool_)
        standing[cancelled[first:last] - block.seq] = False
        options = options.keeping(np.repeat(standing, np.diff(options.first_option)))
    if not len(restricted):
        return options
    place = np.minimum(np.searchsorted(restricted, options.resource), len(restricted) - 1)
    time = use_times(options, block.clock)
    outside = (time < opens[place]) | (time >= closes[place])
    return options.keeping(options.without_any(outside & (restricted[place] == options.resource)))
