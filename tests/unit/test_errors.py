"""A wrong call, or a wrong folder, gets an InputError that names the cause."""

import math

import pytest

import allocator
from allocator import Allocator, InputError, Pool
from allocator.formats.files import LocalFiles
from allocator.reporting.summary import read_summary

POOL = Pool("p", {"a": {"cap": 5}}, requests=9)


@pytest.mark.parametrize("key", ["must_assign", "policy", "seed"])
def test_a_key_with_a_default_cannot_be_none(key):
    with pytest.raises(InputError, match=rf"pools\.p\.{key}: expected .* got null"):
        Pool("p", **{key: None})


@pytest.mark.parametrize("prices", [[1.0], {"a": "1"}, {"a": None}, {"a": math.inf}, {"p": {"a": 1.0}}])
def test_prices_are_numbers_by_resource(prices):
    with pytest.raises(InputError, match="prices: expected"):
        Allocator(POOL, prices=prices)


def test_all_pools_are_not_a_pool_and_a_path_is_not_a_snapshot():
    with pytest.raises(InputError, match="expected one Pool"):
        Allocator({"p": POOL})
    with pytest.raises(InputError, match="read it first"):
        Allocator.restore("run/state/0.pool")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no summary.json there"),
        (lambda path: path.mkdir(), "cannot read it: Is a directory"),
        (lambda path: path.write_bytes(b'{"format": 1, "pools": "caf\xe9"}'), "not a run's summary"),
        (lambda path: path.write_bytes(b'{"pools":' + b"[" * 100_000), "not a run's summary"),
        (lambda path: path.write_bytes(b'{"format": 2}'), "written by a later release"),
    ],
    ids=["absent", "a folder", "not UTF-8", "nested", "later"],
)
def test_a_summary_that_cannot_be_read_says_why(tmp_path, make, cause):
    make(tmp_path / "summary.json")
    with pytest.raises(InputError, match=cause):
        read_summary(str(tmp_path), LocalFiles())


def test_the_package_shows_just_its_public_names_and_has_each():
    assert dir(allocator) == sorted(allocator.__all__)
    assert [getattr(allocator, name).__name__ for name in allocator.__all__] == allocator.__all__
