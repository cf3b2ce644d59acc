"""Channels in a running pool: uses, bad requests, events, restarts and the plan."""

import json
import random
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import pytest

from allocator import Allocator, BadRecord, Option, Pool, Request
from allocator.engine import Engine
from allocator.matching.matcher import Matcher
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from allocator.sequencing import offers
from pipelines.cli import main
from tests.line_items import SITE, site_log

CARD = {
    "road": [{"if kg": "<=2", "cost": 6.1, "uses weight": "kg"}, {"if kg": ">2", "cost": "4.1 + 0.35 * kg"}],
    "air": [{"cost": "9 + 1.2 * kg", "uses weight": "kg - 0.5"}],
}
PARCELS = Pool("p", {"road": {}, "weight": {}}, requests=100, must_assign=True, channels=CARD)


def order(name, **attributes):
    return {"id": name, "attributes": attributes}


def offered(allocator, request):
    return [(each["channel"], each.get("row")) for each in allocator.decide(request).explain]


def used(allocator):
    return {name: entry["used"] for name, entry in allocator.status()["resources"].items()}


def test_a_channel_uses_one_of_its_own_resource_unless_a_column_says_otherwise():
    for cell, expected in (("", 1), (0, 0), ("2 * kg", 3)):
        allocator = Allocator(replace(PARCELS, channels={"road": [{"cost": 1, "uses road": cell}]}))
        allocator.decide(order("a", kg=1.5))
        assert used(allocator)["road"] == expected


def test_a_requests_own_options_come_first_and_one_without_attributes_keeps_only_those():
    allocator, own = Allocator(PARCELS, explain=True), [Option("bike", -3.0)]
    assert offered(allocator, Request("a", own, attributes={"kg": 3})) == [("bike", None), ("road", 2), ("air", 1)]
    assert offered(allocator, Request("b", own)) == [("bike", None)]
    assert offered(allocator, Request("c", attributes={"kg": 1})) == [("road", 1), ("air", 1)]


@pytest.mark.parametrize(
    ("kg", "detail"),
    [("heavy", 'attributes.kg: the channels need a number, got "heavy"'), (0.1, 'row 1 of "air" a use below 0')],
)
def test_a_value_that_the_table_cannot_take_is_a_dead_letter_and_its_id_stays_free(kg, detail):
    record = json.dumps(order("a", kg=kg)).encode()
    result = Allocator(PARCELS).decide_many([record, order("a", kg=1)])
    (letter,) = result.dead_letters
    assert detail in letter.detail and letter.raw == record
    assert [each.channel for each in result] == ["road"]


def test_a_missing_attribute_costs_the_option_and_is_warned_of():
    allocator = Allocator(PARCELS)
    assert allocator.decide(order("a", weight=3)).channel is None
    assert 'no "kg", so they are not offered' in allocator.status()["warnings"][0]


def test_a_pool_without_channels_refuses_a_request_without_options_until_an_event_brings_some():
    allocator = Allocator(replace(PARCELS, channels=None))
    with pytest.raises(BadRecord, match="options: missing; add this field, or give the pool a table of `channels`"):
        allocator.decide(order("a", kg=1))
    assert allocator.decide(order("b", kg=1) | {"options": []}).channel is None
    allocator.decide({"id": "t", "channels": CARD})
    assert allocator.decide(order("a", kg=1)).channel == "road"


def test_an_event_replaces_adds_and_removes_channels_at_its_place():
    allocator = Allocator(replace(PARCELS, policy="greedy"), explain=True)
    allocator.decide({"id": "t1", "channels": {"bike": [{"if kg": "<=5", "cost": 1}], "road": []}})
    assert offered(allocator, order("a", kg=3)) == [("air", 1), ("bike", 1)]
    allocator.decide({"id": "t2", "amend": {"bike": {"cap": 1}}})
    allocator = Allocator.restore(allocator.snapshot(), explain=True)
    allocator.decide({"id": "t3", "amend": {"co2": {}}, "channels": {"road": [{"cost": 2, "uses co2": 7}]}})
    assert [allocator.decide(order(name, kg=3)).channel for name in "bc"] == ["bike", "road"]
    assert used(allocator) == {"road": 1, "weight": 0, "bike": 1, "co2": 7}


