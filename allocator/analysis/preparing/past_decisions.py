"""Read an export's rows as past decisions: each request's kind, the channel that it took, and the outcome."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from allocator.analysis.preparing.export import Export, read_export
from allocator.analysis.preparing.export_times import read_instants, without_format
from allocator.contracts.local_time import DAY
from allocator.contracts.values import LARGEST
from allocator.errors import InputError, shown
from allocator.formats.wording import count_of
from allocator.parsing.numbers import AmbiguousNumberError, Currencies, decimal_mark, written_float

_BOOLEANS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_INITIALS = {word[0]: number for word, number in _BOOLEANS.items()}
# Spreadsheets, databases and people write these for a missing value. As a channel, one would win requests.
_MISSING = re.compile(
    r"[-–—?.*_#<(\[ ]*+(|n[/. ]*a|n/d|na[nt]|null|nil|none|unknown|undefined|unspecified|missing|blank|empty|tb[acd]"
    r"|not[ _](set|available|applicable|known))[.>)\] ]*|\\N|#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NV)",
    re.IGNORECASE,
)


class Columns(NamedTuple):
    """The names of the export's columns, by their role."""

    channel: str
    money: str
    is_cost: bool
    like: Sequence[str] = ()
    per: str | None = None
    uses: Sequence[str] = ()
    id: str | None = None
    time: str | None = None
    on_time: Sequence[str] = ()  # These say when a request was done, and when it was due.
    date_format: str | None = None

    @property
    def resources(self) -> list[str]:
        """Return the resources other than the channels, in the order of each row's `uses`."""
        return [*self.uses, *["on_time"] * bool(self.on_time)]


class PastDecision(NamedTuple):
    """One past decision. Requests with the same `kind` are taken to have had the same options."""

    line: int
    id: str
    time: str | None
    kind: tuple[str, ...]
    size: float
    channel: str
    revenue: float
    uses: list[float]


class History(NamedTuple):
    """An export's rows that can be used, in the order of their times, and warnings about the rest."""

    export: Export
    decisions: list[PastDecision]
    warnings: list[str]


def read_history(path: str, columns: Columns) -> History:
    numeric = [columns.money, *filter(None, [columns.per]), *columns.uses]
    labels, times = [columns.channel, *columns.like], [*filter(None, [columns.time]), *columns.on_time]
    export = read_export(path, [*labels, *numeric, *times, *filter(None, [columns.id])])
    cells, numbers = export.cells, _numbers(export, numeric)
    rows, warnings = _usable_rows(export, columns, numbers)
    for column in labels:
        warnings += _unify_spellings(export, column)
        if empty := [row for row in rows if not cells[column][row]]:
            count = count_of(len(empty), "row")
            warnings.append(
                f"{export.where(empty[0], column)} is empty, which counts as a value of its own in {count}."
            )
    instants = {column: read_instants(export, column, rows, columns.date_format) for column in times}
    if columns.time:
        rows.sort(key=instants[columns.time].__getitem__)

    def past(row: int) -> PastDecision:
        uses = [numbers[name][row] for name in columns.uses]
        if columns.on_time:
            done, due = columns.on_time
            is_date = instants[due][row] % DAY == 0 and ":" not in cells[due][row]
            uses.append(float(instants[done][row] < instants[due][row] + (DAY if is_date else 1)))
        return PastDecision(
            export.lines[row],
            cells[columns.id][row] if columns.id else str(export.lines[row]),
            without_format(cells[columns.time][row], columns.date_format) if columns.time else None,
            tuple(cells[key][row] for key in columns.like),
            numbers[columns.per][row] if columns.per else 1.0,
            cells[columns.channel][row],
            numbers[columns.money][row] * (-1 if columns.is_cost else 1),
            uses,
        )

    history = list(map(past, rows))
    _refuse_clashes(history, columns, path)
    return History(export, history, warnings)


