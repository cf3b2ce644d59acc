"""Notice the first request that exceeds a pool's `max_revenue`, or a resource's `max_use`."""

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.errors import shown
from allocator.formats.wording import number
from allocator.requests.blocks import Requests


def first_excess(requests: Requests, contracts: Contracts) -> str | None:
    """Return a warning about the first of these requests that exceeds a bound, or None if none does."""
    options, max_revenue, found = requests.options, contracts.pool.max_revenue, []
    if max_revenue is not None and (over := options.revenue > max_revenue).any():
        option = int(over.argmax())
        found.append((option, f"a revenue of {number(options.revenue[option])}, above `max_revenue`"))
    if contracts.has_max_use:
        max_use = contracts.terms["max_use"][options.resource]
        if (over := (options.amount > max_use) & (max_use > 0)).any():
            use = int(over.argmax())
            option, name = int(np.searchsorted(options.first_use, use, "right")) - 1, options.resource[use]
            excess = f"a use of {number(options.amount[use])} of {shown(contracts.names[name])}, above its `max_use`"
            found.append((option, excess))
    if not found:
        return None
    option, excess = min(found)
    request = requests.ids[int(np.searchsorted(options.first_option, option, "right")) - 1].decode()
    return (
        f"The paper's guarantee is void: the request {shown(request)} offers {excess}. "
        "Caps are still kept. Mend the record, or raise that bound."
    )
