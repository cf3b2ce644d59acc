"""The default policy, which docs/adaptive.md explains."""

from allocator.contracts.pool import Pool
from allocator.policies.adaptive.planned import Planned
from allocator.policies.adaptive.policy import Adaptive
from allocator.policies.interface import Policy

__all__ = ["Adaptive", "Planned", "adaptive"]


def adaptive(pool: Pool) -> Policy:
    """Return the policy for this pool. Only a horizon in time has a calendar to plan on."""
    return Planned(pool) if pool.timed else Adaptive(pool)
