"""Read the cells of a table of channels: conditions such as `>2 <=30`, and formulas such as `4.10 + 0.35 * kg`.

A cell is data. It is matched against these two small grammars, and is never run.
"""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from allocator.contracts.values import LARGEST, ContractError, expected
from allocator.errors import shown
from allocator.parsing.csv_rows import folded
from allocator.parsing.numbers import CURRENCY_SIGNS, AmbiguousNumberError, DecimalMark, written_float

HOUR, WEEKDAY = "hour", "weekday"  # These two attributes come from a request's local time.
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
EXACT_DIGITS = 15  # A float holds every whole number of so many digits. A longer one is an id, and stays text.
NUMBER = re.compile(rf"[{CURRENCY_SIGNS}]? ?[.,]?\d[\d.,'’]*(?:[eE][-+]?\d+)?(?: ?[%{CURRENCY_SIGNS}])?")

_PLAIN = re.compile(rf"[-+]?(?:\d{{1,{EXACT_DIGITS}}}|\d*\.\d+|(?:\d+|\d*\.\d+)[eE][-+]?\d\d?)", re.ASCII)
_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_TERM = re.compile(
    rf" ?(?P<sign>[-+]?) ?(?P<own_sign>-?)(?:(?P<first>{NUMBER.pattern})(?: ?[*×] ?(?P<after>{_NAME}))?"
    rf"|(?P<name>{_NAME})(?: ?[*×] ?(?P<last>{NUMBER.pattern}))?)(?= ?[-+]|$)"
)
_BOUND = re.compile(r"([<>]=?) ?([^<>]*)")
_NOT = re.compile(r"not\s+(.*)", re.IGNORECASE | re.DOTALL)
_COMMA_LIST = re.compile(r"\d+(, ?\d+)+")
_PLACEHOLDERS = ("na", "nan", "inf", "null", "none", "tbd", "tbc", "poa", "free", "true", "false", "yes", "no")
_REMEDIES = (  # Each is a pattern in a cell that is no formula, and the remedy.
    (r"\b(max|min|if|ceil\w*|round\w*) ?\(", " For a minimum charge or a step, write a row for each range."),
    (r"/ ?\d", " In place of dividing, multiply, as in 0.001 * bid."),
    (r"\* ?[^\W\d]+[ _]?[(\[]|\* ?[^\W\d]+ \w", ' Write an attribute such as "Weight (kg)" as weight_kg.'),
)
_CACHED = 1 << 16  # A large table repeats its cells.


class Bounds(NamedTuple):
    """The numbers from `low` to `high`. An end that is `open` is left out, and one number has both ends equal."""

    low: float = -math.inf
    high: float = math.inf
    low_open: bool = False
    high_open: bool = False

    def __str__(self) -> str:
        if self == (self.low, self.low, False, False):
            return _written(self.low)
        ends = (">", self.low, self.low_open), ("<", self.high, self.high_open)
        return " ".join(
            f"{sign}{'=' * (not is_open)}{_written(end)}" for sign, end, is_open in ends if abs(end) < math.inf
        )


class Condition(NamedTuple):
    """A value must be one of the `choices` or, if the condition is `negated`, none of them."""

    choices: tuple[str | Bounds, ...]
    negated: bool

    def __str__(self) -> str:
        return "not " * self.negated + "|".join(map(str, self.choices))


class Formula(NamedTuple):
    """A sum of terms, in the order written. Each is a number times an attribute, or a number and ""."""

    terms: tuple[tuple[float, str], ...]

    def __str__(self) -> str:
        terms = (
            f"{'+-'[factor < 0]} {_written(abs(factor))}{f' * {name}' if name else ''}" for factor, name in self.terms
        )
        return " ".join(terms).removeprefix("+ ")


def number_in(text: str) -> float | None:
    """Return the number that a value's text stands for, so that 2, 2.0 and "02" are one value."""
    return number + 0.0 if _PLAIN.fullmatch(text) and abs(number := float(text)) <= LARGEST else None


