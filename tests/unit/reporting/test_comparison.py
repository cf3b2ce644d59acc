import json
from dataclasses import replace

from tests.markets import market


def test_each_policy_gets_what_its_own_replay_gets(ask, tmp_path):
    (first, first_log), (second, second_log) = market(0, 800, "a"), market(1, 300, "b", requests=None)
    pools, log = [first, second], [*first_log, b"nonsense", *second_log, first_log[0]]
    status, compared = ask("compare", pools, log, "--json", "--policy", "greedy", "--policy", "adaptive")
    assert (status, compared["dead_letters"]) == (0, 2)
    for policy in ("greedy", "adaptive"):
        ask("replay", pools, log, "--engine", "local", "--policy", policy, "--out", str(tmp_path / "run"))
        replayed = json.loads((tmp_path / "run/summary.json").read_text())["pools"]
        assert {name: pool["policies"][policy] for name, pool in compared["pools"].items()} == replayed


def test_policies_that_keep_the_contracts_come_first(ask):
    pool, records = market(0, 800)
    _, output = ask("compare", pool, records, "--policy", "greedy", "--policy", "adaptive")
    assert [line.split()[0] for line in output.splitlines()[3:6]] == ["hindsight", "adaptive", "greedy"]
    assert [line.split()[-2] != "0" for line in output.splitlines()[4:6]] == [False, True]


def test_a_policy_that_refuses_the_pool_is_left_out_with_its_reason(ask):
    pool, records = market(0, 100)
    pool = replace(pool, must_assign=True)
    status, output = ask("compare", pool, records, "--policy", "greedy", "--policy", "known-distribution")
    assert (status, "known-distribution was left out: " in output) == (0, True)
    assert ask("compare", pool, records, "--policy", "known-distribution")[0] == 2


def test_an_unknown_policy_is_a_wrong_call(ask):
    status, output = ask("compare", *market(0, 10), "--policy", "gredy")
    assert (status, 'Did you mean "greedy"' in output) == (2, True)
