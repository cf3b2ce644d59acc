import subprocess
import sys
from datetime import date

import pytest

from allocator.contracts.loading import load_pools
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.parsing.table_files import MAX_FILE_BYTES

TOML = """[pools.parcels]
requests = 100000
must_assign = true

[pools.parcels.resources]
"café" = { floor = 7000, cap = 20000 }
on_time = { floor = "85%" }
"""
SHEET = "resource,floor,cap,max_use,end\ncafé,7000,20000,1.5,2026-03-20\non_time,7%,,,\n"
RESOURCES = {
    "café": {"floor": 7000, "cap": 20000, "max_use": 1.5, "end": date(2026, 3, 20)},
    "on_time": {"floor": "7%"},
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


def load(folder, toml):
    (folder / "pools.toml").write_bytes(toml if isinstance(toml, bytes) else toml.encode())
    return load_pools(folder / "pools.toml")


def load_sheet(folder, sheet):
    (folder / "terms").mkdir()
    (folder / "terms/march.csv").write_bytes(sheet if isinstance(sheet, bytes) else sheet.encode())
    return load(folder, '[pools.p]\nend = 2026-03-31\nresources = "terms/march.csv"')["p"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_contracts_load_however_they_were_saved(encoding, newline, tmp_path):
    resources = {"café": {"floor": 7000, "cap": 20000}, "on_time": {"floor": "85%"}}
    expected = Pool("parcels", resources, requests=100_000, must_assign=True)
    assert load(tmp_path, TOML.replace("\n", newline).encode(encoding)) == {"parcels": expected}
    sheet = SHEET.replace("\n", newline).encode(encoding)
    assert load_sheet(tmp_path, sheet) == Pool("p", RESOURCES, end=date(2026, 3, 31))


@pytest.mark.parametrize(
    "sheet",
    [
        'resource,floor,cap,max_use,end\ncafé,"7,000","20,000.00",1.5,2026/03/20\non_time,7 %\n',
        "resource;floor;cap;max_use;end\ncafé;7.000;20\u00a0000;1,5;2026-03-20\non_time;7\u202f%;;;\n",
        "resource;floor;cap;max_use;end\ncafé;7,000;20'000;1.5;2026-03-20\non_time;7%;;;\n",
        SHEET.replace(",", "\t"),
        SHEET.replace("2026-03-20", "20.03.2026"),
        SHEET.replace("2026-03-20", "20-Mar-2026"),
        SHEET.replace(",", " , "),
        SHEET.replace("max_use", '"Max\nuse"'),
        "Floor and cap, March\n,,,\n" + SHEET.replace("\n", "\n,,,,\n\n"),
        SHEET.replace("resource,floor,cap,max_use,end", " Resource,FLOOR,Cap ,Max Use,End,,"),
        ',Notes,# owner,end,max_use,cap,floor,resource\n0,"a\nb",me,2026-03-20,1.5,2e4,7000,café\n1,,,,,,7%,on_time',
    ],
)
def test_a_spreadsheets_resources_equal_the_same_in_a_table(sheet, tmp_path):
    assert load_sheet(tmp_path, sheet) == Pool("p", RESOURCES, end=date(2026, 3, 31))


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("March\nresource,floor,cap\n\na,1,2\nb,9000,7000\n", ":5: b: floor 9000 is above cap 7000"),
        ('resource,cap,note\na,1,"x\ny"\nb,lots\n', ":4: b.cap: expected an amount, 0 or more"),
        ("resource,cap\na,-5\n", ":2: a.cap: expected an amount"),
        ("resource,end\na,2026-05-01\n", ":2: a.end: 2026-05-01 is outside the pool's dates"),
        ("resource,end\na,03/04/2026\n", ':2: end: cannot read "03/04/2026": its day and month could be either'),
        ("resource,end\na,31-08-2023\n", ':2: end: cannot read "31-08-2023": it has the day first'),
        ("resource,end\na,2-Jun-06\n", ':2: end: cannot read "2-Jun-06": its year has only two digits'),
        ("resource,cap\na,$5\nb,6\nc,7 €\n", ':4: cap: "7 €" and "$5" have different currency signs'),
        ("Terms\nCarrier,Minimum\na,5\n", ':2: there is no column "resource". If "Carrier" names the resources'),
        ("cap,Name\n5,a\n", ':1: there is no column "resource". If "Name" names the resources'),
        ("resource;floor\na;7,000\n", ":2: floor: 7,000 could be 7000 or 7.000"),
        ("resource,floor\na,7,000\n", ':2: "000" is in a column with no name'),
        ("resource,flor\na,1\n", ':1: unknown column "flor". Did you mean "floor"?'),
        ("resource,cap,Cap\na,1,2\n", ':1: there are two columns named "cap"'),
        ("floor,cap\n1,2\n", ':1: there is no column "resource"'),
        ("resource,cap\n\n", ": there is no resource below the header"),
        ("resource,cap\na,1\nSource: sales\n", ':3: "Source: sales" is alone in its row'),
        ("resource,cap\na,1\nb;2\n", ':3: "b;2" is alone in its row'),
        ("a,1,2\n", ": there is no header"),
        ("resource,cap\na,1\na,2\n", ':3: "a" is also on line 2'),
        ("resource,cap\n,1\n", ":2: the resource has no name"),
        ('resource,cap\n"a,1\nb,2\n', ":2: not valid CSV"),
        ("resource,floor\na,1\nb,2\nTotal,3\n", ':4: "Total" looks like the sum of the rows above'),
        ("resource,period,floor\na,,1\na,day,4\nb,,2\nTotal,,7\n", ':5: "Total" looks like the sum of the rows above'),
        ("resource,period,cap\na,,9\na,day,1\na,weekly,5\n", ':4: a.period: expected "hour" or "day" or "week"'),
        ("resource,period,floor,cap\na,day,1,2\nb,,,\na,week,9,7\n", ":4: a: floor 9 is above cap 7. Lower"),
        ("resource,period,cap\nRoad.,day,1\nroad,,9\n", ':2: "Road." is nearly "road" of line 3. Spell them alike'),
        ("resource,period,cap\nby air,day,1\nby_air,week,5\n", ':3: "by_air" is nearly "by air" of line 2'),
        ("resource,period,cap\na,,9\na,day,\n", ":3: a: this limit has neither a floor nor a cap. Give one"),
        ("resource,anchor,cap\na,2026-01-15,9\n", ":2: a.anchor: an anchor says when a period begins. Add `period`"),
        ("resource,period,anchor,cap\na,month,15,9\n", ":2: a.anchor: expected a date such as"),
        ("resource,period,cap,end\na,,9,\na,day,1,2026-05-01\n", ":3: a.end: 2026-05-01 is outside the pool's dates"),
        ("resource,period,cap,end\na,,9,2026-03-01\na,day,1,2026-03-02\n", ':3: end: another row gives "a" another'),
        (b"resource\n\x81\n", ": not UTF-8, UTF-16 or Windows-1252 text"),
        (SHEET.encode("utf-16-le"), ": this file is UTF-16 with no byte-order mark"),
        (b"PK\x03\x04", ": cannot read it as a workbook"),
    ],
)
def test_a_mistake_in_the_sheet_is_told_with_its_file_and_line(sheet, message, tmp_path):
    with pytest.raises(InputError) as raised:
        load_sheet(tmp_path, sheet)
    assert str(raised.value).startswith(f"{tmp_path}/terms/march.csv{message}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("must_assign", "must_asign", ':3: pools.parcels.must_asign: unknown key. Did you mean "must_assign"?'),
        ("true", '"yes"', ":3: pools.parcels.must_assign: expected true or false"),
        ("100000", "1.5", ":2: pools.parcels.requests: expected a whole number, 1 or more, got 1.5"),
        ("20000", "5", ":6: pools.parcels.resources.café: floor 7000 is above cap 5"),
        ('floor = "85%"', "flor = 1", ':7: pools.parcels.resources.on_time.flor: unknown key. Did you mean "floor"?'),
        ('"85%"', "nan", ":7: pools.parcels.resources.on_time.floor: expected an amount"),
        ("must_assign = true", 'policy = "gredy"', ':3: pools.parcels.policy: unknown policy "gredy". Did you mean'),
        ("must_assign = true", 'timezone = "America/NewYork"', ":3: pools.parcels.timezone: unknown time zone"),
        ("must_assign = true", "start = 2026-03-01", ":3: pools.parcels.start: this needs a horizon in time"),
        ("must_assign = true", 'history = "log.jsonl"', ":3: pools.parcels.history: this needs a horizon in time"),
        ("must_assign = true", "history = [1]", ":3: pools.parcels.history: expected text in quotes, got 1"),
        ("must_assign = true", "prorate = true", ":3: pools.parcels.prorate: this applies to the pool's periods"),
        ("must_assign = true", "anchor = 2026-01-15", ":3: pools.parcels.anchor: this applies to the pool's periods"),
        ("must_assign = true", 'period = "fortnight"', ':3: pools.parcels.period: expected "hour" or "day"'),
        ('floor = "85%"', "limits = { cap = 1 }", ":7: pools.parcels.resources.on_time.limits: expected a list such"),
        ('floor = "85%"', "limits = [{ floor = 1 }]", ":7: pools.parcels.resources.on_time.limits.1.floor: a limit's"),
        (TOML, "", ": no pool is declared"),
    ],
)
def test_a_mistake_in_the_toml_is_told_with_its_line_and_keys(old, new, message, tmp_path):
    with pytest.raises(InputError) as raised:
        load(tmp_path, TOML.replace(old, new))
    assert str(raised.value).startswith(f"{tmp_path}/pools.toml{message}")


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("a = { floor = 85% }", "shares need quotes"),
        ("a = { floor = 7,000 }", "without thousands separators"),
        ("a = { floor = “85%” }", "straight quotes"),
        ("a =\u00a0{}", "not a plain one"),
        ("a = { end = 03/04/2026 }", "year first"),
        ("a = True", "small letters"),
        ('a = "C:\\Users"', "path with /"),
        ("resource,floor,cap", "a CSV file of resources"),
        ("a = [", "Each key stands once"),
    ],
)
def test_a_line_that_is_not_toml_is_told_with_its_likely_cause(line, remedy, tmp_path):
    with pytest.raises(InputError, match=rf"pools\.toml:8: not valid TOML.*{remedy}"):
        load(tmp_path, f"{TOML}{line}\n")


