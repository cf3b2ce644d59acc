"""From a stage's sample to its estimate, apart from the allocator's state."""

import time

import msgspec
import numpy as np

from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.sequencing.stages import Sample


class Estimate(msgspec.Struct, frozen=True):
    """What the policy made of one stage. `seconds` is how long that took, and decides nothing."""

    pool: str
    stage: int
    values: dict[str, Floats]
    seconds: float


def estimate_stage(policy: Policy, sample: Sample) -> Estimate:
    began = time.perf_counter()
    values = {name: np.array(value, np.float64, ndmin=1) for name, value in policy.estimate(sample).items()}
    return Estimate(sample.pool, sample.stage, values, time.perf_counter() - began)
