from dataclasses import replace

import pytest

from allocator import register_policy
from allocator.contracts.policy_names import REGISTERED
from tests.markets import market, write_log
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

    def make(policy, seed, count=600, **keys):
        pool, records = market(seed, count, name=policy, policy=policy, seed=seed, **keys)
        return replace(pool, distribution=write_log(tmp_path / f"{policy}.jsonl", records[::2])), records

    return make
