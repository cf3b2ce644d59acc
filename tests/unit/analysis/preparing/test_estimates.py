"""Prepare exports whose true prices are known, and judge each log by those prices."""

import re
from typing import NamedTuple

import numpy as np
import pytest

from pipelines.cli import main
from tests.markets import read_lines

CARRIERS = ("post", "van", "air")
SHIPPING = ("--cost", "paid", "--per", "kg", "--like", "zone")
CARDS = {
    "linear": lambda carrier, kg: (3, 7, 9)[carrier] + (1.4, 0.5, 0.9)[carrier] * kg,
    "a minimum charge": lambda carrier, kg: max((4, 12, 9)[carrier], (1.7, 0.8, 1.2)[carrier] * kg),
    "bands": lambda carrier, kg: ((4, 14, 70), (9, 11, 19), (8, 16, 30))[carrier][(kg > 3) + (kg > 12)] + 0.2 * kg,
}


class Prepared(NamedTuple):
    log: list
    said: str
    warned: str

    def gain(self, revenue=lambda row, option: option["revenue"]):
        """Return the gain of each request's best option, in percent, when options are worth `revenue`."""
        best = actual = 0
        for row, request in enumerate(self.log):
            (taken,) = [option for option in request["options"] if option["channel"] == request["actual"]]
            best += revenue(row, max(taken, *request["options"], key=lambda option: option["revenue"]))
            actual += revenue(row, taken)
        return 100 * (best - actual) / abs(actual)

    @property
    def range(self):
        return tuple(map(float, re.search(r"that is (\S+)% to (\S+)%", self.said).groups()))


