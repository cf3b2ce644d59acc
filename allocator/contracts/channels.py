"""Check a table of channels: the rate cards or targeting that turn a request's attributes into its options.

A table maps each channel to its rows, and a row maps column names to cells, just as a `channels` event does.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from numbers import Real
from typing import Any

from allocator.contracts import values
from allocator.contracts.channel_cells import HOUR, WEEKDAY, condition, formula
from allocator.contracts.values import ContractError
from allocator.errors import shown, suggestion
from allocator.parsing.csv_rows import folded
from allocator.parsing.numbers import DecimalMark

MAX_ROWS = 100_000
MAX_ATTRIBUTES = 256
ROW = "row"  # This key holds a row's line in its file, or else its place among its channel's rows.
IF, USES, REVENUE, COST = "if", "uses", "revenue", "cost"

Row = dict[str, Any]
Channels = dict[str, list[Row]]
_Column = tuple[object, str, str, str]  # It has a name as written and in plain form, a kind, and what it concerns.

_TIMES = re.compile(r"\* (\S+)")  # In a checked formula, each attribute follows its factor so.
_PREFIXED = re.compile(r"(if|uses)[\s_:.]+(.+)", re.IGNORECASE | re.DOTALL)


@lru_cache(1 << 12)
def column(name: str) -> tuple[str, str]:
    """Return a column's kind, which is IF, USES, REVENUE or COST, and the attribute or resource that it names."""
    if prefixed := _PREFIXED.fullmatch(name.strip()):
        return prefixed[1].lower(), prefixed[2]
    if folded(name) in (REVENUE, COST):
        return folded(name), ""
    hint = suggestion(name, (REVENUE, COST)) or (
        f" The columns are channel, revenue or cost, conditions such as {shown(f'{IF} {name}')}, "
        f"and uses such as {shown(f'{USES} {name}')}."
    )
    raise ContractError((name,), f"unknown column.{hint}")


def cells_of(row: Row) -> Iterator[tuple[str, str, str]]:
    """Yield the kind, the attribute or resource, and the text of each cell of a checked row."""
    return ((*_parts(name), cell) for name, cell in row.items() if name != ROW)


def distinct_cells(channels: Channels) -> Iterator[tuple[str, str, str]]:
    """Yield what `cells_of` would of all rows, without the repeats."""
    cells = dict.fromkeys(chain.from_iterable(map(dict.items, chain.from_iterable(channels.values()))))
    return ((*_parts(name), cell) for name, cell in cells if name != ROW)


def spelt_attributes(channels: Channels) -> list[str]:
    """Return the attributes that the rows read, in each of their spellings. The hour and the weekday are among them."""
    names = ([name] if kind == IF else _TIMES.findall(cell) for kind, name, cell in distinct_cells(channels))
    return list(dict.fromkeys(chain.from_iterable(names)))


def attributes_of(channels: Channels) -> dict[str, str]:
    """Return one spelling of each attribute that the rows read, by its folded name."""
    return {folded(name): name for name in spelt_attributes(channels)}


def request_attributes(attributes: Mapping[str, str]) -> list[str]:
    """Return those of `attributes_of` a table that requests must bring."""
    return [name for key, name in attributes.items() if key not in (HOUR, WEEKDAY)]


def checked_channels(table: object, resources: Collection[str], *, stored: bool = False) -> Channels:
    """Return the channels in plain form, or raise ContractError. The names of `stored` ones were judged already."""
    if not isinstance(table, Mapping):
        raise values.expected("the path of a CSV file or a workbook, or a list of rows for each channel", table)
    reader, checked = RowReader(resources), Channels()
    for name, rows in table.items():
        try:
            if not isinstance(rows, list | tuple):
                raise values.expected('a list of rows, such as [{"if kg": "<=20", "cost": 9}]', rows)
            checked[_whole(values.text(name))] = []
            for number, cells in enumerate(rows, 1):
                try:
                    checked[name].append(reader.read("" if stored else name, cells, number))
                except ContractError as error:
                    raise error.under(str(number)) from None
        except ContractError as error:
            raise error.under(str(name)) from None
    check_size(checked)
    return checked


