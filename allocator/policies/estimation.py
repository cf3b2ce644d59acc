"""Compute a stage's estimate from its sample. This needs none of the decider's state."""

import time

import msgspec
import numpy as np

from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.sequencing.stages import Sample


class Estimate(msgspec.Struct, frozen=True):
    """The policy's estimate from one stage. `seconds` is the time that it took, which affects no decision."""

    pool: str
    stage: int
    values: dict[str, Floats]
    seconds: float


def estimate_stage(policy: Policy, sample: Sample) -> Estimate:
    began = time.perf_counter()
    values = {name: np.array(value, np.float64, ndmin=1) for name, value in policy.estimate(sample).items()}
    return Estimate(sample.pool, sample.stage, values, time.perf_counter() - began)
