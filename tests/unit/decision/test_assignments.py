import random

import pytest

from allocator import Allocator, Pool


@pytest.mark.parametrize("letters", ["ab", "aé€😀\x7f/", 'aaaaaaaaaa"', "aaaaaaaaaa\\", "aaaaaaaaaa\n\x00"])
@pytest.mark.parametrize("horizon", [{}, {"period": "day"}])
def test_a_block_is_written_as_each_of_its_assignments_is(letters, horizon):
    chance = random.Random(0)

    def text():
        return "".join(chance.choices(letters, k=chance.randint(1, 20)))

    def option():
        revenue = chance.choice([0, 1, -1, 0.1, 1e22, 1e-7, 1 / 3]) * chance.choice([1, 1e16])
        return {"channel": text(), "revenue": revenue, "uses": {"a": 1}}

    records = [
        {"id": f"{number}{text()}", "time": "2026-03-08", "options": [option() for _ in range(chance.randrange(3))]}
        for number in range(1200)
    ]
    pool = Pool('a "pool"', {"a": {"cap": 500}}, requests=10**6, policy="greedy", **horizon)
    assignments = Allocator(pool).decide_many(records)
    assert {a.reason for a in assignments} == {None, "no_option", "priced_out", "at_cap"}
    written = b"".join(block.to_json_lines() for block in assignments._blocks)
    assert written == b"".join(assignment.to_json() + b"\n" for assignment in assignments)