@lru_cache(_CACHED)
def condition(cell: str, attribute: str, mark: DecimalMark = ".") -> Condition:
    """Read the `if` cell of an attribute, whose name is folded. Raise ContractError if it is no condition."""
    negation = _NOT.fullmatch(cell)
    choices = tuple(_choice(text.strip(), mark) for text in (negation[1] if negation else cell).split("|"))
    if attribute == WEEKDAY:
        choices = tuple(map(_weekday, choices))
    elif attribute == HOUR and any(isinstance(choice, str) for choice in choices):
        raise expected("hours from 0 to 23, as in 9|10 or >=9 <17", cell)
    return Condition(choices, bool(negation))


@lru_cache(_CACHED)
def formula(cell: str, mark: DecimalMark) -> Formula:
    """Read a cell of revenue, cost or use. Raise ContractError unless it is a sum of terms."""
    if "*" not in cell and (whole := _number(cell, mark)) is not None:
        return Formula(((whole, ""),))
    text, at, terms = " ".join(unicodedata.normalize("NFC", cell).replace("−", "-").split()), 0, []
    while at < len(text) and (term := _TERM.match(text, at)):
        written, name = term["first"] or term["last"], term["after"] or term["name"] or ""
        factor = _number(written, mark) if written else 1.0
        if factor is None or folded(name) in (*_PLACEHOLDERS, WEEKDAY):
            break
        terms.append((factor * (-1) ** (term["sign"] + term["own_sign"]).count("-") + 0.0, name))
        at = term.end()
    if at < len(text) or not terms:
        remedy = next((remedy for pattern, remedy in _REMEDIES if re.search(pattern, text[:1000], re.IGNORECASE)), "")
        raise ContractError(
            (),
            f"{shown(cell)} is not a number or a sum of terms. Add up numbers, attributes and number * attribute, "
            f"as in 4.10 + 0.35 * kg.{remedy}",
        )
    return Formula(tuple(terms))


def _choice(text: str, mark: DecimalMark) -> str | Bounds:
    if (signs := text.replace("≤", "<=").replace("≥", ">=")).startswith(("<", ">")):
        return _bounds(" ".join(signs.split()), mark)
    if not text or text.startswith(("=", "!=", "≠")):
        raise expected("values joined by |, as in a|b or not a|b, or bounds, as in >2 <=30", text)
    if _COMMA_LIST.fullmatch(text):
        if mark != "," or (number := _number(text, mark)) is None:
            raise ContractError((), f"{shown(text)} could be a list or a number. Join values by |, as in 1|2.")
        return Bounds(number, number)
    if (number := number_in(text)) is not None:
        return Bounds(number, number)
    return text.lower() if text.lower() in ("true", "false") else unicodedata.normalize("NFC", text)


def _bounds(text: str, mark: DecimalMark) -> Bounds:
    ends: dict[str, tuple[float, bool]] = {}
    for sign, written in _BOUND.findall(text):
        written = written.strip().removesuffix(" and")
        if (number := _number(written, mark)) is None:
            raise ContractError((), f"expected a number after {sign}, got {shown(written)}. Write bounds as >2 <=30.")
        if ends.setdefault(sign[0], (number, len(sign) == 1)) != (number, len(sign) == 1):
            raise ContractError((), f"{shown(text)} has two bounds on one side. Keep one, or join two ranges by |.")
    (low, low_open), (high, high_open) = ends.get(">", (-math.inf, False)), ends.get("<", (math.inf, False))
    return Bounds(low, high, low_open, high_open)


def _weekday(choice: str | Bounds) -> str:
    for day in WEEKDAYS:
        if isinstance(choice, str) and len(choice) >= 3 and day.startswith(choice.lower()):
            return day[:3]
    raise expected("days from mon to sun, as in sat|sun", str(choice))


def _number(text: str, mark: DecimalMark) -> float | None:
    if mark == "." and (number := number_in(text)) is not None:  # Nearly all are plain, and this is much quicker.
        return number
    try:
        number = written_float(text, mark)
    except AmbiguousNumberError as error:
        raise ContractError((), f"{error}.") from None
    return number + 0.0 if number is not None and abs(number) <= LARGEST else None


def _written(number: float) -> str:
    return f"{number:.17e}" if abs(number) >= 10**EXACT_DIGITS else repr(number).removesuffix(".0")
