"""The header of a table as people save it: below a title, in any case, between any of the usual delimiters."""

import csv
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50
_BETWEEN_WORDS = re.compile(r"[\s_\-\ufeff\u200b]+")


class Header(NamedTuple):
    line: int  # counted from 0
    below: int  # the first line after it: a name in quotes may span several
    delimiter: str
    names: list[str]


def folded(name: str) -> str:
    """What is left of a column's name without its case and spacing: "Daily Cap" and "daily_cap" are the same."""
    return _BETWEEN_WORDS.sub("", unicodedata.normalize("NFKC", name)).casefold()


def find_header(lines: Sequence[str], keys: Collection[str]) -> Header | None:
    """The first of the top lines that names the most of these columns; None if no line names any."""
    wanted = set(map(folded, keys))
    top = [f"{line}\n" for line in lines[: MAX_TITLE_LINES + 1]]
    best, most = None, 0
    for number in range(len(top)):
        for delimiter in DELIMITERS:
            names, height = first_row(top[number:], delimiter)
            if (found := len(wanted.intersection(map(folded, names)))) > most:
                while not names[-1]:
                    names.pop()
                best, most = Header(number, number + height, delimiter, names), found
        if most == len(wanted):
            break
    return best


def first_row(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """Its cells without the space around them, or none if it is not a row, and how many lines it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1
