"""Read tables that have a row for each option or for each use, with a request's rows together."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow

from allocator.errors import shown
from allocator.kernels.compilation import Flags, Indices
from allocator.parsing.numbers import AmbiguousNumberError, DecimalMark, written_float
from allocator.requests.columns import (
    EMPTY,
    changes,
    contiguous,
    name_codes,
    numbers,
    owners,
    present,
    repeats,
    without_dictionary,
)
from allocator.requests.dead_letters import BadRecord
from allocator.requests.layout import HEAD, Columns, TableRequests, Uses, cell, gather, nonzero_cells, uses_by_column
from allocator.requests.options import offsets


def request_starts(keys: Columns) -> Flags:
    """Flag the rows at which the id or the pool changes."""
    starts = np.ones(len(keys["id"]), np.bool_)
    starts[1:] = changes(keys["id"])
    if "pool" in keys:
        starts[1:] |= changes(keys["pool"])
    return starts


def table_request_starts(table: pyarrow.Table, places: dict[str, int]) -> Flags:
    """Return `request_starts` of a table, given the places of its key columns."""
    return request_starts({key: contiguous(table.column(at)) for key, at in places.items() if key in ("id", "pool")})


def gather_flat(keys: Columns, resources: Columns, mark: DecimalMark) -> TableRequests:
    """Group the rows into requests. Uses come from `resource` and `amount`, or else from the `resources` columns."""
    starts = request_starts(keys)
    first_row = first_option = _bounds(starts)
    (channel, channels), revenue = name_codes(keys["channel"]), numbers(keys["revenue"], np.nan, mark)
    irregular = np.zeros(len(starts), np.bool_)  # Only `_record` can interpret these rows.
    if "time" in keys:
        irregular[1:] = changes(keys["time"]) & ~starts[1:] & present(keys["time"])[1:]
    if "resource" in keys:
        starts[1:] |= (channel[1:] != channel[:-1]) | (revenue[1:] != revenue[:-1])
        first_use, first_option = _bounds(starts), offsets(starts)[first_row]
        channel, revenue = channel.take(first_use[:-1]), revenue.take(first_use[:-1])
        uses = _uses_by_row(keys, first_use, mark)
        irregular[first_use[:-1][repeats(first_option, channel, len(channels))]] = True
    else:
        uses = uses_by_column([(name, nonzero_cells(column, mark)) for name, column in resources.items()], len(starts))
    if (blank := channel == EMPTY).any():
        # A row with nothing but an id offers nothing. With a revenue or a use, its channel is missing.
        rows = np.flatnonzero(starts) if "resource" in keys else np.arange(len(starts))
        blank[blank] = numbers(without_dictionary(keys["revenue"]).take(rows[blank]), 0.0, mark) == 0
        blank[owners(uses.first, uses.amount != 0)] = False
        uses = uses.keeping(uses.amount != 0)
        uses = uses._replace(first=uses.first[np.append(~blank, True)])
        first_option, channel, revenue = offsets(~blank)[first_option], channel[~blank], revenue[~blank]
    record = partial(_record, keys, resources, mark, first_row)
    gathered = gather(first_row, first_option, (channel, channels), revenue, uses, record)
    gathered.needs_check[owners(first_row, irregular)] = True
    return gathered


def _bounds(starts: Flags) -> Indices:
    return np.append(np.flatnonzero(starts), len(starts)).astype(np.int32)


def _uses_by_row(keys: Columns, first_use: Indices, mark: DecimalMark) -> Uses:
    (resource, names), amount = name_codes(keys["resource"]), numbers(keys["amount"], 0.0, mark)
    amount[((resource < 0) & (amount != 0)) | repeats(first_use, resource, len(names))] = np.nan
    return Uses(first_use, resource, amount, names)


def _record(keys: Columns, resources: Columns, mark: DecimalMark, first_row: Indices, request: int) -> dict[str, Any]:
    """Return one request as a dict. Raise BadRecord if its rows contradict each other."""
    rows = range(first_row[request], first_row[request + 1])
    record = {key: cell(keys[key], rows[0]) for key in HEAD if key in keys}
    if record.get("pool") == "":
        del record["pool"]
    options: dict[object, dict[str, Any]] = {}
    for row in rows:
        if "time" in keys and cell(keys["time"], row) not in (None, "", record["time"]):
            raise BadRecord("bad_field", "time: the rows of this id have different times; give each request its own id")
        channel, revenue = cell(keys["channel"], row), _number(keys["revenue"], row, mark, "revenue")
        if "resource" in keys:
            name, amount = cell(keys["resource"], row), _number(keys["amount"], row, mark, "amount")
            if not (isinstance(name, str | int) and name != "") and amount not in (None, 0):
                raise BadRecord("bad_field", f"resource: expected a name for the amount, got {shown(name)}")
            uses = {} if amount is None else {str(name): amount}
        else:
            uses = {name: _number(column, row, mark, name) for name, column in resources.items()}
        uses = {name: amount for name, amount in uses.items() if amount not in (None, 0)}
        if channel in (None, "") and revenue in (None, 0) and not uses:
            continue
        key = repr((channel, revenue)) if "resource" in keys else row
        earlier = options.setdefault(key, {"channel": channel, "revenue": revenue, "uses": {}})["uses"]
        if repeated := earlier.keys() & uses.keys():
            raise BadRecord(
                "bad_field",
                f"resource: {shown(channel)} uses {shown(repeated.pop())} in two rows, which could be one option or "
                "two; add the amounts up, or give each option its own channel",
            )
        earlier.update(uses)
    return record | {"options": list(options.values())}


def _number(column: pyarrow.Array, row: int, mark: DecimalMark, name: str) -> object:
    """Return a cell as a number. Text that is no number stays as it is, for the error message to show."""
    if not isinstance(value := cell(column, row), str):
        return value
    try:
        number = written_float(value, mark)
    except AmbiguousNumberError as error:
        raise BadRecord("bad_field", f"{shown(name)[1:-1]}: {error}") from None
    return (value.strip() or None) if number is None else number