@pytest.mark.parametrize(
    ("channels", "detail"),
    [
        ({"air": [{"cost": "9 + max(kg, 2)"}]}, 'channels.air.1.cost: "9 \\+ max'),
        ({"air": [{"cost": 1, "uses wieght": 1}]}, 'Did you mean "weight"'),
        ({"air": {"cost": 1}}, "channels.air: expected a list of rows"),
        ({"air": [{"kg": "<2", "cost": 1}]}, '"if kg"'),
        ({"air": [{"if \ud800": 1, "cost": 1}]}, "half of a surrogate pair"),
        ("rates.csv", "channels: expected an object"),
    ],
)
def test_a_bad_event_changes_nothing(channels, detail):
    allocator = Allocator(PARCELS)
    before = allocator.snapshot()
    with pytest.raises(BadRecord, match=detail):
        allocator.decide({"id": "t", "channels": channels})
    assert allocator.snapshot() == before


@pytest.mark.parametrize("field", [{"channels": "web"}, {"channels": {"a": [1]}}, {"actual": {"a": 1}}, {"actual": ""}])
def test_a_record_that_was_good_stays_good(field):
    records = [{"id": 1, "options": [{"channel": "a", "revenue": 1}]}, {"id": 2, "amend": {"road": {"cap": 5}}}]
    result = Allocator(replace(PARCELS, channels=None)).decide_many([record | field for record in records])
    assert len(result) == 1 and not result.dead_letters


def test_the_plan_knows_the_supply_of_a_line_item_that_an_event_adds():
    allocator = Allocator(SITE)
    allocator.decide_many(site_log())
    assert used(allocator) == {"sport": 300, "recipes": 130}


def test_blocks_single_requests_and_restarts_decide_alike():
    records, whole, single = site_log(), Allocator(SITE), Allocator(SITE)
    expected = list(whole.decide_many(records))
    assert [each for each in map(single.decide, records) if each] == expected
    restarted, found, cuts = Allocator(SITE), [], [0, 700, 1441, 1442, 1443, 1500, 2000, len(records)]
    for start, stop in pairwise(cuts):
        found += restarted.decide_many(records[start:stop])
        restarted = Allocator.restore(restarted.snapshot())
    assert found == expected
    assert restarted.status() == single.status() == whole.status()


def test_attributes_get_the_same_decisions_as_their_options_written_out():
    records = [record for record in site_log() if "attributes" in record]
    written = [
        {"id": record["id"], "time": record["time"]}
        | {
            "options": [Option("sport", 0, {"sport": 1})] * (record["attributes"]["section"] == "sport")
            + [Option("exchange", record["attributes"]["bid"])]
        }
        for record in records
    ]
    assert Allocator(SITE).decide_many(records) == Allocator(replace(SITE, channels=None)).decide_many(written)


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_is_the_same_when_its_blocks_are_matched_in_parts(engine, tmp_path, monkeypatch):
    (tmp_path / "rates.csv").write_text("channel,if kg,revenue\nroad,<=7,kg\nair,,0.5 * kg\n")
    (tmp_path / "pools.toml").write_text('[pools.p]\nchannels = "rates.csv"\nresources = { road = { cap = 90 } }')
    rows = (f"{number % 290},{'heavy' if number % 100 == 5 else number % 9}\n" for number in range(300))
    (tmp_path / "log.csv").write_text("id,kg\n" + "".join(rows))
    monkeypatch.chdir(tmp_path)
    for most in (10**6, 40):
        monkeypatch.setattr(offers, "MOST_OPTIONS", most)
        assert main(["replay", "log.csv", "--pools=pools.toml", f"--out={most}", f"--engine={engine}"]) == 0
    for name in ("assignments.jsonl", "dead_letters.jsonl", "summary.json"):
        assert (tmp_path / "40" / name).read_text() == (tmp_path / "1000000" / name).read_text() != ""


def test_an_event_stands_when_the_pool_goes_back_from_a_stray_time():
    records, allocator = site_log(), Allocator(SITE)
    stray = {"id": "stray", "time": "2026-03-13T00:00:00", "attributes": {"bid": 1}}
    allocator.decide_many([*records[:1440], stray, *records[1440:]])
    assert used(allocator) == {"sport": 300, "recipes": 130}
    assert any("stray" in warning for warning in allocator.status()["warnings"])


