import json
import re
import uuid
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from allocator import Pool
from pipelines.cli import main
from tests.integration.reporting.browser import chromium, opened
from tests.markets import market, mid_flight, read_lines, used_by, write_log, write_pools
from tests.unit.decision.test_actual import parcel, shipper
from tests.unit.reporting.every_term import every_term

HOSTILE = ["<script>alert(1)</script>", "</script><img src=x onerror=alert(1)>", "<!--", "=1+1", "$data", "x" * 300]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def replay(folder, pools, records, *flags):
    paths = write_log(folder / "log.jsonl", records), write_pools(folder / "pools.toml", *pools)
    assert (
        main(["replay", str(paths[0]), "--pools", str(paths[1]), "--out", str(folder), "--engine", "local", *flags])
        == 0
    )
    return folder / "report.html", json.loads((folder / "summary.json").read_text())


def figures(element):
    """Return each figure by its key, after checking that its text agrees with its value."""
    found = {}
    for key, value, text in element.locator("data").evaluate_all(
        "all => all.map(d => [d.dataset.key, d.value, d.innerText])"
    ):
        found[key] = float(value) if value else None
        read = None if text == "–" else float(text.replace(",", "").rstrip("%")) / (100 if "%" in text else 1)
        assert read == (found[key] and pytest.approx(found[key], rel=0.005))
    return found


def cards(page):
    return {card.locator("h3").text_content(): card for card in page.locator(".contract").all()}


def assert_pool_is_shown(page, status):
    shown = figures(page.locator(".tiles"))
    assert len(shown) == 6 or (len(shown) == 5 and status["ratio"] > 0.9999 and "–*" in page.inner_text(".tiles"))
    assert shown == {key: status[key] for key in shown}
    for name, card in cards(page).items():
        expected = {key: status["resources"][name][key] for key in ("floor", "used", "cap", "price")}
        assert figures(card) == expected | {"price": pytest.approx(expected["price"], rel=1e-4)}
    assert figures(page.locator("#rejections")) == status["rejections"]


def assert_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.wait_for_timeout(100)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    sizes = page.locator("main :is(text, p, dt, data, h3, span)").evaluate_all(
        "all => all.map(each => parseFloat(getComputedStyle(each).fontSize))"
    )
    assert min(sizes) >= 11


def troubled():
    pool, records = market(0, 1500)
    resources = {**pool.resources, "channel_c": {"floor": 1400}, "channel_a": {"cap": 50}, "spare": {}}
    return replace(pool, resources=resources), [*records, b"{", records[0], {"id": "x", "options": 7}]


def test_a_clean_run_says_so_first_and_its_figures_are_the_summarys(browser, tmp_path):
    pool, records = market(1, 2000)
    report, summary = replay(tmp_path, [pool], records)
    with opened(browser, report) as page:
        assert page.inner_text("h1") == "Every floor was met, and no cap was broken."
        assert cards(page).keys() == pool.resources.keys()
        assert_pool_is_shown(page, summary["pools"]["market"])

        # The middle of a chart shows what the first half of the assignments used.
        chart = cards(page)["channel_b"].locator("svg").first
        chart.hover(position={"x": 42 + (chart.bounding_box()["width"] - 46) / 2, "y": 50})
        half = used_by(records, read_lines(tmp_path / "assignments.jsonl")[:1000])["channel_b"]
        assert page.inner_text(".tip").splitlines()[:2] == ["Request 1,000", f"Delivered {half}"]
        assert_fits_a_phone(page)


def test_missed_floors_come_first_and_dead_letters_are_told_by_reason(browser, tmp_path):
    pool, records = troubled()
    report, summary = replay(tmp_path, [pool], records)
    status = summary["pools"]["market"]
    missed = {name for name, resource in status["resources"].items() if resource["at_risk"]}
    with opened(browser, report) as page:
        assert "channel_c" in missed and page.inner_text("h1").startswith(f"{len(missed)} floor")
        assert set(list(cards(page))[: len(missed)]) == missed
        assert f"{1400 - status['resources']['channel_c']['used']:,} short" in cards(page)["channel_c"].inner_text()
        assert_pool_is_shown(page, status)
        assert figures(page.locator("#dead-letters")) == {"bad_json": 1, "duplicate": 1, "bad_field": 1}
        assert "log.jsonl:1501" in page.inner_text("#dead-letters")
        page.fill("input", "QUAL")
        assert list(cards(page)) == ["quality"]
        assert_fits_a_phone(page)


