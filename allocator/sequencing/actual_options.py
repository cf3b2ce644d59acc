"""Find the option that each request really took, from the name of its channel."""

import numpy as np

from allocator.kernels.compilation import Floats, Indices, kernel, wide
from allocator.kernels.words import same_text
from allocator.requests.blocks import Requests
from allocator.requests.texts import Texts
from allocator.sequencing.steps import NO_ACTUAL, NOT_OFFERED


def actual_options(requests: Requests) -> tuple[Indices, Texts | None]:
    """Return a block's `actual` and `not_offered`. Of one channel's options the best counts, which flatters no gain."""
    if requests.actual is None:
        return np.empty(0, np.int32), None
    taken, actual, names = np.empty(len(requests), np.int32), requests.actual, requests.names.texts
    listed = requests.options.first_option, requests.options.revenue, requests.channel
    _find(actual.data, actual.start, actual.stop, names.data, names.start, names.stop, *listed, taken)
    not_offered = np.flatnonzero(taken == NOT_OFFERED)
    return taken, actual.take(not_offered).compact() if len(not_offered) else None


@kernel
def _find(
    data: bytes,
    start: Indices,
    stop: Indices,
    names: bytes,
    name_start: Indices,
    name_stop: Indices,
    first_option: Indices,
    revenue: Floats,
    channel: Indices,
    taken: Indices,
) -> None:
    for request in range(len(taken)):
        low, high = wide(start[request]), wide(stop[request])
        best = NOT_OFFERED if high > low else NO_ACTUAL
        for option in range(first_option[request], first_option[request + 1]):
            name = channel[option]
            is_named = same_text(data, low, high, names, wide(name_start[name]), wide(name_stop[name]))
            if is_named and (best < 0 or revenue[option] > revenue[best]):
                best = option
        taken[request] = best
