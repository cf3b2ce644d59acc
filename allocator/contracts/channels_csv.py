"""Read a table of channels from a CSV file or a workbook's sheet."""

from collections.abc import Collection, Iterator

from allocator.contracts.channel_cells import NUMBER
from allocator.contracts.channels import COST, IF, MAX_ROWS, REVENUE, Channels, RowReader, check_size, column
from allocator.contracts.key_hints import REMARKS, TOTALS
from allocator.contracts.values import ContractError
from allocator.errors import InputError, shown
from allocator.parsing.csv_rows import Header, find_header, folded, rows_below, split_lines
from allocator.parsing.numbers import CURRENCY_SIGNS, Currencies, decimal_mark
from allocator.parsing.table_files import table_text

CHANNEL = "channel"


def read_channels(path: str, resources: Collection[str]) -> Channels:
    """Return the file's channels. Raise InputError with the line and the column of a mistake."""
    lines = split_lines(table_text(path, "the channels"))
    header = find_header(lines, (CHANNEL, REVENUE, COST))
    if header is None:
        raise InputError(
            f'{path}: there is no column "channel", "revenue" or "cost". '
            "Begin the table with a header such as channel,if zone,cost."
        )
    line, channels = header.start + 1, Channels()
    try:
        names = _column_names(header)
        rows = list(_rows(lines, header, names, path))
        reader, currencies = RowReader(resources, decimal_mark(_numbers(rows), header.delimiter)), Currencies()
        reader.read("", {name: "" for name in names if name and name != CHANNEL and column(name)[0] != COST}, line)
        for line, cells in rows:
            if not (channel := cells.pop(CHANNEL)):
                raise ContractError((CHANNEL,), "it is empty. Repeat the channel's name on each of its rows.")
            channels.setdefault(channel, []).append(reader.read(channel, cells, line))
            if not set(CURRENCY_SIGNS).isdisjoint("".join(cells.values())):
                _check_currency(cells, currencies)
        if len(rows) > 2 and folded(last := next(reversed(channels))) in TOTALS and last not in resources:
            raise ContractError((), f"{shown(last)} looks like a row of sums. Remove it, or declare it as a resource.")
        check_size(channels)
    except ContractError as error:
        raise InputError(
            f"{path}:{line}: {''.join(f'column {shown(name)}: ' for name in error.path)}{error.problem}"
        ) from None
    if not channels:
        raise InputError(f"{path}: there is no row below the header. Add the channels, or export the table again.")
    return channels


def _column_names(header: Header) -> list[str | None]:
    """Return each column's name, which is None for remarks."""
    names: list[str | None] = [
        None if folded(name) in REMARKS or name.startswith("#") else CHANNEL if folded(name) == CHANNEL else name
        for name in header.names
    ]
    if CHANNEL not in names:
        raise ContractError((), 'there is no column "channel". Give that name to the column of carriers or line items.')
    kinds, seen = set(), set()
    for name in filter(None, names):
        if name in seen:
            raise ContractError((name,), "there are two such columns. Remove one.")
        seen.add(name)
        try:
            kinds.add(name if name == CHANNEL else column(name)[0])
        except ContractError as error:
            raise ContractError(error.path, f"{error.problem} To keep it as a remark, put # before it.") from None
    if not kinds & {REVENUE, COST}:
        raise ContractError(
            (), 'there is no column "revenue" or "cost". Add one, with 0 where a channel earns nothing.'
        )
    return names


def _rows(lines: list[str], header: Header, names: list[str | None], path: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the line and the cells of each row. A row that is cut short could match too much, so it is refused."""
    needed = max(place for place, name in enumerate(names) if name) + 1
    for count, (line, row) in enumerate(rows_below(header, lines, path)):
        if count == MAX_ROWS:
            raise InputError(f"{path}:{line}: more than {MAX_ROWS:,} rows. Join values by |, or split the pool.")
        for place, cell in enumerate(row):
            if cell and place and (place >= len(names) or names[place] == ""):  # The first may hold the rows' numbers.
                raise InputError(
                    f"{path}:{line}: {shown(cell)} is in a column with no name. "
                    f"Name the column, or put quotes around a cell with {shown(header.delimiter)} in it."
                )
        if len(row) < needed:
            raise InputError(
                f"{path}:{line}: the header has {len(names):,} cells, and this row has {len(row):,}. "
                "Add the missing ones, even if empty. If the row is a note, remove it."
            )
        cells = {name: cell for name, cell in zip(names, row, strict=False) if name}
        if any(cells.values()) and row[: len(names)] != header.names:  # Files joined end to end repeat their header.
            yield line, cells


def _numbers(rows: list[tuple[int, dict[str, str]]]) -> Iterator[str]:
    """Yield the numbers of formulas and bounds. A list of values may hold anything, so it shows no decimal mark."""
    for name, cell in {each for _, cells in rows for each in cells.items() if each[0] != CHANNEL}:
        if column(name)[0] != IF or cell.startswith(("<", ">", "≤", "≥")):
            yield from NUMBER.findall(cell)


def _check_currency(cells: dict[str, str], currencies: Currencies) -> None:
    for name in (name for name in cells if column(name)[0] in (REVENUE, COST)):
        for number in NUMBER.findall(cells[name]):
            if fault := currencies.fault(REVENUE, number.strip()):  # A cost is set against a revenue, so they are one.
                raise ContractError((name,), f"{fault}.")
