"""Reading a table of channels."""

import json

import pytest

from allocator import InputError, Pool
from allocator.contracts import channels
from allocator.contracts.pool import binding_table, pool_from, pool_table

CARD = """channel,if zone,if kg,if weekday,cost,uses road_kg,uses on_time
road,1|2,<=2,,6.10,kg,0.93
road,1|2,>2 <=30,not sat|sun,4.10 + 0.35 * kg,kg,0.93
air,,<=30,,9 + 1.2 * kg,,0.98
"""


@pytest.fixture
def read(tmp_path):
    def run(text):
        (tmp_path / "rates.csv").write_text(text)
        return Pool("p", {"road": {}, "road_kg": {}, "on_time": {}}, channels=tmp_path / "rates.csv")

    return run


def test_a_card_keeps_its_lines_and_survives_being_stored(read):
    pool = read(CARD)
    assert pool.channels["air"] == [{"row": 4, "if kg": "<=30", "cost": "9 + 1.2 * kg", "uses on_time": "0.98"}]
    assert pool_from("p", json.loads(json.dumps(pool_table(pool)))) == pool


def test_a_card_as_people_type_it_is_the_same_card(read):
    typed = (
        "Rates 2026\n\nChannel;IF zone;if kg;if weekday;Cost;Uses Road KG;uses on_time;Notes\n"
        "road;1 | 2;≤ 2;;6,10 €;kg;93%;small\n\n"
        "road;01|2;> 2 and <= 30,0;NOT Saturday|Sun;€4,10+kg × 0,35;1*kg;0,93;\n"
        "air;;<=30;;9 + 1,2 * kg;;98 %;\n"
    )
    assert binding_table(read(typed)) == binding_table(read(CARD))


@pytest.mark.parametrize(
    "cell",
    [
        *("kg * kg", "max(4; kg)", "4 + 0.35 kg", "(4 + kg) * 2", "kg / 2", "kg ** 2", "2 * 3", "4 +", "=4+kg"),
        *("__import__('os').system('x')", "call us", "N/A", "TBD", "nan", "1e999", "2 * weekday", "-", "4.1.0", "kg."),
    ],
)
def test_a_formula_that_is_no_sum_of_terms_is_refused_with_its_row_and_column(read, cell):
    with pytest.raises(InputError, match=r'rates.csv:4: column "cost": .* is not a number or a sum of terms'):
        read(CARD.replace("9 + 1.2 * kg", cell))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<=2,", "<=heavy,", ':2: column "if kg": expected a number after <=, got "heavy"'),
        ("<=2,", "<=2 kg,", ':2: column "if kg": expected a number after <='),
        ("<=2,", "<2 <3,", "two bounds on one side"),
        ("<=2,", "!=2,", ':2: column "if kg": expected values joined by |'),
        ("1|2,<=2", '"1,2",<=2', ':2: column "if zone": "1,2" could be a list or a number'),
        ("sat|sun", "weekend", ':3: column "if weekday": expected days from mon to sun'),
        ("6.10", "", ':2: column "cost": it is empty'),
        ("0.98", "-1", ':4: column "uses on_time": expected a use of 0 or more'),
        ("uses on_time", "uses on_tme", ':1: column "uses on_tme": there is no resource "on_tme". Did you mean'),
        ("if zone", "zone", ':1: column "zone": unknown column.*"if zone"'),
        ("if zone", "if KG", ':1: column "if kg": there are two such columns'),
        ("channel,", "carrier,", ':1: there is no column "channel"'),
        (",cost,", ",notes,", ':1: there is no column "revenue" or "cost"'),
        ("air,", ",", ':4: column "channel": it is empty'),
        ("air,", "Road,", ':4: the channel "Road" would not count toward the resource "road"'),
        (",,0.98", "", ":4: the header has 7 cells, and this row has 5"),
        ("6.10", "kg / 2", "In place of dividing"),
        ("6.10", "MAX(6; kg)", "For a minimum charge"),
        ("6.10", "2 * Weight (kg)", "as weight_kg"),
        ("air,", "Total,", ':4: "Total" looks like a row of sums'),
        ("6.10", "6,10", ':2: "0.93" is in a column with no name'),
    ],
)
def test_a_mistake_is_refused_with_its_cause(read, old, new, message):
    with pytest.raises(InputError, match=message.replace("|", r"\|")):
        read(CARD.replace(old, new))


def test_two_currencies_are_refused(read):
    with pytest.raises(InputError, match=r':4: column "cost": .*€.*\$'):
        read(CARD.replace("6.10", "$6.10").replace("9 +", "€9 +"))


def test_a_table_past_the_limits_is_refused(monkeypatch):
    with pytest.raises(InputError, match="more than 256 attributes"):
        Pool("p", channels={"c": [{f"if a{number}": 1} for number in range(257)]})
    monkeypatch.setattr(channels, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        Pool("p", channels={"c": [{}, {}, {}]})