def test_a_block_is_matched_in_small_parts_after_an_event_that_enlarges_the_table(monkeypatch):
    monkeypatch.setattr(offers, "MOST_OPTIONS", 64)
    sizes, match = [], Matcher.match

    def counted(*arguments):
        sizes.append(len((matches := match(*arguments)).channel))
        return matches

    monkeypatch.setattr(Matcher, "match", counted)
    event = {"id": "t", "channels": {f"c{number}": [{"revenue": number}] for number in range(320)}}
    allocator = Allocator(replace(PARCELS, channels={}))
    result = allocator.decide_many([event, *(order(number) for number in range(60))])
    assert [each.channel for each in result] == ["c319"] * 60
    assert max(sizes) <= 64 * offers.MOST_EXCESS + 320


def test_events_may_replace_attributes_without_end_but_not_pass_their_limit():
    allocator = Allocator(replace(PARCELS, channels={"wide": [{f"if a{number}": 1 for number in range(254)}]}))
    for number in range(3):
        allocator.decide({"id": number, "channels": {"c": [{"if hour": 9, f"if b{number}": 1}]}})
    with pytest.raises(BadRecord, match="more than 256 attributes"):
        allocator.decide({"id": "t", "channels": {"d": [{"if weekday": "mon"}]}})


def test_a_missing_bid_gives_one_warning_and_a_floor_that_lacks_its_percent_sign_gives_another():
    pool = Pool("p", {"viewed": {"floor": 0.7}}, requests=2, channels={"ad": [{"revenue": "bid", "uses viewed": 0.6}]})
    allocator = Allocator(pool)
    allocator.decide_many([order("a"), order("b", bid=1)])
    no_bid, floor = allocator.status()["warnings"][:2]
    assert 'no "bid"' in no_bid and floor.endswith('is the amount 0.7. For a share of the requests, write "70%".')


@pytest.mark.parametrize("names", [["_co2"], ["co2", "_co2"], ["co2 "]])
def test_a_column_of_uses_reaches_its_resource_however_that_is_named(names):
    allocator = Allocator(Pool("p", {name: {} for name in names}, requests=9, channels={}))
    allocator.decide({"id": "t", "channels": {"air": [{"revenue": 1, f"uses {names[-1]}": 7}]}})
    allocator = Allocator.restore(allocator.snapshot())
    allocator.decide(order("a"))
    assert used(allocator) == dict.fromkeys(names, 0) | {names[-1]: 7}


def test_rows_from_pandas_or_a_database_may_have_nan_for_an_empty_cell_and_decimals():
    rows = [{"if kg": "<=2", "cost": Decimal("6.10")}, {"if kg": float("nan"), "cost": 9}]
    allocator = Allocator(replace(PARCELS, channels={"road": rows}))
    assert [allocator.decide(order(kg, kg=kg)).revenue for kg in (1, 3)] == [-6.1, -9]


def test_a_booking_whose_row_lacks_its_brackets_is_refused_whole():
    with pytest.raises(BadRecord, match=r"channels\.bike: expected a list of rows"):
        Allocator(PARCELS).decide({"id": "t", "amend": {"bike": {}}, "channels": {"bike": {"cost": 1}}})


def test_a_block_that_was_matched_ahead_follows_an_event_that_came_before_it():
    engine, decoder = Engine.start(PARCELS), Decoder.for_pools({"p": PARCELS})
    logs = [order("a", kg=1)], [order("b", kg=1)], [{"id": "t", "channels": {"road": []}}], [order("c", kg=1)]
    first, *later = (next(decode_any(log, decoder)).blocks[0] for log in logs)
    engine.push(first)
    channels = []
    for block, hand_over in [(block, engine.sequencer.offers.match_ahead(block)) for block in later]:
        hand_over()
        channels += [each.channel for assignments in engine.push(block).assignments for each in assignments]
    assert channels == ["road", "air"]


def test_thousands_of_line_items_that_share_their_supply_meet_nearly_all_their_floors():
    rng, names = random.Random(2), [f"item{number}" for number in range(2400)]
    channels = {name: [{"if page": place % 120, "revenue": rng.randint(1, 99)}] for place, name in enumerate(names)}
    pool = Pool("p", {name: {"floor": 30, "cap": 200} for name in names}, requests=240_000, channels=channels)
    allocator = Allocator(pool)
    allocator.decide_many(order(number, page=rng.randrange(120)) for number in range(240_000))
    assert allocator.status()["floors_missed"] < 100
