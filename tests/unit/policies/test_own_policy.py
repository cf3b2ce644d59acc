import os
import subprocess
import sys
from dataclasses import replace

import pytest

from allocator import Allocator, InputError, Policy, load_pools, register_policy
from allocator.contracts.policy_names import REGISTERED, installed_policies
from tests.markets import decided, market, read_lines, write_log, write_pools
from tests.unit.policies import documented


def test_the_documented_policy_is_thirty_lines_and_meets_floors_that_greedy_misses(with_pacer):
    assert len(documented.shown("pacer.py").splitlines()) <= 30
    pool, records = market(0, 3000)
    missed = {}
    for policy in ("pacer", "greedy"):
        allocator = Allocator(replace(pool, policy=policy))
        allocator.decide_many(records)
        missed[policy] = allocator.status()["floors_missed"]
    assert missed["pacer"] == 0 < missed["greedy"]


def test_an_installed_policy_runs_on_workers_in_other_processes(tmp_path, with_pacer):
    documented.install(tmp_path / "site")
    pool, records = market(1, policy="pacer")
    log, pools = write_log(tmp_path / "log.jsonl", records), write_pools(tmp_path / "pools.toml", pool)
    command = [sys.executable, "-m", "pipelines.cli", "replay", log, "--pools", pools, "--out", tmp_path / "run"]
    workers = ["--no-bound", "--direct_num_workers=2", "--direct_running_mode=multi_processing"]
    path = os.pathsep.join(map(str, [tmp_path / "site", documented.PAGE.parents[1]]))
    subprocess.run([*command, *workers], env=os.environ | {"PYTHONPATH": path}, check=True, timeout=600)
    assert read_lines(tmp_path / "run/assignments.jsonl") == decided(pool, records)


def test_neither_contracts_nor_a_snapshot_can_name_a_module(tmp_path, monkeypatch, with_pacer):
    (tmp_path / "unasked.py").write_text("from allocator import Policy")
    monkeypatch.syspath_prepend(tmp_path)
    pool, _ = market(2, policy="unasked:Policy")
    with pytest.raises(InputError, match=r"unknown policy .* entry point"):
        load_pools(write_pools(tmp_path / "pools.toml", pool))

    register_policy(pool.policy, REGISTERED["pacer"])
    snapshot = Allocator(pool).snapshot()
    del REGISTERED[pool.policy]
    with pytest.raises(InputError, match="unknown policy"):
        Allocator.restore(snapshot)
    assert "unasked" not in sys.modules


def test_a_wrong_registration_or_entry_point_is_named(monkeypatch):
    with pytest.raises(InputError, match="no built-in policy has"):
        register_policy("adaptive", Policy)
    with pytest.raises(InputError, match=r"subclass of allocator\.Policy"):
        register_policy("mine", dict)
    monkeypatch.setitem(installed_policies(), "mine", "no_such_module:Mine")
    with pytest.raises(InputError, match="cannot import no_such_module:Mine"):
        Allocator(market(0, 10, policy="mine")[0])
