"""Find the key columns of a table, and assemble requests from the columns of any layout."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from allocator.errors import InputError, shown, suggestion
from allocator.kernels.compilation import Flags, Floats, Indices, Longs
from allocator.parsing.csv_rows import folded
from allocator.parsing.numbers import DecimalMark
from allocator.requests.columns import numbers, owners
from allocator.requests.names import Names
from allocator.requests.options import Options, offsets
from allocator.requests.record import MAX_OPTIONS

REQUIRED = ("id", "channel", "revenue")
_OBJECTS, _PLAIN_EVENTS = ("options", "amend", "adjust"), ("cancel", "extend")
NESTED = (*_OBJECTS, *_PLAIN_EVENTS)
HEAD = ("id", "pool", "time")

Columns = Mapping[str, pyarrow.Array]


class Uses(NamedTuple):
    """Option o has uses first[o]:first[o + 1]. An amount is NaN where it or its resource's name may be invalid."""

    first: Indices
    resource: Indices
    amount: Floats
    names: Names

    def keeping(self, kept: Flags) -> "Uses":
        return (
            self if kept.all() else Uses(offsets(kept)[self.first], self.resource[kept], self.amount[kept], self.names)
        )


class TableRequests(NamedTuple):
    """A table's requests, not yet checked. Request j stands in rows first_row[j]:first_row[j + 1].

    `record(j)` returns it as a dict, which `check_record` must judge wherever `needs_check` is set.
    """

    first_row: Indices
    options: Options
    channel: Indices
    names: Names
    needs_check: Flags
    record: Callable[[int], dict[str, Any]]


def is_nested(schema: pyarrow.Schema) -> bool:
    """Tell whether the table has a row for each record, nested as in JSON."""
    if any(folded(field.name) in _OBJECTS and field.type.num_fields for field in schema):
        return True
    keys = set(map(folded, schema.names))
    # An export with a revenue and a column of its own named cancel lacks its channel, and is refused for that.
    return "channel" not in keys and not set(schema.names).isdisjoint(_OBJECTS if "revenue" in keys else NESTED)


def key_columns(names: Sequence[str], where: str, *, nested: bool = False) -> dict[str, int]:
    """Return the place of each column that the layout gives a meaning to. Raise InputError if one is missing."""
    wanted = (*HEAD, *NESTED) if nested else (*HEAD, *REQUIRED, "resource", "amount")
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (key := folded(name)) in wanted and places.setdefault(key, place) != place:
            raise InputError(f"{where}: there are two columns named {shown(key)}. Remove or rename one.")
    if "resource" not in places:
        places.pop("amount", None)
    for key in ("id",) if nested else (*REQUIRED, *["amount"] * ("resource" in places)):
        if key not in places:
            near = suggestion(key, (name for name in names if folded(name) not in wanted)).replace(
                "Did you mean", "Is it"
            )
            raise InputError(
                f"{where}: there is no column {shown(key)}.{near} A log needs id, channel and revenue, "
                "and either a column for each resource or resource and amount."
                + " For an export with a row for each past decision, see `allocator prepare`."
                * (key in REQUIRED[1:])
            )
    return places


def uses_by_column(amounts: Sequence[tuple[str, tuple[Longs, Floats]]], options: int) -> Uses:
    """Return each option's uses, given each resource's name and `nonzero_cells`."""
    counts = np.zeros(options, np.int32)
    for _, (rows, _) in amounts:
        counts[rows] += 1
    first = offsets(counts)
    resource, amount, free = np.empty(first[-1], np.int32), np.empty(first[-1]), first[:-1].copy()
    for code, (_, (rows, values)) in enumerate(amounts):
        use = free[rows]
        resource[use], amount[use], free[rows] = code, values, use + 1
    return Uses(first, resource, amount, Names.of(name for name, _ in amounts))


def nonzero_cells(column: pyarrow.Array, mark: DecimalMark | None = None) -> tuple[Longs, Floats]:
    """Return the rows of a resource's column that are neither empty nor 0, and their amounts."""
    if column.null_count == len(column):
        return np.empty(0, np.int64), np.empty(0)
    values = numbers(column, 0.0, mark)
    rows = np.flatnonzero(values != 0)
    return rows, values[rows]


def gather(
    first_row: Indices,
    first_option: Indices,
    channels: tuple[Indices, Names],
    revenue: Floats,
    uses: Uses,
    record: Callable[[int], dict[str, Any]],
) -> TableRequests:
    """Assemble the requests, and flag each that has a part which may be invalid."""
    channel, names = channels
    faulty = (channel < 0) | np.isnan(revenue)
    if not uses.amount.min(initial=1) > 0:  # A NaN makes this true as well.
        faulty[owners(uses.first, ~(uses.amount >= 0))] = True
        uses = uses.keeping(uses.amount > 0)
    needs_check = np.diff(first_option) > MAX_OPTIONS
    needs_check[owners(first_option, faulty)] = True
    options = Options(first_option, revenue, uses.first, uses.resource, uses.amount)
    if names is uses.names:  # The two columns share one dictionary.
        return TableRequests(first_row, options, channel, names, needs_check, record)
    return TableRequests(first_row, options, channel + len(uses.names), uses.names + names, needs_check, record)


def cell(column: pyarrow.Array, row: int) -> Any:
    """Return a cell as a Python value, or describe one that Python cannot hold, such as the year 50,000."""
    try:
        return column[row].as_py()
    except (ValueError, OverflowError, KeyError):
        return f"a {column.type} that cannot be read"
