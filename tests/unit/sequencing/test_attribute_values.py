"""A value has one hash however it is written, and whichever code reads it."""

import json
import random

import numpy as np
import pytest

from allocator.requests.texts import Texts
from allocator.sequencing.attribute_values import hash_values, packed_names, value_hashes

SPELLINGS = [
    ["7", "7.0", "7.000", '"7"', "7e0", "0.7E+1", r'"\u0037"'],
    ["0", "-0", "-0.0", "0.0", '"0"'],
    ["-12", "-12.0", '"-12"'],
    ["3.5", "3.50", "35e-1", '"3.5"'],
    ["9007199254740993", '"9007199254740993"'],
    ["9007199254740992", "9007199254740993.0"],
    ["1" * 60, f'"{"1" * 60}"'],
    ["true", '"true"'],
    ["false", '"false"'],
    ['"café"', r'"caf\u00e9"'],
    ['"a/b"', r'"a\/b"'],
    [r'"\ud800"'],
    ['"007"'],
    ['"7.0"'],
    ['" 7"'],
    ['"null"'],
]
MISSING = ["null", '""', "[]", "[7]", "{}", '{"user":7}', "NaN", "-Infinity"]


def hashes(*objects, names=("user",)):
    return value_hashes(Texts.of([text.encode() for text in objects]), len(objects), names).tolist()


def users(values):
    return hashes(*(f'{{"user":{value}}}' for value in values))


def test_every_spelling_of_a_value_has_one_hash_and_other_values_have_others():
    found = [set(users(spellings)) for spellings in SPELLINGS]
    assert all(len(each) == 1 for each in found)
    assert len(set.union(*found) - {0}) == len(SPELLINGS)


def test_a_missing_value_is_zero():
    assert users(MISSING) == [0] * len(MISSING)
    assert hashes("", "{}", '{"User":1,"user ":1,"use":1,"x":{"user":1}}') == [0, 0, 0]
    assert value_hashes(None, 2, ["user", "page"]).tolist() == [0] * 4
    assert hashes('{"user":1}', names=()) == hashes() == []


def test_the_last_of_a_repeated_key_counts():
    assert hashes('{"user":1,"user":2}', '{"user":1,"user":null}', r'{"user":1,"\u0075ser":2}') == users([2, "null", 2])


def test_hashes_stand_request_by_request():
    one, two, three = users([1, 2, 3])
    found = hashes('{"page":1,"user":2}', r'{"user":3,"note":"\n"}', names=("user", "page", "user"))
    assert found == [two, one, two, three, 0, three]


def test_the_hashes_that_stored_state_holds_never_change():
    assert users([7, '"a user with a long name"']) == [-2428156776364063971, -813859037266244162]


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_and_python_agree(seed):
    chance, names = random.Random(seed), ["user", "a name of many bytes", "é"]
    values, out = [*(value for spellings in SPELLINGS for value in spellings), *MISSING], np.full(4, -1)
    plain = 0
    for _ in range(500):
        keys = chance.choices([*names, "other", ""], k=chance.randrange(1, 4))
        space = chance.choice(["", " \t"])
        members = ",".join(f'{space}"{key}"{space}:{space}{chance.choice(values)}{space}' for key in keys)
        text = f"{{{members}}}"
        expected = hashes(rf'{{"\n":0,{members}}}', names=names)  # The escape sends the object to Python.
        assert hashes(text, names=names) == hashes(json.dumps(json.loads(text)), names=names) == expected
        data = f"before{text}after".encode()
        if hash_values(data, len("before"), len(data) - len("after"), packed_names(names), out):
            plain += 1
            assert out.tolist() == [*expected, -1]
    assert 150 < plain < 450


def test_the_kernel_clears_the_hashes_of_a_request_with_no_attributes():
    out = np.full(2, -1)
    assert hash_values(b'{"id":1}', 0, 0, packed_names(["user", "page"]), out)
    assert out.tolist() == [0, 0]
