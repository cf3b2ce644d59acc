"""Read an export's columns of times."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC

from allocator.analysis.preparing.export import Export
from allocator.errors import InputError, shown
from allocator.parsing.dates import DateFormatError, parse_date
from allocator.requests.dead_letters import BadRecord
from allocator.requests.times import are_spreadsheet_days, parse_time


def read_instants(export: Export, column: str, rows: Sequence[int], date_format: str | None) -> dict[int, int]:
    """Return each row's time in microseconds since 1970, taking one with no offset as UTC."""
    cells, instants = export.cells[column], {}
    for row in rows:
        try:
            instants[row] = parse_time(cells[row], UTC, date_format)
        except BadRecord as fault:
            detail = fault.detail.removeprefix("time: ")
            if isinstance(cause := fault.__cause__, DateFormatError):
                days = {cells[row].partition(":")[0]: cells[row] for row in rows}.values()
                fitting = tuple(each for each in cause.patterns if all(_reads(each, day) for day in days))
                cause.patterns = fitting or cause.patterns
                detail = f"cannot read {shown(cells[row])}: {cause.advice('give --date-format {}')}"
            raise InputError(f"{export.where(row, column)}: {detail}.") from None
    if are_spreadsheet_days(min(instants.values()), max(instants.values())):
        raise InputError(
            f"{export.where(rows[0], column)}: {shown(cells[rows[0]])} looks like a spreadsheet's day number. "
            "Format the column as yyyy-mm-dd hh:mm:ss and save it again."
        )
    return instants


def without_format(cell: str, date_format: str | None) -> str:
    """Write a time so that a log can be read without the pattern. One with no offset stays in the pool's zone."""
    with suppress(ValueError):  # A count since 1970 needs no pattern.
        return parse_date(cell, date_format).isoformat() if date_format else cell
    return cell


def _reads(date_format: str, cell: str) -> bool:
    try:
        parse_date(cell, date_format)
    except ValueError:
        return False
    return True
