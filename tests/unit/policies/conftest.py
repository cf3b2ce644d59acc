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
    """`told(policy, seed)` gives a pool that tells the policy all it may need, and a log drawn from that."""

    def make(policy, seed, count=600, **keys):
        pool, records = market(seed, count, name=policy, policy=policy, seed=seed, **keys)
        return replace(pool, distribution=write_log(tmp_path / f"{policy}.jsonl", records[::2])), records

    return make
