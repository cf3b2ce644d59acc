from dataclasses import replace

import pytest

from allocator import Pool
from tests.markets import write_log
from tests.unit.analysis.checking.test_check import check, offers, overbooked
from tests.unit.analysis.checking.test_forecast import MARCH, traffic


def printed(ask, pool, log):
    return " ".join(ask("check", pool, log)[1].split())


def raw():
    return [{"id": each["id"], "time": each["time"], "attributes": {"zone": 3}} for each in traffic()]


def test_a_floor_with_no_row_cannot_be_met_if_the_channels_decide_every_option(ask):
    pool = Pool("p", {"a": {}, "new": {"floor": 10}}, channels={"a": [{"if zone": 3, "revenue": 1}]}, **MARCH)
    found = check(ask, pool, raw())
    assert (found["feasible"], len(found["causes"]), found["causes"][0] in found["notes"]) == (False, 1, True)
    assert 'no row for "new"' in found["causes"][0]
    assert check(ask, pool, traffic())["unchecked"] == ["new"]


def test_the_likely_cause_is_said_once_and_before_the_advice(ask):
    channels = {"a": [{"if zone": "2-4", "cost": 1}], "b": [{"cost": 2}]}
    output = printed(ask, Pool("p", {"a": {"floor": 10}}, channels=channels, must_assign=True, **MARCH), raw())
    assert output.index("For a range of numbers") < output.index("in conflict") < output.index("lower a")
    assert (output.count("For a range"), "prepare" in output, "is offered" in output) == (1, False, False)


@pytest.mark.parametrize(("bad", "status"), [(10, 0), (11, 2)])
def test_a_log_of_which_much_cannot_be_read_gets_no_verdict(ask, bad, status):
    log = offers(30, "a") + offers(1, "a") + offers(bad, "a", first=30, time="soon")
    found, output = ask("check", Pool("p", {"a": {"floor": 5}}), log)
    assert (found, "can all be met" in output, "log.jsonl:32: time" in output) == (status, not status, True)


def test_such_a_history_is_a_warning_and_decides_nothing(ask, tmp_path):
    history = write_log(tmp_path / "past.jsonl", traffic(days=7) + offers(100, "a", first=900, time="soon"))
    status, found = ask("check", Pool("p", {"a": {"floor": 5000}}, history=history, **MARCH), None, "--json")
    assert (status, found["feasible"], "cannot be read" in found["warnings"][0]) == (0, None, True)


def test_the_papers_figures_are_printed_only_for_its_policies(ask):
    pool, log = overbooked()
    for each in (pool, replace(pool, resources={"a": {"floor": 5}})):
        assert not any(word in printed(ask, each, log) for word in ("ξ", "staged", "guarantee"))
        assert "margin ξ*" in printed(ask, replace(each, policy="staged-auto"), log)


def test_small_prices_have_no_exponent_and_what_is_lacking_no_needless_fraction(ask):
    options = [{"channel": "a", "revenue": 0, "uses": {"a": 1}}, {"channel": "b", "revenue": 7.23e-5}]
    log = [{"id": number, "options": options} for number in range(100)]
    assert " -0.0000723 " in printed(ask, Pool("p", {"a": {"floor": 50}}), log)
    assert "4,435 are lacking" in printed(ask, Pool("p", {"a": {"floor": 4535.13}}), log)
