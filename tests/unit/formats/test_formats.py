import codecs
import gzip
import io
import itertools
import json
import os
import re
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest

from allocator.errors import InputError
from allocator.formats import json_array
from allocator.formats.detection import read_log
from allocator.formats.files import LocalFiles
from allocator.formats.logs import decode_chunk, find_logs, read_logs, spooled
from tests.unit.formats.saving import FORMATS, TEXTS, dead_letters, json_lines, parquet_bytes, read
from tests.unit.requests.samples import decoder, records_in, requests, wide_rows

SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "gzip in two members": lambda text: gzip.compress(text.encode()[:999]) + gzip.compress(text.encode()[999:]),
}


def decoded_logs(paths, progress=lambda _: None):
    return [decode_chunk(chunk, decoder()) for chunk in read_logs(paths, LocalFiles(), progress)]


@pytest.mark.parametrize("packing", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FORMATS)
def test_the_format_is_told_from_the_content_and_progress_adds_up_to_the_size(name, packing, tmp_path):
    size, steps = (tmp_path / "log.txt").write_bytes(packing(FORMATS[name](requests()))), []
    decoded = decoded_logs([str(tmp_path / "log.txt")], steps.append)
    assert (records_in(*decoded), dead_letters(decoded), sum(steps)) == (requests(), [], size)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_the_same_requests_however_it_was_saved(name, saved):
    decoded = read(SAVED[saved](TEXTS[name](requests())))
    assert (records_in(*decoded), dead_letters(decoded)) == (requests(), [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_neither_requests_nor_sources_depend_on_where_the_file_is_cut(name, encoding, monkeypatch):
    records = requests(12)
    records[3]["id"] = 'a "quoted",\nid ] } \\'
    records[7]["pool"] = "parcel"
    data = TEXTS[name](records).encode(encoding)
    letters = dead_letters(read(data))
    for size in range(201, 260, 3):
        monkeypatch.setattr("allocator.formats.byte_stream.BUFFER_BYTES", size)
        decoded = read(data)
        assert len(decoded) > 2
        assert (records_in(*decoded), dead_letters(decoded)) == (records[:7] + records[8:], letters)


@pytest.mark.parametrize("name", ["lines", "pretty array"])
def test_a_chunk_holds_a_bounded_number_of_records(name, monkeypatch):
    monkeypatch.setattr("allocator.formats.json_lines.MAX_RECORDS", 7)
    decoded = read(FORMATS[name](requests()))
    assert (len(decoded), records_in(*decoded)) == (6, requests())


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("others", [json.dumps, lambda record: json.dumps(record, ensure_ascii=False)])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b'{"id": "caf\xe9", "options": []}', "bad_json"),
        (b"\xfe\x00\xff noise", "bad_json"),
        (b"not, JSON, id", "bad_json"),
        (b"{", "bad_json"),
        (b'[{"id": "r", "options": []}]', "bad_field"),
        (b'{"id": "' + b"x" * 2**21 + b'", "options": []}', "too_large"),
    ],
    ids=["latin", "noise", "prose", "bracket", "array", "long"],
)
def test_one_bad_line_is_one_dead_letter_with_its_bytes(line, reason, others, place):
    lines = [others(record).encode() for record in requests()]
    decoded = read(b"\n".join([*lines[:place], line, *lines[place:]]))
    assert [(d.reason, d.source, d.raw) for d in dead_letters(decoded)] == [(reason, f"log:{place + 1}", line)]
    assert records_in(*decoded) == requests()


@pytest.mark.parametrize(("between", "sources"), [(",", ["log:2", "log:3"]), (",\n\n", ["log:3", "log:5"])])
def test_bad_members_of_an_array_are_dead_letters_by_line_or_by_place(between, sources):
    good = '{"id": "r", "options": []}'
    decoded = read("[" + between.join([good, '"a, b"', '{"id": }', good]) + "]")
    assert [(d.source, d.raw) for d in dead_letters(decoded)] == list(
        zip(sources, [b'"a, b"', b'{"id": }'], strict=True)
    )
    assert len(records_in(*decoded)) == 2


@pytest.mark.parametrize("name", FORMATS)
def test_a_time_in_twelve_digits_is_a_date_and_not_milliseconds(name):
    records = requests(3)
    compact = [record | {"time": int(re.sub(r"\D", "", record["time"])[:12])} for record in records]
    assert records_in(*read(FORMATS[name](compact))) == records


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("count", [1772978700_000123, 1772978700_000123.0, "1772978700000123", 1772978700_000123_000])
def test_microseconds_and_nanoseconds_since_1970_are_read(name, count):
    records = records_in(*read(FORMATS[name]([record | {"time": count} for record in requests(3)])))
    assert [record["time"] for record in records] == ["2026-03-08T14:05:00.000123+00:00"] * 3


@pytest.mark.parametrize("name", ["lines", "wide csv"])
def test_windows_1252_is_read_when_its_first_accents_come_late(name, monkeypatch):
    monkeypatch.setattr("allocator.formats.byte_stream.BUFFER_BYTES", 2000)
    text = TEXTS[name](requests(80)).replace("café", "x").replace("carrier b", "y")
    early, late = text[: text.index("1070")], text[text.index("1070") :].replace("107", "é107")
    decoded = read((early + late).encode("cp1252"))
    assert (records_in(*decoded), dead_letters(decoded)) == (records_in(*read(early + late)), [])
    assert records_in(*decoded)[-1]["id"] == "é1079"


