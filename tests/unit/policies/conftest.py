from functools import partial

import pytest

from allocator import register_policy
from allocator.contracts.policy_names import REGISTERED
from tests.markets import market_with_distribution
from tests.unit.policies import documented

PACER = documented.pacer()


@pytest.fixture
def with_pacer():
    register_policy("pacer", PACER)
    yield
    REGISTERED.clear()


@pytest.fixture
def told(tmp_path):
    """Return a function that makes a pool with every key that a policy may need, and a log for that pool."""
    return partial(market_with_distribution, tmp_path)