def test_a_run_that_left_records_out_is_not_shown_as_perfect(browser, tmp_path):
    options = [{"channel": "van", "revenue": 1}]
    days = ["2026-03-24", "2026-03-25", "3/25/2026"]
    records = [{"id": day, "time": day, "options": options} for day in days]
    report, summary = replay(tmp_path, [Pool("p", {}, period="day", policy="greedy")], records)
    assert summary["pools"]["p"]["ratio"] == pytest.approx(1)
    with opened(browser, report) as page:
        assert (page.inner_text("header.broken h1"), page.locator("#periods tbody tr").count()) == (
            "1 record could not be used.",
            2,
        )
        assert not re.search(r"\d%", page.inner_text("body"))


def test_names_stay_text_in_the_page_and_the_terminal(browser, tmp_path, capsys):
    pools = [Pool(name, {each: {"floor": 99} for each in HOSTILE}) for name in HOSTILE[:2]]
    options = [{"channel": name, "revenue": 1, "uses": {name: 1}} for name in HOSTILE]
    records = [{"id": "r", "pool": pool.name, "options": options} for pool in pools]
    report, _ = replay(tmp_path, pools, [*records, {"id": "s", "pool": HOSTILE[1] * 2, "options": []}])
    printed = capsys.readouterr().out
    assert all(name in printed for name in HOSTILE[:-1])
    with opened(browser, report) as page:
        assert sorted(cards(page)) == sorted(HOSTILE)
        assert page.locator("#pools td button").all_inner_texts() == HOSTILE[:2]
        assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
        assert_fits_a_phone(page)


def test_of_several_pools_the_one_in_trouble_is_shown_and_any_can_be_chosen(browser, tmp_path):
    (easy, easy_log), (hard, hard_log) = market(1, 1000, "easy"), troubled()
    idle = Pool("idle", {"a": {"cap": 1}}, period="week")
    report, summary = replay(tmp_path, [easy, idle, hard], easy_log + hard_log, "--no-bound")
    with opened(browser, report) as page:
        assert_pool_is_shown(page, summary["pools"]["market"])
        for name in ("easy", "idle"):
            page.click(f"#pools button:text-is('{name}')")
            assert_pool_is_shown(page, summary["pools"][name])


def a_year():
    rng, records = np.random.default_rng(0), []
    for day in range(365):
        _, log = market(day, 8 if day in (40, 200) else int(rng.integers(25, 40)))
        stamp = date(2026, 1, 1) + timedelta(day)
        records += [
            r | {"id": f"{day}-{n}", "time": f"{stamp}T{n * 24 // len(log):02}:00:00Z"} for n, r in enumerate(log)
        ]
    resources = {f"channel_{letter}": {"floor": 1, "cap": 15} for letter in "abcd"} | {"quality": {"floor": 8}}
    return Pool("market", resources, period="day", policy="dual-descent"), records


def test_a_year_of_days_shows_each_and_marks_those_missed(browser, tmp_path):
    pool, records = a_year()
    report, summary = replay(tmp_path, [pool], records, "--no-bound")
    status = summary["pools"]["market"]
    missed = [period["period"] for period in status["periods"] if period["resources"]["quality"]["at_risk"]]
    assert report.stat().st_size < 500_000 and "2026-02-10" in missed
    with opened(browser, report) as page:
        assert_pool_is_shown(page, status)
        assert cards(page)["quality"].locator("circle").count() == len(missed)
        page.fill("#periods input", "2026-02-10")
        shown = figures(page.locator("#periods tbody"))
        assert len(shown) == 5 and shown == {key: status["periods"][40][key] for key in shown}
        assert_fits_a_phone(page)


def test_a_horizon_in_time_is_drawn_on_the_pools_own_clock(browser, tmp_path):
    pool, records = market(0, 400, requests=None, start="2026-03-01", end="2026-03-01", timezone="Asia/Tokyo")
    records = [r | {"time": f"2026-03-01T{n // 20:02}:{n % 20 * 3:02}:00+09:00"} for n, r in enumerate(records)]
    with opened(browser, replay(tmp_path, [pool], records, "--no-bound")[0]) as page:
        assert {"00:00", "19:57"} <= set(page.locator("#revenue text").all_text_contents())