@pytest.fixture
def prepare(tmp_path, capsys):
    def run(columns, *flags):
        rows = [columns, *zip(*columns.values(), strict=True)]
        (export := tmp_path / "export.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        log = tmp_path / "log"
        assert main(["prepare", str(export), "--out", str(log), "--channel", "took", *flags]) == 0
        said, notes = capsys.readouterr()
        return Prepared(read_lines(log), said, "".join(re.findall("warning: .*", notes)))

    return run


def shipments(card, noise=0.0, count=3000):
    """Post mostly gets the light parcels, and none above 12 kg."""
    rng = np.random.default_rng(1)
    kg, zone = rng.lognormal(1.2, 1, count).clip(0.1, 30).round(1).tolist(), rng.integers(1, 4, count)
    took = [
        rng.choice(3, p=[0.6, 0.2, 0.2] if each <= 3 else [0.2, 0.6, 0.2] if each <= 12 else [0, 0.8, 0.2])
        for each in kg
    ]
    paid = (np.array(list(map(card, took, kg))) + zone) * rng.normal(1, noise, count)
    return {"zone": zone, "kg": kg, "took": [CARRIERS[each] for each in took], "paid": paid.round(2)}


def impressions(rates, count):
    rng = np.random.default_rng(1)
    item = rng.integers(0, len(rates), count)
    return {"took": [f"item_{each}" for each in item], "click": (rng.random(count) < np.take(rates, item)).astype(int)}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("card", CARDS.values(), ids=CARDS)
def test_the_saving_is_that_of_the_true_card_and_raises_no_warning(prepare, card, noise):
    prepared = prepare(export := shipments(card, noise), *SHIPPING)
    true = prepared.gain(lambda row, o: -card(CARRIERS.index(o["channel"]), export["kg"][row]) - export["zone"][row])
    low, high = prepared.range
    assert true > 5 and prepared.gain() == pytest.approx(true, abs=1) and f"({prepared.gain():.1f}%)" in prepared.said
    assert low - 0.3 < true < high + 0.3 and high - low < 3 and not prepared.warned


def test_the_past_choices_add_up_to_the_past_cost_but_hide_each_rows_luck(prepare):
    export = shipments(CARDS["linear"], noise=0.1)
    log = prepare(export, *SHIPPING).log
    own = np.array([-o["revenue"] for each in log for o in each["options"] if o["channel"] == each["actual"]])
    true = np.array(list(map(CARDS["linear"], map(CARRIERS.index, export["took"]), export["kg"]))) + export["zone"]
    assert own.sum() == pytest.approx(export["paid"].sum(), rel=1e-4)
    assert np.abs(own - true).mean() < 0.2 * np.abs(export["paid"] - true).mean()


def test_a_channel_is_not_offered_beyond_its_sizes_nor_up_to_one_stray_row(prepare):
    export = shipments(CARDS["linear"])
    export["took"][int(np.argmax(export["kg"]))] = "post"
    prepared = prepare(export, *SHIPPING)
    has_post = np.array([any(o["channel"] == "post" for o in each["options"]) for each in prepared.log])
    kg = np.array(export["kg"])
    assert not has_post[(kg > 12) & (kg < 30)].any() and has_post[kg <= 12].mean() > 0.98
    assert re.search(rf"post .* {has_post.sum():,} +0.1 to 30 +{(~has_post).sum():,}", prepared.said)


def test_a_use_that_follows_the_size_is_the_requests_own(prepare):
    log = prepare(export := shipments(CARDS["linear"]), *SHIPPING, "--use", "kg").log
    for kg, request in zip(export["kg"], log, strict=True):
        assert [option["uses"]["kg"] for option in request["options"]] == pytest.approx([kg] * len(request["options"]))


def test_equal_items_get_one_estimate_and_a_warning(prepare):
    prepared = prepare(impressions([0.005] * 34, 10_000), "--revenue", "click")
    assert prepared.gain() == pytest.approx(0, abs=1e-3) and "no more than chance" in prepared.warned


def test_items_that_truly_differ_raise_no_warning(prepare):
    rates = [0.1] + [0.02] * 9
    prepared = prepare(impressions(rates, 20_000), "--revenue", "click")
    low, high = prepared.range
    assert low < prepared.gain(lambda _, option: rates[int(option["channel"][5:])]) < high and not prepared.warned


def test_a_small_saving_among_noisy_prices_is_said_to_be_within_the_error(prepare):
    rng = np.random.default_rng(1)
    took = rng.choice(CARRIERS, 600, p=[0.49, 0.505, 0.005])
    paid = np.where(took == "air", 40, 10) + rng.normal(0, 3, 600)
    assert "within the error" in prepare({"took": took, "paid": paid}, "--cost", "paid").warned


def test_a_column_that_explains_the_saving_away_is_named_with_its_flag(prepare):
    export = shipments(CARDS["bands"])
    assert 'add --per "kg"' in prepare(export, "--cost", "paid", "--like", "zone").warned
    assert not prepare(export, "--cost", "paid", "--per", "kg").warned  # The zone adds the same to every carrier.
    export["paid"] += 10 * (far := np.array(export["took"]) != "post") * (remote := np.arange(3000) % 4 > 0)
    assert 'add --like "remote"' in prepare(export | {"remote": far & remote}, *SHIPPING).warned


def test_columns_that_only_repeat_the_channel_or_the_cost_raise_no_warning(prepare):
    export = shipments(CARDS["bands"], noise=0.05)
    more = {"service": [name.upper() for name in export["took"]], "tax": (0.2 * export["paid"]).round(2)}
    assert not prepare(export | more | {"ref": range(1, 3001)}, *SHIPPING).warned
    assert 'add --per "kg"' in prepare(export | more, "--cost", "paid").warned


def test_an_amount_far_above_the_rest_is_named_with_its_line(prepare):
    export = shipments(CARDS["linear"])
    export["paid"][98] = 99_999
    assert "export.csv:100: paid is 99,999" in prepare(export, *SHIPPING).warned


def test_too_many_estimates_are_refused(tmp_path, capsys):
    rows = "".join(f"c{row % 2000},{row + 1},1\n" for row in range(8000))
    (export := tmp_path / "export.csv").write_text("took,kg,paid\n" + rows)
    assert main(["prepare", str(export), "--out", str(tmp_path / "log"), "--channel=took", *SHIPPING[:4]]) == 2
    assert "export.csv: its sizes and channels need 12,002,000 estimates" in capsys.readouterr().err


def test_two_columns_that_explain_the_saving_away_only_together_are_both_named(prepare):
    rng = np.random.default_rng(1)
    kg, zone = rng.uniform(1, 10, 2000).round(1), rng.integers(0, 2, 2000)
    price = 10 + np.where(zone, 1.2 * kg, 10 - kg)
    took = np.where(rng.random(2000) < np.where(price < 15.5, 0.8, 0.2), "post", "van")  # Both charge the same.
    export = {"kg": kg, "zone": zone, "took": took, "paid": (price + rng.normal(0, 0.2, 2000)).round(2)}
    warned = prepare(export, "--cost", "paid").warned
    assert "together explain" in warned and 'add --per "kg"' in warned and 'add --like "zone"' in warned


def test_a_saving_that_takes_all_requests_to_be_alike_says_so_if_they_differ_in_any_column(prepare):
    export = impressions([0.3, 0.1], 1000) | {"site": ["one"] * 1000}
    assert not prepare(export, "--revenue", "click").warned
    warned = prepare(export | {"slot": ["top", "side"] * 500}, "--revenue", "click").warned
    assert "assumes that all requests are alike" in warned and 'such as "slot", give it' in warned


@pytest.mark.parametrize("marks", ["YN", "tf"])
def test_a_use_may_be_written_as_initials_but_a_letter_among_amounts_is_no_number(prepare, marks):
    export = {"took": ["van"] * 5, "paid": [2, 2, 2, 2, marks[1]], "ok": [*marks[0] * 3, *marks[1] * 2]}
    prepared = prepare(export, "--cost", "paid", "--use", "ok")
    assert [each["options"][0]["uses"]["ok"] for each in prepared.log] == [0.75] * 4