def test_rows_with_a_period_are_further_limits_in_any_order(tmp_path):
    sheet = """resource,period,anchor,floor,cap,penalty,end
        road,Week,,800,,2,2026-03-20
        air,month,15 Jan 2026,,7%,,
        road,,,19000,,,2026-03-20
        road,day,,,900,,
    """
    weekly, daily = {"period": "week", "floor": 800, "penalty": 2}, {"period": "day", "cap": 900}
    resources = {
        "road": {"floor": 19000, "end": date(2026, 3, 20), "limits": [weekly, daily]},
        "air": {"limits": [{"period": "month", "anchor": date(2026, 1, 15), "cap": "7%"}]},
    }
    assert load_sheet(tmp_path, sheet) == Pool("p", resources, end=date(2026, 3, 31))


@pytest.mark.parametrize(
    ("limits", "line"),
    [
        ("limits = [\n{ cap = 2.5 },\n# { cap = 1 },\n{ cap = -1 },\n{ cap = 3 },\n]", 6),
        ("".join(f"[[pools.p.resources.a.limits]]\ncap = {cap}\n" for cap in (2.5, -1, 3)), 6),
        ("limits = [{ cap = 2.5 }, { cap = -1 }]\ncap = 2.5", 3),
    ],
)
def test_a_mistake_in_a_limit_is_told_with_that_limits_line(limits, line, tmp_path):
    with pytest.raises(InputError, match=rf"pools\.toml:{line}: pools\.p\.resources\.a\.limits\.2\.cap: expected"):
        load(tmp_path, f"[pools.p]\n[pools.p.resources.a]\n{limits}\n")


@pytest.mark.parametrize(
    ("written", "read"),
    [('"logs/*.csv"', ["{}/logs/*.csv"]), ('["/a.jsonl", "s3://bucket/b"]', ["/a.jsonl", "s3://bucket/b"])],
)
def test_a_history_is_found_from_the_contracts_file(written, read, tmp_path):
    pool = load(tmp_path, f'[pools.p]\nperiod = "day"\nhistory = {written}')["p"]
    assert pool.history == tuple(each.format(tmp_path) for each in read)


def test_a_missing_sheet_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: cannot read the resources: No such file"):
        load(tmp_path, '[pools.p]\nresources = "gone.csv"')


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "pools.toml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than 128 MiB"):
        load_pools(tmp_path / "pools.toml")


def test_loading_contracts_imports_nothing_heavy(tmp_path):
    load_sheet(tmp_path, SHEET)
    code = (
        "import sys; from allocator.contracts.loading import load_pools; load_pools(sys.argv[1]); print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, str(tmp_path / "pools.toml")]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "pyarrow", "apache_beam"} & set(modules)
