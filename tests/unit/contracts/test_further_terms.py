"""The further terms are read alike from TOML, a CSV file and an amendment, and mistakes in them are named."""

import json

import pytest

from allocator import Allocator, BadRecord, InputError, Pool, load_pools
from allocator.contracts.amendments import Contracts

TOML = """
[pools.p]
end = 2026-03-31
cancellable = 1000
[pools.p.resources]
west = {}
on_time = { floor = "93.5 % OF west", limits = [{ period = "week", floor = "90% of west" }] }
sponsor = { floor = "25% of offers", priority = 1, limits = [
  { per = "user", period = "day", cap = 3 }, { per = "page", cap = 1 }] }
road = { floor = 19000, rebate = 4000.5 }
"""
CSV = """Resource;Floor;Cap;Rebate;Priority;Period;Per
west;;;;;;
on_time;93,5% of west;;;;;
on_time;90 % of west;;;;week;
sponsor;25% of offers;;;1;;
sponsor;;3;;;day;user
sponsor;;1;;;;page
road;19.000;;4.000,50 €;;;
"""


def test_toml_a_csv_file_and_an_amendment_agree(tmp_path):
    (tmp_path / "a.toml").write_text(TOML)
    (tmp_path / "b.toml").write_text('[pools.p]\nend = 2026-03-31\ncancellable = 1000\nresources = "r.csv"')
    (tmp_path / "r.csv").write_text(CSV, encoding="utf-8")
    pool = load_pools(tmp_path / "a.toml")["p"]
    assert pool == load_pools(tmp_path / "b.toml")["p"]
    assert pool.resources["on_time"].floor == "93.5% of west"
    amended = Contracts(Pool("p", end="2026-03-31"))
    amended.amend(json.dumps({"on_time": {"floor": "93.5% of west"}, "west": {}}))
    assert amended.further.shares.tolist() == [(0, -1, 1, 0.935, False)]


@pytest.mark.parametrize(
    ("terms", "told"),
    [
        ({"floor": "9% of wets"}, 'a.floor: there is no resource "wets". Did you mean "west"?'),
        ({"floor": "9% of requests"}, 'a bare "N%" is one of all requests'),
        ({"limits": [{"period": "day", "cap": "9% of a"}]}, "a.limits.1.cap: a resource cannot have a share of itself"),
        ({"floor": "40% of west", "cap": "30% of west"}, "floor 40% of west is above cap 30% of west"),
        ({"floor": "9% of offers", "pacing": "even"}, "Remove `pacing`"),
        ({"floor": "9% west"}, 'such as "7%" or "7% of NAME"'),
        ({"rebate": 5}, "Add `floor`"),
        ({"floor": 1, "priority": 0}, "a whole number, 1 or more"),
        ({"limits": [{"per": "user", "floor": 1, "cap": 2}]}, "has only a cap"),
        ({"limits": [{"per": "user", "cap": "2%"}]}, "cannot be a share"),
    ],
)
def test_a_mistake_is_named_in_the_contracts_and_in_an_amendment(terms, told):
    with pytest.raises(InputError) as refused:
        Pool("p", {"west": {}, "a": terms}, end="2026-03-31")
    with pytest.raises(BadRecord) as bad:
        Allocator(Pool("p", {"west": {}}, end="2026-03-31")).decide({"id": "a", "amend": {"a": terms}})
    assert told in str(refused.value)
    assert told in bad.value.detail


@pytest.mark.parametrize(
    ("key", "told"),
    [
        ("weekly_cap", 'limits = [{ period = "week", cap = … }]'),
        ("daily_floor", 'limits = [{ period = "day", floor = … }]'),
        ("MonthlyMinimum", 'limits = [{ period = "month", floor = … }]'),
        ("frequency_cap", 'limits = [{ per = "user", period = "day", cap = … }]'),
        ("max_cap", 'Did you mean "cap"?'),
        ("min_use", "The keys are floor, cap"),
        ("daily_cpa", 'Did you mean "daily_cap"?'),
        ("start_date", 'Did you mean "start"?'),
        ("max_revenue", "It belongs to a pool."),
    ],
)
def test_an_unknown_key_never_suggests_one_that_means_something_else(key, told):
    with pytest.raises(InputError) as refused:
        Pool("p", {"a": {key: 1}})
    assert told in str(refused.value)


@pytest.mark.parametrize("column", ["weekly_cap", "Daily Floor"])
def test_an_unknown_column_points_to_the_rows_of_limits(tmp_path, column):
    (tmp_path / "pools.toml").write_text('[pools.p]\nresources = "r.csv"')
    (tmp_path / "r.csv").write_text(f"resource,{column}\na,1\n")
    with pytest.raises(InputError, match="`limits`: a further row with `period`"):
        load_pools(tmp_path / "pools.toml")


@pytest.mark.parametrize(
    "terms", [{"rebate": 1}, {"priority": 1}, {"cap": "9% of offers"}, {"limits": [{"per": "user", "cap": 1}]}]
)
def test_the_papers_policies_refuse_the_further_terms(terms):
    settings = {"policy": "staged-auto", "requests": 1000, "max_revenue": 1, "epsilon": 0.1}
    plain = {"floor": 9, "max_use": 1}
    with pytest.raises(InputError, match="has no place for"):
        Allocator(Pool("p", {"a": plain | terms}, **settings))
    with pytest.raises(InputError, match="has no place for `cancellable`"):
        Allocator(Pool("p", {"a": plain}, cancellable=5, **settings))
    with pytest.raises(BadRecord, match="has no place for"):
        Allocator(Pool("p", {"a": plain}, **settings)).decide({"id": "a", "amend": {"a": terms}})


def test_a_rebate_on_the_row_of_a_weekly_floor_is_refused(tmp_path):
    (tmp_path / "pools.toml").write_text('[pools.p]\nperiod = "month"\nresources = "r.csv"')
    (tmp_path / "r.csv").write_text("resource,period,floor,rebate\na,,90,\na,week,20,5\n")
    with pytest.raises(InputError, match=r"r\.csv:3: rebate: only a resource's own floor earns one"):
        load_pools(tmp_path / "pools.toml")
