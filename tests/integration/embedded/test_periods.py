"""Periods and amendments survive a crash of the live stream."""

from itertools import pairwise

from tests.further_terms import with_every_term
from tests.integration.embedded.conftest import one_client
from tests.line_items import SITE, site_log
from tests.markets import decided
from tests.unit.sequencing.logs import eventful


@one_client
def test_kills_just_before_and_after_a_periods_end_and_an_amendment_change_no_assignment(site):
    pool, log = eventful(4, 400)
    site.contracts(pool)
    expected = decided(pool, log)
    place = {record["id"]: index for index, record in enumerate(log)}
    new_day = next(place[later["id"]] for one, later in pairwise(expected) if one["period"] != later["period"])

    # Each run is killed with answers that no checkpoint holds; every second one is then run on to a checkpoint.
    cuts = sorted({new_day, new_day + 1, place["pause"], place["pause"] + 2})
    for turn, (start, stop) in enumerate(pairwise([0, *cuts])):
        site.send(log[start:stop])
        site.crash_after(sum("options" in record for record in log[:stop]))
        if turn % 2 == 0:
            site.run()
    site.send(log[cuts[-1] :])
    site.run()
    assert site.assignments(len(expected)) == expected
    assert [letter["reason"] for letter in site.letters(2)] == ["bad_field", "duplicate"]


@one_client
def test_the_further_terms_and_their_events_survive_a_kill_and_a_checkpoint(site):
    pool, log = with_every_term(5, "daily", 400)
    site.contracts(pool)
    expected = decided(pool, log)
    site.send(log[:150])
    site.run()
    site.send(log[150:300])
    site.crash_after(sum("options" in record for record in log[:300]))
    site.send([*log[300:], {"id": "late", "pool": pool.name, "cancel": "r0"}])
    site.run()
    assert site.assignments(len(expected)) == expected
    assert "too old" in site.letters(1)[-1]["detail"]


@one_client
def test_raw_requests_and_a_channels_event_survive_a_kill_and_a_checkpoint(site):
    log = [record | {"pool": SITE.name} for record in site_log()]
    site.contracts(SITE)
    expected = decided(SITE, log)
    site.send(log[:1441])
    site.run()
    site.send(log[1441:1500])
    site.crash_after(1498)
    site.send(log[1500:])
    site.run()
    assert site.assignments(len(expected)) == expected
    assert sum(each["channel"] == "recipes" for each in expected) == 130
