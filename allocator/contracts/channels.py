"""Check a table of channels: the rate cards or targeting that turn a request's attributes into its options.

A table maps each channel to its rows, and a row maps column names to cells, just as a `channels` event does.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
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
    return ((*column(name), cell) for name, cell in row.items() if name != ROW)


def attributes_of(channels: Channels) -> dict[str, str]:
    """Return the attributes that the rows read, by their folded names. The hour and the weekday are among them."""
    cells = dict.fromkeys(cell for rows in channels.values() for row in rows for cell in cells_of(row))
    names: dict[str, None] = {}
    for kind, name, cell in cells:
        names.update(dict.fromkeys([name] if kind == IF else (name for _, name in formula(cell).terms if name)))
    return {folded(name): name for name in names}


def request_attributes(channels: Channels) -> list[str]:
    """Return the attributes that requests must bring."""
    return [name for key, name in attributes_of(channels).items() if key not in (HOUR, WEEKDAY)]


def checked_channels(table: object, resources: Collection[str], *, stored: bool = False) -> Channels:
    """Return the channels in plain form, or raise ContractError. The names of `stored` ones were judged already."""
    if not isinstance(table, Mapping):
        raise values.expected("the path of a CSV file or a workbook, or a list of rows for each channel", table)
    reader, checked = RowReader(resources), Channels()
    for name, rows in table.items():
        try:
            if not isinstance(rows, list | tuple):
                raise values.expected('a list of rows, such as [{"if kg": "<=20", "cost": 9}]', rows)
            checked[values.text(name)] = []
            for number, cells in enumerate(rows, 1):
                try:
                    checked[name].append(reader.read("" if stored else name, cells, number))
                except ContractError as error:
                    raise error.under(str(number)) from None
        except ContractError as error:
            raise error.under(str(name)) from None
    check_size(checked)
    return checked


def check_size(channels: Channels) -> None:
    if sum(map(len, channels.values())) > MAX_ROWS:
        raise ContractError((), f"the channels have more than {MAX_ROWS:,} rows. Join values by |, or split the pool.")
    if len(attributes_of(channels)) > MAX_ATTRIBUTES:
        raise ContractError((), f"the channels read more than {MAX_ATTRIBUTES} attributes. Use fewer.")


class RowReader:
    """Check rows against a pool's resources, and write each cell in the one form that needs no decimal mark."""

    def __init__(self, resources: Collection[str], mark: DecimalMark = ".") -> None:
        self._resources, self._mark = resources, mark
        self._by_folded: dict[str, str] | None = None

    def read(self, channel: str, cells: object, number: int) -> Row:
        """Return a row without its empty cells. Raise ContractError with the column as its path."""
        if not isinstance(cells, Mapping):
            raise values.expected('a row, such as {"if kg": "<=20", "cost": 9}', cells)
        row: Row = {ROW: values.count(cells.get(ROW, number), least=1)}
        columns = set()
        for name, cell in cells.items():
            if name != ROW:
                kind, subject = column(str(name))
                try:
                    subject = self._resource(subject) if kind == USES else subject
                    if (key := (kind, _folded(subject) if kind == IF else subject)) in columns:
                        raise ContractError((), "there are two such columns. Remove one.")
                    columns.add(key)
                    if text := _text(cell):
                        row[f"{kind} {subject}".strip()] = self._cell(*key, text)
                except ContractError as error:
                    raise error.under(str(name)) from None
        if (COST, "") in columns and not row.keys() & {COST, REVENUE}:
            raise ContractError((COST,), "it is empty. Write 0 if it is free, or remove a row that is not offered.")
        if channel not in self._resources and (meant := self._near(channel)) and f"{USES} {meant}" not in row:
            problem = f"the channel {shown(channel)} would not count toward the resource {shown(meant)}."
            raise ContractError((), f"{problem} Spell them alike.")
        return row

    def _cell(self, kind: str, subject: str, text: str) -> str:
        if kind == IF:
            return str(condition(text, subject, self._mark))
        terms = formula(text, self._mark)
        if kind == USES and not any(name for _, name in terms.terms) and sum(each for each, _ in terms.terms) < 0:
            raise values.expected("a use of 0 or more", text)
        return str(terms)

    def _resource(self, name: str) -> str:
        if meant := name if name in self._resources else self._near(name):
            return meant
        hint = suggestion(name, self._resources) or " Declare it in the contracts first."
        raise ContractError((), f"there is no resource {shown(name)}.{hint}")

    def _near(self, name: str) -> str | None:
        if self._by_folded is None:
            self._by_folded = {folded(each): each for each in self._resources}
        return self._by_folded.get(_folded(name))


_folded = lru_cache(1 << 12)(folded)


def _text(cell: object) -> str:
    if cell is None:
        return ""
    if not isinstance(cell, str | Real):
        raise values.expected('a number, or text such as "a|b"', cell)
    if (text := str(cell).strip()) != text.encode(errors="replace").decode():
        raise values.expected("text without half of a surrogate pair", cell)
    return text
