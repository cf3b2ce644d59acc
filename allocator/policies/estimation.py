"""Compute a stage's estimate from its sample. This needs none of the decider's state."""

import time

import msgspec
import numpy as np

from allocator.errors import described
from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.sequencing.stages import Sample
from allocator.state.packing import require


class Estimate(msgspec.Struct, frozen=True):
    """The policy's estimate from one stage. `seconds` is the time that it took, which affects no decision."""

    pool: str
    stage: int
    values: dict[str, Floats]
    seconds: float
    failure: str | None = None  # This is what the estimator raised. There are no values then.


def estimate_stage(policy: Policy, sample: Sample) -> Estimate:
    """Return the estimate, or its failure. Trying again would fail again, and so hold the pool up for ever."""
    began, own = time.perf_counter(), msgspec.structs.replace(sample, stage=sample.stage - sample.discarded)
    try:
        values = {name: np.array(value, np.float64, ndmin=1) for name, value in policy.estimate(own).items()}
        require(all(isinstance(name, str) and each.ndim == 1 for name, each in values.items()), "names or shapes")
    except MemoryError:  # This depends on the machine, and decisions must not.
        raise
    except Exception as error:
        return Estimate(sample.pool, sample.stage, {}, time.perf_counter() - began, described(error))
    return Estimate(sample.pool, sample.stage, values, time.perf_counter() - began)