def _usable_rows(export: Export, columns: Columns, numbers: dict[str, list[float]]) -> tuple[list[int], list[str]]:
    """Return the rows whose cells can all be used, and a warning for each column that rules some out."""
    # NaN, which stands for a cell that is no number, fails every comparison.
    sound = {columns.money: [abs(money) >= 0 for money in numbers[columns.money]]}
    sound |= {name: [size >= 1 / LARGEST for size in numbers[name]] for name in filter(None, [columns.per])}
    sound |= {name: [use >= 0 for use in numbers[name]] for name in columns.uses if name != columns.per}
    for name in filter(None, [columns.channel, columns.time, *columns.on_time]):
        missing = set(filter(_MISSING.fullmatch, set(export.cells[name])))
        sound.setdefault(name, [cell not in missing for cell in export.cells[name]])
    sound |= {name: list(map(bool, export.cells[name])) for name in filter(None, [columns.id]) if name not in sound}
    rows, warnings = list(range(len(export.lines))), []
    for name, holds in sound.items():
        if unusable := [row for row in rows if not holds[row]]:
            rows, cell = [row for row in rows if holds[row]], export.cells[name][unusable[0]]
            fault = f"{export.where(unusable[0], name)} is {shown(cell) if cell else 'empty'}"
            fault += ", which stands for a missing value" * bool(cell and _MISSING.fullmatch(cell))
            if not rows:
                wanted = "numbers above 0" if name == columns.per else "numbers, or of yes and no"
                remedy = f"Name a column of {wanted}." if name in numbers else "Name a column that is filled in."
                raise InputError(f"{fault}, and no other row can be used either. {remedy}")
            warnings.append(f"{count_of(len(unusable), 'row')} left out, such as {fault}.")
    if not rows:
        raise InputError(f"{export.path}: there are no rows below the header. Export it again.")
    return rows, warnings


def _unify_spellings(export: Export, column: str) -> list[str]:
    """Give labels that differ only in case, spacing, Unicode form or a final period their commonest spelling."""
    commonest: dict[str, str] = {}
    spelling = {
        cell: commonest.setdefault(" ".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".\0"), cell)
        for cell, _ in Counter(export.cells[column]).most_common()
    }
    export.cells[column] = [spelling[cell] for cell in export.cells[column]]
    changed = [f"{shown(cell)} as {shown(usual)}" for cell, usual in spelling.items() if cell != usual]
    count = count_of(len(changed), "spelling")
    return [f"{column}: {count} read as a commoner one, such as {first}." for first in changed[:1]]


def _refuse_clashes(history: Sequence[PastDecision], columns: Columns, path: str) -> None:
    ((name, count),) = Counter(past.id for past in history).most_common(1)
    if count > 1:
        raise InputError(
            f"{path}: {columns.id} is {shown(name)} in {count:,} rows, and a replay would decide only the first. "
            "Give --id a column that differs in every row, or leave it out."
        )
    ((name, count),) = Counter([*{past.channel for past in history}, *columns.resources]).most_common(1)
    if count > 1:
        raise InputError(f"{path}: two resources would be named {shown(name)}. Rename a column, or use it once.")


def _numbers(export: Export, columns: Sequence[str]) -> dict[str, list[float]]:
    """Return each column as floats, with NaN where a cell is no number."""
    mark = decimal_mark({cell for column in columns for cell in export.cells[column]}, export.delimiter)
    currencies, numbers = Currencies(), {}
    for column in columns:
        cells, read = export.cells[column], {}
        # Among amounts, a lone letter is more likely a code or a slip than a 0 or a 1.
        has_amounts = any(char.isdigit() and cell not in ("0", "1") for cell in set(cells) for char in cell)
        booleans = _BOOLEANS if has_amounts else _BOOLEANS | _INITIALS
        for cell in dict.fromkeys(cells):
            try:
                number = booleans.get(cell.lower(), written_float(cell, mark))
                fault = currencies.fault(column, cell)
            except AmbiguousNumberError as error:
                fault = str(error)
            if fault:
                raise InputError(f"{export.where(cells.index(cell), column)}: {fault}.")
            read[cell] = number if number is not None and abs(number) <= LARGEST else float("nan")
        numbers[column] = [read[cell] for cell in cells]
    return numbers
