"""The readings that a pool gives as it runs."""

import msgspec
import numpy as np

from allocator.kernels.compilation import Floats, Indices


class Measurement(msgspec.Struct, frozen=True):
    """Every resource's use and price at a review or at the end of a horizon. Charts and alerts are made from these."""

    pool: str
    seq: int
    clock: float
    revenue: float
    used: Floats
    price: Floats
    at_risk: Indices  # These resources are expected to miss a floor.
    period: str | None = None  # `revenue` and `used` start again from 0 in each period.
    planned: Floats = msgspec.field(default_factory=lambda: np.empty(0))  # The plan expected this use by now.
    actual_revenue: float = 0.0  # The actual routing has earned this, if there is one.
