"""Read a pool's resources from a CSV file, as a spreadsheet saves it."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from allocator.contracts.key_hints import REMARKS, TOTALS, key_hint
from allocator.contracts.pool import MAX_RESOURCES
from allocator.contracts.resource import LIMIT_KEYS, RESOURCE_KEYS
from allocator.errors import InputError, shown, suggestion
from allocator.parsing.csv_rows import Header, find_header, folded, rows_below, split_lines, widest_row
from allocator.parsing.dates import AmbiguousDateError, parse_date
from allocator.parsing.numbers import AmbiguousNumberError, Currencies, DecimalMark, decimal_mark, plain_number

NAME = "resource"
_KEYS = {folded(key): key for key in (NAME, *RESOURCE_KEYS, *LIMIT_KEYS) if key != "limits"}
_TERMS = list(_KEYS.values())[1:]
_NUMBERS = ("floor", "cap", "max_use", "penalty", "daily_cap", "rebate", "priority")
_SHARE_OF = re.compile(r"([^%]*%)(\s*of\s.+)", re.IGNORECASE | re.DOTALL)


class Sheet(NamedTuple):
    """The resources of a CSV file, each with its keys as `pools.toml` would give them, and with its line."""

    resources: dict[str, dict[str, Any]]
    lines: dict[str, int]
    limit_lines: dict[tuple[str, ...], int]  # These are for what the rows of limits give, by its path of keys.

    def line_of(self, resource: str, keys: list[str]) -> int:
        return self.limit_lines.get((resource, *keys[:2]), self.lines[resource])


def read_resources(text: str, path: str) -> Sheet:
    lines = split_lines(text)
    header = find_header(lines, _KEYS)
    if header is None:
        raise _no_known_column(widest_row(lines), path)
    keys = _keys(header, f"{path}:{header.start + 1}")
    numbers = (cells[key] for _, cells in _rows(lines, header, keys, path) for key in _NUMBERS if key in cells)
    mark = decimal_mark((_split(number)[0] for number in numbers if not number.isdigit()), header.delimiter)
    sheet, rebate_lines, own_rebates = Sheet({}, {}, {}), dict[str, int](), set[str]()
    currencies = Currencies()
    for line, cells in _rows(lines, header, keys, path):
        where = f"{path}:{line}"
        for key, cell in cells.items():
            if key in _NUMBERS and (fault := currencies.fault(key, cell)):
                raise InputError(f"{where}: {key}: {fault}, or leave the signs out.")
        if not (name := cells.pop(NAME, None)):
            raise InputError(f"{where}: the resource has no name. Name it, or remove the row.")
        terms = {key: _value(key, cell, mark, where) for key, cell in cells.items()}
        resource = sheet.resources.setdefault(name, {})
        if terms.keys() & {"period", "anchor", "per"}:
            if "rebate" in terms:
                rebate_lines[name] = line
            resource.setdefault("limits", []).append({key: terms.pop(key) for key in LIMIT_KEYS if key in terms})
            sheet.limit_lines[name, "limits", str(len(resource["limits"]))] = line
            sheet.limit_lines.update(((name, key), line) for key in terms.keys() - resource.keys())
        elif sheet.lines.setdefault(name, line) != line:
            raise InputError(
                f"{where}: {shown(name)} is also on line {sheet.lines[name]}. "
                "Keep one of the rows, or make this one a further limit by giving it a `period` or `per`."
            )
        elif "rebate" in terms:
            own_rebates.add(name)
        # A spreadsheet may repeat a resource's dates on each of its rows.
        for key, value in terms.items():
            if resource.setdefault(key, value) != value:
                raise InputError(
                    f"{where}: {key}: another row gives {shown(name)} another value, and this key is of the whole "
                    "resource. Give it once."
                )
    if line := next((line for name, line in rebate_lines.items() if name not in own_rebates), 0):
        raise InputError(
            f"{path}:{line}: rebate: only a resource's own floor earns one, once in each horizon. "
            "Move it to the row with no `period`."
        )
    _add_resources_of_limits(sheet, path)
    if not sheet.resources:
        raise InputError(f"{path}: there is no resource below the header. Add a row for each, or export it again.")
    _refuse_totals(sheet, path)
    return sheet


def _no_known_column(header: Header | None, path: str) -> InputError:
    if header is None or header.has_numbers:
        return InputError(f"{path}: there is no header. Begin the file with a line such as resource,floor,cap.")
    return InputError(f"{path}:{header.start + 1}: {_no_names(header)} The other columns are {', '.join(_TERMS)}.")


def _no_names(header: Header) -> str:
    unknown = [name for name in header.names if name and folded(name) not in (*_KEYS, *REMARKS) and name[0] != "#"]
    if not unknown:
        return 'there is no column "resource". Add it, with the name of each resource.'
    named = next((name for name in unknown if suggestion(NAME, [name])), unknown[0])
    return f'there is no column "resource". If {shown(named)} names the resources, rename it to "resource".'


def _add_resources_of_limits(sheet: Sheet, path: str) -> None:
    """Give a line to each resource that only limits name. Refuse a misspelt name, whose limit would hold nothing."""
    spellings = {_letters(name): name for name in sheet.lines} if sheet.limit_lines else {}
    for (name, *_), line in sheet.limit_lines.items():
        if name not in sheet.lines and (other := spellings.setdefault(_letters(name), name)) != name:
            raise InputError(
                f"{path}:{line}: {shown(name)} is nearly {shown(other)} of line {sheet.lines[other]}. "
                "Spell them alike or, if they are two resources, give each a row with no `period`."
            )
        sheet.lines.setdefault(name, line)


def _letters(name: str) -> str:
    return folded(name).rstrip(".")


def _refuse_totals(sheet: Sheet, path: str) -> None:
    """Refuse a last row of sums, which would become a resource with a floor that nothing can meet."""
    if len(sheet.resources) < 3 or folded(name := next(reversed(sheet.resources))) not in TOTALS:
        return
    for key in ("floor", "cap"):
        *above, last = (v if isinstance(v := keys.get(key), float) else 0.0 for keys in sheet.resources.values())
        limits = (limit.get(key) for keys in sheet.resources.values() for limit in keys.get("limits", ()))
        further = sum(amount for amount in limits if isinstance(amount, float))
        if last and any(math.isclose(last, sum(above) + more) for more in (0, further)):
            raise InputError(
                f"{path}:{sheet.lines[name]}: {shown(name)} looks like the sum of the rows above. "
                "Remove the row or, if it is a resource, move it up."
            )


def _keys(header: Header, where: str) -> list[str | None]:
    """Return each column's key, which is None for remarks and "" for a column with no name."""
    if NAME not in map(folded, header.names):
        raise InputError(f"{where}: {_no_names(header)}")
    keys: list[str | None] = []
    for name in header.names:
        key = _KEYS.get(folded(name)) if name else ""
        if key is None and folded(name) not in REMARKS and not name.startswith("#"):
            hint = key_hint(name, _KEYS.values(), as_rows=True) or f" The columns are {', '.join(_KEYS.values())}."
            raise InputError(f"{where}: unknown column {shown(name)}.{hint} To keep it as a remark, put # before it.")
        if key and key in keys:
            raise InputError(f"{where}: there are two columns named {shown(key)}. Remove one.")
        keys.append(key)
    return keys


