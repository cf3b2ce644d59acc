import pytest

from allocator.parsing.numbers import AmbiguousNumberError, decimal_mark, written_float


@pytest.mark.parametrize(
    ("written", "number"),
    [
        ("4,2", 4.2),
        ("0,125", 0.125),
        ("1234,567", 1234.567),
        ("1,234,567", 1234567),
        ("1.234.567,5", 1234567.5),
        ("7 000", 7000),
        ("1,5E-3", 0.0015),
        ("−4.2", -4.2),
        ("4,20-", -4.2),
        ("($1,200.50)", -1200.5),
        ("4,20 €", 4.2),
        ("93.1 %", 0.931),
        *((text, None) for text in ["", "-", ".", "%", "1,23,4", "1.2.3", "7 00", "1_000", "nan", "--1", "(-1)", "5k"]),
    ],
)
@pytest.mark.parametrize("mark", [".", ",", ""])
def test_a_number_with_one_reading_needs_no_mark(written, number, mark):
    assert written_float(written, mark) == number


def test_a_number_with_two_readings_follows_the_mark_or_is_refused():
    assert (written_float("7,000", "."), written_float("7,000", ",")) == (7000, 7)
    with pytest.raises(AmbiguousNumberError):
        written_float("7,000", "")


@pytest.mark.parametrize(
    ("cells", "delimiter", "mark"),
    [(["7,000", "1,5"], ";", ","), (["7,000", "5"], ";", ""), (["7,000"], ",", "."), (["1,5", "1.5"], "\t", "")],
)
def test_the_mark_is_the_one_that_the_file_shows(cells, delimiter, mark):
    assert decimal_mark(cells, delimiter) == mark
