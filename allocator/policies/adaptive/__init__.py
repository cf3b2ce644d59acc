"""The default policy, which docs/adaptive.md explains."""

from allocator.policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