def test_several_damaged_records_do_not_make_a_utf8_log_windows_1252():
    lines = [b'{"id": "%s", "options": []}' % name for name in (b"a\xe9", b"b\xe9", "é".encode(), b"c\xe9")]
    decoded = read(b"\n".join(lines))
    assert [letter.raw for letter in dead_letters(decoded)] == [lines[0], lines[1], lines[3]]
    assert [record["id"] for record in records_in(*decoded)] == ["é"]


@pytest.mark.parametrize("indent", [None, 2])
def test_an_array_is_split_into_the_members_that_the_standard_parser_finds(indent):
    members = [{"id": text, "x": [{"y": [text]}]} for text in map("".join, itertools.product('[]{}",\\\n', repeat=3))]
    (chunk,) = read_log(io.BytesIO(json.dumps(members, indent=indent).encode()), "log")
    assert list(map(json.loads, chunk.records.strings())) == members


@pytest.mark.parametrize(
    ("broken", "raw"),
    [
        ('"id": "a", "options": []}', ['"id": "a"', '"options": []', "}"]),
        ('{"id": "a", "options": [,\n{"id": "b", "options": []}]}', None),
    ],
    ids=["several dead letters for one record", "one dead letter for two records"],
)
def test_a_lost_bracket_in_an_array_breaks_up_or_merges_records(broken, raw):
    decoded = read(f'[{{"id": "r", "options": []}},\n{broken},\n{{"id": "s", "options": []}}]')
    assert [letter.raw.decode() for letter in dead_letters(decoded)] == (raw or [broken])
    assert [record["id"] for record in records_in(*decoded)] == ["r", "s"]


def test_brackets_after_an_array_are_one_dead_letter():
    assert [letter.raw for letter in dead_letters(read("[]" + "]" * 5000))] == [b"]" * 5000]


def test_no_text_holds_more_values_than_the_array_reader_has_room_for():
    for pattern in itertools.product(b'[]{}",\n1', repeat=4):
        data = bytes(pattern) * 20
        found, *_ = json_array._split(np.frombuffer(data, np.uint8), False, np.empty((len(data), 3), np.int32))
        assert found <= len(data) // 2 + 1, data


def zipped():
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as opened:
        opened.writestr("xl/workbook.xml", "")
    return archive.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'[\n{"id": "r", "options": []},\n{"id": ', "log:3: this record is never closed"),
        (b'[{"id": "r", "options": []}', "log: the array has no closing ]"),
        (gzip.compress(json_lines(requests()).encode())[:-30], "log: the gzip file is damaged or cut short"),
        ((" " * (4 << 20)).encode("utf-16")[:-1], "log: not valid UTF-16"),
        (json_lines(requests()).encode("utf-16")[:-1], "log: not a log"),
        (json_lines(requests()).encode("utf-16-be"), "log: this file is UTF-16 with no byte-order mark"),
        (parquet_bytes(wide_rows(requests()))[:-30], "log: cannot read it as Parquet"),
        (parquet_bytes([{"id": 1, "channel": 2}]), 'log: there is no column "revenue"'),
        (zipped(), "cannot read it as a workbook"),
        (b"r1,a,4.2\nr2,a,4.2\n", 'log: not a log: it begins with "r1,a,4.2"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(data, message):
    with pytest.raises(InputError) as raised:
        read(data)
    assert message in str(raised.value)


def test_parquet_with_any_byte_of_its_footer_changed_is_read_or_refused():
    data, refused = parquet_bytes([{"id": "1", "channel": "a", "revenue": 1.5}], store_schema=False), 0
    for place in range(len(data) - 8 - int.from_bytes(data[-8:-4], "little"), len(data)):
        for bit in (2, 16):
            try:
                decoded = read(data[:place] + bytes([data[place] ^ bit]) + data[place + 1 :])
                assert len(records_in(*decoded)) + len(dead_letters(decoded)) == 1
            except InputError:
                refused += 1
    assert refused


@pytest.mark.parametrize(
    "data", [b"", b"\n\n", b"[ ]", b"id,channel,revenue", codecs.BOM_UTF8, gzip.compress(b"", mtime=0)]
)
def test_an_empty_log_has_no_records(data):
    assert read(data) == []


def test_a_glob_gives_its_files_in_order_whatever_their_formats(tmp_path):
    records = requests()
    for name, part, form in [
        ("b", records[10:30], "wide csv"),
        ("a", records[:10], "lines"),
        ("c", records[30:], "array"),
    ]:
        (tmp_path / f"{name}.log").write_bytes(FORMATS[form](part))
    found = find_logs([f"{tmp_path}/*.log"], LocalFiles())
    assert records_in(*decoded_logs([path for path, _ in found])) == records


def test_a_missing_log_and_a_folder_are_told_apart(tmp_path):
    (tmp_path / "a.log").touch()
    with pytest.raises(InputError, match="no such file"):
        find_logs([f"{tmp_path}/b.log"], LocalFiles())
    with pytest.raises(InputError, match="this is a folder"):
        find_logs([str(tmp_path)], LocalFiles())


@pytest.mark.parametrize("name", ["lines", "long parquet"])
def test_standard_input_is_read_as_it_comes(name, monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(FORMATS[name](requests(3)))
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert records_in(*decoded_logs([path for path, _ in find_logs(["-"], LocalFiles())])) == requests(3)


def test_spooled_input_can_be_read_twice_under_its_own_name_and_is_then_removed(monkeypatch, tmp_path):
    data = (json_lines(requests()) + "oops\n").encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[data], daemon=True).start()
    with spooled(["-", str(tmp_path / "pipe")]) as paths:
        for _ in range(2):
            decoded = decoded_logs(paths)
            assert records_in(*decoded) == requests() * 2
            assert [letter.source for letter in dead_letters(decoded)] == ["stdin:41", "pipe:41"]
    assert not any(Path(path).exists() for path in paths)
