"""The greedy baseline, which ignores floors and future requests."""

from allocator.kernels.compilation import Floats
from allocator.policies.interface import Policy
from allocator.policies.view import View


class Greedy(Policy):
    """Take the highest revenue that fits: every price stays 0."""

    def warm_start(self, view: View, prices: Floats) -> None:
        """Ignore the earlier prices, since this policy's prices are always 0."""