def _rows(lines: list[str], header: Header, keys: list[str | None], path: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the line number and the filled cells of each row that has any."""
    count = 0
    for line, row in rows_below(header, lines, path):
        cells = {}
        for place, cell in enumerate(row):
            key = keys[place] if place < len(keys) else ""
            if cell and key:
                cells[key] = cell
            elif cell and key == "" and place:  # A first column with no name holds the rows' numbers.
                raise InputError(
                    f"{path}:{line}: {shown(cell)} is in a column with no name. "
                    f"Name the column, or put quotes around a cell with {shown(header.delimiter)} in it."
                )
        if cells and len(row) == 1 < len(keys):
            raise InputError(
                f"{path}:{line}: {shown(row[0])} is alone in its row. If it is a note, remove it. "
                f"If it is a resource, put {shown(header.delimiter)} between its cells or after its name."
            )
        if cells:
            if (count := count + 1) > MAX_RESOURCES:
                raise InputError(f"{path}:{line}: more than {MAX_RESOURCES:,} resources. Split the pool.")
            yield line, cells


def _value(key: str, cell: str, mark: DecimalMark, where: str) -> object:
    """Return a cell's value. What is not understood stays text, for the resource's own checks to refuse."""
    if key in ("start", "end", "anchor"):
        try:
            return parse_date(cell)
        except AmbiguousDateError as error:
            raise InputError(
                f"{where}: {key}: cannot read {shown(cell)}: {error}. Write the year first, as in 2026-03-08."
            ) from None
        except ValueError:
            return cell
    if key not in _NUMBERS:
        return cell
    number, base = _split(cell)
    try:
        plain = number if number.isascii() and number.isdigit() else plain_number(number, mark)
    except AmbiguousNumberError as error:
        raise InputError(f"{where}: {key}: {error}.") from None
    return cell if plain is None else plain + base if plain.endswith("%") else float(plain)


def _split(cell: str) -> tuple[str, str]:
    """Return a cell's number, and the " of NAME" that follows a share if there is one."""
    return (share[1], share[2]) if "%" in cell and (share := _SHARE_OF.fullmatch(cell)) else (cell, "")
