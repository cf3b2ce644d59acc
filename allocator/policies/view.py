"""What a pool has used and earned in its present horizon, in the form that kernels see."""

from typing import NamedTuple

import numpy as np

from allocator.contracts.terms import TERMS
from allocator.kernels.compilation import Floats

ACCOUNT = np.dtype(
    [
        ("used", "f8"),
        ("used_today", "f8"),
        ("after", "f8"),  # requests of the horizon expected after the resource's own end
        ("largest_use", "f8"),
        *((name, TERMS[name]) for name in TERMS.names or ()),
        ("tolerated", "f8"),  # what was used when the cap was last amended; that much breaks no cap
        ("recent_use", "f8"),  # use and `recent_requests` fade at each review, and their ratio is the present pace
        ("used_at_review", "f8"),
    ],
    align=True,
)

TOTALS = np.dtype(
    [
        ("seen", "i8"),  # requests of this horizon before the present one
        ("left", "f8"),  # requests expected from the present one on; 0 past a counted horizon
        ("assured", "f8"),  # requests that the horizon is sure to have, on which a share cap may count
        ("doubt", "f8"),  # the relative error of `left`, as a standard deviation; 0 in a counted horizon
        ("after_today", "f8"),  # how many of `left` are expected after local midnight; 0 in a counted horizon
        ("clock", "f8"),  # microseconds since 1970, or `seen` in a counted horizon
        ("opens", "f8"),  # the horizon's start and end on that clock
        ("closes", "f8"),
        ("revenue", "f8"),
        ("assigned", "i8"),
        ("recent_requests", "f8"),
        ("seen_at_review", "i8"),
        ("must_assign", "?"),
        ("timed", "?"),  # whether the horizon is a stretch of time, so that `left` is a forecast
    ],
    align=True,
)


class View(NamedTuple):
    """All that a policy sees. It reads the first two, and keeps its whole state in the other three."""

    accounts: np.ndarray  # an ACCOUNT for each resource
    totals: np.ndarray  # one TOTALS
    resources: np.ndarray  # the policy's `resource_fields`, for each resource
    overall: np.ndarray  # one record of the policy's `overall_fields`
    table: Floats  # the policy's `table()`
