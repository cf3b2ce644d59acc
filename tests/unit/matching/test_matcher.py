"""The compiled table against a plain reading of the rules, on random tables."""

import json
import operator
import random
from datetime import datetime, timedelta
from itertools import product

import numpy as np
import pytest

from allocator import Allocator, Pool
from allocator.contracts.channel_cells import number_in
from allocator.matching import row_index
from allocator.matching.attributes import OTHER_TEXT, AttributeReader
from allocator.matching.dead_rows import dead_rows
from allocator.matching.matcher import Matcher
from allocator.requests.texts import Texts

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
VALUES = {"zone": [1, 2, 3, "AK", "Süd"], "device": ["phone", 'a"b', "tv"], "weekday": DAYS}


def random_condition(rng, name):
    """Return a cell, and the same condition as a function."""
    if name in VALUES:
        listed, negated = rng.sample(VALUES[name], rng.randint(1, 2)), rng.random() < 0.3
        return "not " * negated + "|".join(map(str, listed)), lambda value: (value in listed) != negated
    sides = rng.sample([[">", ">="], ["<", "<="]], rng.randint(1, 2))
    bounds = [(rng.choice(side), rng.randint(0, 6) * (4 if name == "hour" else 1)) for side in sides]
    return " ".join(f"{s}{n}" for s, n in bounds), lambda value: all(SIGNS[s](value, n) for s, n in bounds)


def random_table(rng, names, channels, rows):
    table, rules = {}, {}
    for channel in (f"c{number}" for number in range(channels)):
        for _ in range(rng.randint(1, rows)):
            conditions = {name: random_condition(rng, name) for name in names if rng.random() < 0.6}
            base, rate = rng.randint(1, 999) / 100, rng.choice([0, 0.35])
            cells = {"revenue": f"{base} + {rate} * kg" if rate else base, "uses weight": "kg" if rate else ""}
            table.setdefault(channel, []).append({f"if {n}": cell for n, (cell, _) in conditions.items()} | cells)
            rules.setdefault(channel, []).append(({n: holds for n, (_, holds) in conditions.items()}, base, rate))
    return table, rules


def first_rows(rules, values):
    for channel, rows in rules.items():
        for number, (conditions, base, rate) in enumerate(rows, 1):
            if all(name in values and holds(values[name]) for name, holds in conditions.items()):
                yield channel, number, base, rate
                break


@pytest.mark.parametrize("seed", range(12))
def test_each_channels_first_matching_row_gives_its_option(seed, monkeypatch):
    monkeypatch.setattr(row_index, "MOST_BUCKETS", [1024, 3][seed % 2])  # With few buckets, rows are also compared.
    rng = random.Random(seed)
    table, rules = random_table(rng, [*VALUES, "kg", "hour"], rng.choice([3, 40]), 8)
    pool = Pool("p", {"c1": {}, "weight": {}}, requests=300, channels=table, timezone="America/New_York")
    requests, wanted = [], []
    for number in range(300):
        time = datetime(2026, 3, 9) + timedelta(minutes=rng.randrange(20_000))
        values = {name: rng.choice([*VALUES[name], "other"]) for name in ("zone", "device")}
        values["kg"] = rng.choice([rng.randint(0, 6), rng.random() * 7])
        values = {name: value for name, value in values.items() if rng.random() < 0.9}
        written = {rng.choice([n, n.upper()]): rng.choice([v, str(v)]) for n, v in values.items()}
        requests.append(
            json.dumps({"id": number, "time": str(time), "attributes": written}, ensure_ascii=seed % 3 == 0)
        )
        matching = first_rows(rules, values | {"hour": time.hour, "weekday": DAYS[time.weekday()]})
        priced = (each for each in matching if "kg" in values or not each[3])
        wanted.append([(channel, row, base + rate * values.get("kg", 0)) for channel, row, base, rate in priced])
    assignments = Allocator(pool, explain=True).decide_many(requests)
    assert [[(o["channel"], o["row"], o["revenue"]) for o in each.explain] for each in assignments] == wanted
    assert sum(map(len, wanted)) > 50


@pytest.mark.parametrize("seed", range(20))
def test_the_dead_rows_are_those_that_no_values_reach(seed):
    table, rules = random_table(random.Random(seed), ["zone", "kg"], 4, 12)
    matcher = Matcher(Pool("p", {"weight": {}}, channels=table).channels, {"weight": 0})
    everything = product([*VALUES["zone"], "other", None], [*np.arange(-1, 8, 0.5), None])
    requests = ({n: v for n, v in zip(("zone", "kg"), each, strict=True) if v is not None} for each in everything)
    reached = {each[:2] for values in requests for each in first_rows(rules, values)}
    rows = [(channel, number + 1) for channel, own in rules.items() for number in range(len(own))]
    assert {rows[place] for place, _ in dead_rows(matcher)} == set(rows) - reached


def test_the_kernel_reads_numbers_as_the_cells_do():
    rng = random.Random(0)
    texts = ["".join(rng.choices("0123456789012345.e-+", k=rng.randint(1, 20))) for _ in range(20_000)]
    texts += ["02134", "-0", "1e99", "99e99", "0.1234567890123456789", "1234567890123456", "+.5", "1e-05", "5.", "e5"]
    values = AttributeReader(["x"], []).read(Texts.of([json.dumps({"x": text}).encode() for text in texts]))
    assert values[:, 0].tolist() == [OTHER_TEXT if number_in(text) is None else number_in(text) for text in texts]
    assert (values < OTHER_TEXT).sum() > 2000


@pytest.mark.parametrize(
    ("cell", "value", "matches"),
    [
        ("2134", "02134", True),
        ("12345678901234567", 12345678901234567, True),
        ("12345678901234567", 12345678901234568, False),
        ("TRUE", True, True),
        ("true", "True", True),
        ("false", True, False),
        ("West", "west", False),
        ("S\u00fcd", "Su\u0308d", True),
        ("Su\u0308d", "S\u00fcd", True),
        ("<2|>30", 31, True),
        ("≥ 2 and ≤ 30", 30, True),
        ("not a", None, False),
        ("not a", "", False),
        ("not a", ["b"], False),
    ],
)
def test_values_are_compared_as_people_mean_them(cell, value, matches):
    pool = Pool("p", requests=1, channels={"c": [{"if Post Code": cell, "revenue": 1}]})
    assert (Allocator(pool).decide({"id": 1, "attributes": {"post_(code)": value}}).channel == "c") == matches
