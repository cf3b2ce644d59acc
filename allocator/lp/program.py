"""Define the linear program: K rows that couple the requests, and one simplex for each request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from allocator.kernels.compilation import Flags, Floats
from allocator.requests.options import Options


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise revenue subject to floor ≤ use ≤ cap, where each request's fractions add up to at most 1.

    `blocks` may load each block on access. A floor of 0 and a cap of inf stand for none. With `must_assign`, the
    fractions of a request that has options add up to exactly 1. `penalty` is the cost of each unit short of a floor,
    and is inf for a hard floor.

    The rows flagged in `signed` may have negative amounts, as a ratio between two uses has. Their floor holds whatever
    its sign, and -inf stands for none.
    """

    blocks: Sequence[Options]
    floor: Floats
    cap: Floats
    must_assign: bool = False
    penalty: Floats | None = None
    signed: Flags | None = None

    @property
    def signed_rows(self) -> Flags:
        return np.zeros(len(self.floor), np.bool_) if self.signed is None else self.signed

    @property
    def floored(self) -> Flags:
        return self.floor > np.where(self.signed_rows, -np.inf, 0.0)

    def keeping_floors(self, kept: Flags) -> Program:
        """Return the program with only the flagged rows' floors."""
        return replace(self, floor=np.where(kept, self.floor, np.where(self.signed_rows, -np.inf, 0.0)))

    @property
    def shortfall_cost(self) -> Floats:
        return np.full(len(self.floor), np.inf) if self.penalty is None else np.asarray(self.penalty, np.float64)