def many_resources(folder, names):
    rng = np.random.default_rng(0)
    caps = rng.integers(100, 100_000, len(names)).tolist()
    (folder / "wide.csv").write_text("resource,cap\n" + "".join(f"{n},{c}\n" for n, c in zip(names, caps, strict=True)))
    (folder / "wide.toml").write_text(
        '[pools.ads]\nresources = "wide.csv"\npolicy = "dual-descent"\nrequests = 1_000_000'
    )
    picks = rng.integers(len(names), size=2000).tolist()
    log = [
        {"id": str(n), "options": [{"channel": "c", "revenue": 1, "uses": {names[k]: 9.5}}]}
        for n, k in enumerate(picks)
    ]
    flags = ["--pools", str(folder / "wide.toml"), "--out", str(folder), "--engine", "local", "--no-bound"]
    assert main(["replay", str(write_log(folder / "log.jsonl", log)), *flags]) == 0
    return folder / "report.html", json.loads((folder / "summary.json").read_text())["pools"]["ads"]


def test_any_of_200_000_resources_can_be_found_in_a_page_under_5_mb(browser, tmp_path):
    report, status = many_resources(tmp_path, [f"campaign_{index}" for index in range(200_000)])
    assert report.stat().st_size < 5_000_000
    with opened(browser, report) as page:
        assert page.evaluate("document.querySelectorAll('*').length") < 2000
        page.fill("input", "campaign_199999")
        assert list(cards(page)) == ["campaign_199999"]
        assert_pool_is_shown(page, status)