def check_size(channels: Channels, among: Collection[str] | None = None) -> None:
    """Refuse a table past the limits. If its requests' attributes are known to be `among` a few, no cell is read."""
    if sum(map(len, channels.values())) > MAX_ROWS:
        raise ContractError((), f"the channels have more than {MAX_ROWS:,} rows. Join values by |, or split the pool.")
    surely_few = among is not None and len({*among, HOUR, WEEKDAY}) <= MAX_ATTRIBUTES
    if not surely_few and len(attributes_of(channels)) > MAX_ATTRIBUTES:
        raise ContractError((), f"the channels read more than {MAX_ATTRIBUTES} attributes. Use fewer.")


class RowReader:
    """Check rows against a pool's resources, and write each cell in the one form that needs no decimal mark."""

    def __init__(self, resources: Collection[str], mark: DecimalMark = ".") -> None:
        self._resources, self._mark = resources, mark
        self._columns: dict[tuple[object, ...], list[_Column]] = {}
        self._by_folded: dict[str, str] | None = None

    def read(self, channel: str, cells: object, number: int) -> Row:
        """Return a row without its empty cells. Raise ContractError with the column as its path."""
        if not isinstance(cells, Mapping):
            raise values.expected('a row, such as {"if kg": "<=20", "cost": 9}', cells)
        row: Row = {ROW: values.count(cells[ROW], least=1) if ROW in cells else number}
        columns = self._columns.get(names := tuple(cells)) or self._columns.setdefault(names, self._read_columns(names))
        for name, plain_name, kind, subject in columns:
            try:
                if text := _text(cells[name]):
                    row[plain_name] = _plain_cell(kind, subject, text, self._mark)
            except ContractError as error:
                raise error.under(str(name)) from None
        if not (COST in row or REVENUE in row) and any(kind == COST for _, _, kind, _ in columns):
            raise ContractError((COST,), "it is empty. Write 0 if it is free, or remove a row that is not offered.")
        meant = self._near(channel) if channel and channel not in self._resources else None
        if meant and f"{USES} {meant}" not in row:
            problem = f"the channel {shown(channel)} would not count toward the resource {shown(meant)}."
            raise ContractError((), f"{problem} Spell them alike.")
        return row

    def _read_columns(self, names: tuple[object, ...]) -> list[_Column]:
        columns: dict[tuple[str, str], _Column] = {}
        for name in (name for name in names if name != ROW):
            kind, subject = column(str(name))
            try:
                subject = self._resource(_parts(str(name))[1], subject) if kind == USES else _whole(subject)
                if (key := (kind, folded(subject) if kind == IF else subject)) in columns:
                    raise ContractError((), "there are two such columns. Remove one.")
            except ContractError as error:
                raise error.under(str(name)) from None
            columns[key] = name, f"{kind} {subject}" if subject else kind, *key
        return list(columns.values())

    def _resource(self, exact: str, name: str) -> str:
        """Return the resource of a column of uses. Its `name` has lost any _ or space around the `exact` one."""
        if folded(exact) == folded(name) and exact in self._resources:
            return exact
        if meant := name if name in self._resources else self._near(name):
            return meant
        hint = suggestion(name, self._resources) or " Declare it in the contracts first."
        raise ContractError((), f"there is no resource {shown(name)}.{hint}")

    def _near(self, name: str) -> str | None:
        if self._by_folded is None:
            self._by_folded = {folded(each): each for each in self._resources}
        return self._by_folded.get(folded(name))


@lru_cache(1 << 16)
def _plain_cell(kind: str, subject: str, text: str, mark: DecimalMark) -> str:
    if kind == IF:
        return str(condition(text, subject, mark))
    terms = formula(text, mark)
    if kind == USES and not any(name for _, name in terms.terms) and sum(each for each, _ in terms.terms) < 0:
        raise values.expected("a use of 0 or more", text)
    return str(terms)


def _text(cell: object) -> str:
    if type(cell) is str and cell.isascii():
        return cell.strip()
    if not isinstance(cell, str | Real | Decimal | None):
        raise values.expected('a number, or text such as "a|b"', cell)
    return "" if cell is None or cell != cell else _whole(str(cell).strip())  # pandas has NaN for an empty cell.


def _whole(text: str) -> str:
    if text != text.encode(errors="replace").decode():
        raise values.expected("text without half of a surrogate pair", text)
    return text


def _parts(plain_name: str) -> tuple[str, str]:
    """Return what `column` would of a checked row's column, with the resource's name just as it is declared."""
    kind, _, subject = plain_name.partition(" ")
    return kind, subject
