"""The scanner may give up on any record, but what it accepts must be what `parse_record` makes of it."""

import json
import random

import pytest

from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.scanner import scan
from allocator.requests.texts import Texts
from tests.unit.requests.samples import decoder, records_in, requests

FRAGMENTS = [
    *(bytes([byte]) for byte in b'{}[]",:\\ \t\r-+.eE0019\x00\x1f\x7f\xff\xc3'),
    *b'null true false NaN Infinity "" [] {} \\u0041 \\ud800 \\n \\"'.split(),
    *b"\xc3\xa9 \xed\xa0\x80 \xef\xbb\xbf 1e400 -0".split(),
    *b'"id":7, "id":null, "pool":"x", "pool":null, "time":"", "time":5, "time":"2026-03-09", "options":[],'.split(),
    *b'"channel":"z", "revenue":2, "uses":{}, "uses":null, "on_time":3, "on_time":0,'.split(),
    *b'"amend":{}, "adjust":{}, "Uses":{}, {"channel":1,"revenue":1,"use":{}},'.split(),
    *b'"attributes":{"u":1}, "attributes":{}, "attributes":null, "attributes":[1], "attributesx":{"u":2},'.split(),
    *b'"attributes":{"u":"x"},"attributes":5, "attribute":{"u":3}, "cancel":"r1", "extend":"2026-04-15",'.split(),
    b'"x":[{"a":[1,{"b":null}]},"s"],',
]


def mutated(chance, record):
    data = bytearray(json.dumps(record, ensure_ascii=chance.random() < 0.1, separators=(",", ":")).encode())
    for _ in range(chance.choice([1, 1, 2, 3])):
        after_marks = [at + 1 for at, byte in enumerate(data) if byte in b"{,:"]
        at = chance.choice(after_marks) if chance.random() < 0.6 else chance.randrange(len(data))
        data[at : at + chance.choice([0, 0, 0, 1, 1, 4])] = chance.choice([b"", *FRAGMENTS])
    return bytes(data)


def number(chance):
    def digits():
        return "".join(chance.choices("0123456789", k=chance.choice([1, 2, 5, 15, 16, 17, 19, 25, 45])))

    whole = chance.choice(["0", "1", "9007199254740993", digits(), digits()])
    exponent = chance.choice(["", "", f"e{chance.randint(-60, 60)}", f"E+{chance.randint(0, 320)}", "e-330"])
    return chance.choice(["", "", "-"]) + whole + chance.choice(["", f".{digits()}", ".000"]) + exponent


def assert_agree(records):
    sources = Sources.of("log", range(len(records)))
    fast, slow = decoder().decode(JsonChunk(Texts.of(records), sources)), decoder().decode_objects(records, sources)
    assert fast.dead_letters == slow.dead_letters
    assert list(map(repr, records_in(fast))) == list(map(repr, records_in(slow)))  # `repr` shows order and -0.0.
    assert 0.02 < scan(Texts.of(records)).accepted.mean() < 0.97


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("only_utf8", [False, True])
def test_the_scanner_and_the_parser_agree_on_mutated_records(seed, only_utf8):
    chance = random.Random(seed)
    records = [mutated(chance, record) for record in requests(200, seed) * 20]
    assert_agree([record.decode(errors="ignore").encode() for record in records] if only_utf8 else records)


@pytest.mark.parametrize("seed", range(3))
def test_the_scanner_and_the_parser_round_every_number_alike(seed):
    chance = random.Random(seed)
    shape = '{"id":%s,"options":[{"channel":"a","revenue":%s,"uses":{"a":%s,"b":1}}]}'
    ids = (number(chance) if chance.random() < 0.1 else "1" for _ in range(4000))
    assert_agree([(shape % (each, number(chance), number(chance))).encode() for each in ids])