def test_what_does_not_fit_is_left_out_and_the_page_says_so(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("allocator.reporting.page.MOST_PLAIN_BYTES", 0)
    monkeypatch.setattr("allocator.reporting.page.MOST_BYTES", 100_000)
    report, _ = many_resources(tmp_path, [str(uuid.uuid5(uuid.NAMESPACE_OID, str(index))) for index in range(5000)])
    assert report.stat().st_size < 140_000
    with opened(browser, report) as page:
        assert "most at risk of 5,000 fit in this page" in page.inner_text("#contracts")


def test_a_log_that_ends_in_mid_flight_is_drawn_beside_the_plan_and_says_who_is_behind(browser, tmp_path):
    pool, records = mid_flight()
    report, summary = replay(tmp_path, [pool], records, "--no-bound")
    resources = summary["pools"]["ads"]["resources"]
    with opened(browser, report) as page:
        shown = cards(page)
        assert [(name, card.locator(".pill").inner_text()) for name, card in shown.items()] == [
            ("finished", "200 short"),
            ("starved", f"{round(resources['starved']['planned'])} behind plan"),
            ("served", "On plan"),
            ("to_come", "Not begun"),
        ]
        assert 'Behind plan: "starved".' in page.inner_text(".warnings")
        assert "3 still had time" in page.inner_text(".outcome")
        assert "4 Mar to 7 Mar" in shown["starved"].inner_text()
        chart = shown["starved"].locator("svg").first
        chart.hover(position={"x": chart.bounding_box()["width"] - 2, "y": 50})
        planned = round(resources["starved"]["planned"])
        assert page.inner_text(".tip").splitlines()[1:3] == ["Delivered 0", f"Planned {planned}"]
        assert chart.locator("path.plan").count() == 1
        assert_fits_a_phone(page)


def test_a_card_lists_its_further_limits_and_counts_their_missed_windows(browser, tmp_path):
    pool, records = mid_flight()
    limits = [{"period": "day", "floor": 150}, {"period": "week", "cap": 500}]
    pool = replace(pool, end="2026-03-05", resources={"served": {"limits": limits}})
    report, summary = replay(tmp_path, [pool], records, "--no-bound")
    assert summary["pools"]["ads"]["floors_missed"] == 4
    with opened(browser, report) as page:
        card = cards(page)["served"]
        assert card.locator(".pill").inner_text() == "Missed in 4 windows"
        assert [row.locator("td").all_inner_texts() for row in card.locator("tr:has(td)").all()] == [
            ["Last day", "150", "68", "–", "missed 4 of 4 days"],
            ["Last week", "–", "500", "500", "at cap"],
        ]
        assert_fits_a_phone(page)


def test_cards_show_the_further_terms_and_the_money_adds_up_to_the_extended_end(browser, tmp_path):
    base = "<b>west</b>"
    report, _ = replay(tmp_path, [(made := every_term(base))[0]], made[1])
    with opened(browser, report) as page:
        shown = cards(page)
        pills = {name: card.locator(".pill").inner_text() for name, card in shown.items()}
        assert [pills[name] for name in ("on_time", "silver", "gold")] == ["Share met", "Rebate earned", "No rebate"]
        terms = shown["on_time"].locator(".terms li").all_inner_texts()
        assert terms == ["Priority 1"]
        assert shown["on_time"].locator("dd").all_inner_texts()[:2] == [f"93% of {base}", "95.0%"]
        assert shown["gold"].locator(".terms").inner_text() == "Rebate of 70 not earned"
        rows = [row.locator("td").all_inner_texts() for row in shown["shoes"].locator("tr:has(td)").all()]
        assert rows[0] == ["Last day", "–", "90 in total", "3 per user a day", "ok"]
        assert [shown[name].locator("path.band").count() for name in ("on_time", "shoes", "silver")] == [0, 0, 1]

        money = figures(page.locator(".tiles > div").first)
        assert money == {"revenue": 780, "penalties": 5, "rebates": 40, "net": 815}
        assert "earned 815 after penalties and rebates" in page.inner_text(".outcome")
        assert "10 cancelled" in page.inner_text(".tiles")
        assert "5 Mar" in page.locator("#revenue text").all_text_contents()
        chart = page.locator("#revenue svg").first
        chart.hover(position={"x": chart.bounding_box()["width"] - 2, "y": 50})
        assert page.inner_text(".tip").splitlines()[1] == "Net revenue 815"
        assert_fits_a_phone(page)


def test_a_rebate_out_of_reach_is_no_failure_and_periods_count_those_earned(browser, tmp_path):
    pool, records = every_term()
    resources = pool.resources | {"silver": {"floor": 95, "rebate": 40}, "fined": {}}
    report, _ = replay(tmp_path, [replace(pool, resources=resources, period="day")], records)
    with opened(browser, report) as page:
        assert page.inner_text("header.kept h1") == "No floor was missed, and no cap was broken."
        assert cards(page)["silver"].locator(".pill").inner_text() == "Rebate in 3 of 4 days"
        assert page.locator("#periods [data-key=net]").all_inner_texts() == ["240", "240", "240", "180"]


def test_a_share_within_one_use_of_its_floor_or_cap_is_not_shown_as_trouble(browser, tmp_path):
    resources = {name: {"floor": share, "cap": share} for name, share in (("main", "80%"), ("trial", "20%"))}
    options = [{"channel": name, "revenue": 1, "uses": {name: 1}} for name in resources]
    records = [{"id": str(number), "options": options} for number in range(103)]
    with opened(browser, replay(tmp_path, [Pool("p", resources, must_assign=True)], records)[0]) as page:
        assert sorted(page.locator(".pill").all_inner_texts()) == ["At its cap", "Floor met"]


def test_a_shipper_sees_the_saving_first_and_costs_and_shares_as_such(browser, tmp_path):
    pool = shipper({"floor": "50%"}, {"floor": 30}, requests=100, policy="adaptive")
    report, _ = replay(tmp_path, [pool], [parcel(number, "air" if number % 5 else "van") for number in range(100)])
    with opened(browser, report) as page:
        assert page.inner_text("header.kept h1") == "Saved 100 (38.5%) against the actual routing."
        assert 'The actual routing cost 260 and missed 1 floor ("van").' in page.inner_text("#actual")
        assert page.locator(".tiles > div").first.inner_text().split()[:2] == ["Cost", "160"]
        van = cards(page)["van"]
        assert van.locator("dd").all_inner_texts()[:2] == ["50%", "70.0%"]
        assert van.locator(".actual").inner_text() == "Actual routing: 20.0%, missed a floor"
        chart = page.locator("#revenue svg").first
        chart.hover(position={"x": chart.bounding_box()["width"] - 2, "y": 50})
        assert page.inner_text(".tip").splitlines()[1:3] == ["Cost 160", "Actual routing 260"]
        assert "evenue" not in page.inner_text("body")
        assert_fits_a_phone(page)


def test_of_several_pools_a_loss_and_a_gain_that_is_not_like_for_like_are_marked(browser, tmp_path):
    pools = [replace(shipper({"cap": 2}), name="loss"), replace(shipper(), name="gaps")]
    channels = {"loss": ["van"] * 4, "gaps": ["air", "air", "air", None]}
    log = [parcel(n, each) | {"pool": name} for name, own in channels.items() for n, each in enumerate(own)]
    with opened(browser, replay(tmp_path, pools, log)[0]) as page:
        headline = "Against the actual routing, 1 pool saved and 1 pool lost, but not like for like."
        assert page.inner_text("header.broken h1") == headline
        assert page.locator("#pools td:nth-child(2)").all_inner_texts() == ["lost 4 (100.0%)", "6 (66.7%)†"]
        page.click("#pools button:text-is('gaps')")
        assert "leaves out 1 request with no actual" in page.inner_text("#actual .caveat")
        assert page.locator("#revenue path.actual").count() == 0
        assert_fits_a_phone(page)
