"""Find the key columns of a table, and assemble requests from the columns of any layout."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import types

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
EVENTS = ("amend", "adjust", "channels", *_PLAIN_EVENTS)
NESTED = ("options", *EVENTS)
HEAD = ("id", "pool", "time")
ACTUAL = "actual"
_LIKE_AN_ID = re.compile(r"(?i:(?<![a-z])(?:id|no|nr|number|ref|reference|key)\W*$|#$)|[a-z]I[dD]$")
_LIKE_A_TIME = re.compile(r"(?<!up)(?:date|time|timestamp)(?:utc|local)?$|^(?:ts|day|when|created|createdat)$")
_LIKE_A_REQUEST = re.compile("order|request|shipment|parcel|tracking|impression|auction|ticket|event", re.IGNORECASE)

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
    unlisted: Flags | None = None  # These have attributes in place of options.


def is_nested(schema: pyarrow.Schema, attributes: Collection[str] = ()) -> bool:
    """Tell whether the table has a row for each record, nested as in JSON. The contracts read these `attributes`."""
    objects = {folded(field.name) for field in schema if field.type.num_fields}
    if not objects.isdisjoint(_OBJECTS):
        return True
    keys = set(map(folded, schema.names))
    # A raw table, or an export with a revenue, may have a column of its own named cancel.
    if "channel" in keys or not keys.isdisjoint(set(map(folded, attributes)) - {*HEAD}):
        return False
    events = _OBJECTS if "revenue" in keys else (*_OBJECTS, *_PLAIN_EVENTS)
    return not set(schema.names).isdisjoint(events) or any(
        field.name == "channels" and (types.is_struct(field.type) or types.is_map(field.type)) for field in schema
    )


def key_columns(names: Sequence[str], where: str, *, nested: bool = False) -> dict[str, int]:
    """Return the place of each column that the layout gives a meaning to. Raise InputError if one is missing."""
    flat = not nested and "channel" in map(folded, names)
    wanted = (*HEAD, *(NESTED if nested else (*REQUIRED, "resource", "amount") if flat else (ACTUAL,)))
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (key := folded(name)) in wanted and places.setdefault(key, place) != place:
            raise InputError(f"{where}: there are two columns named {shown(key)}. Remove or rename one.")
    if "resource" not in places:
        places.pop("amount", None)
    for key in (*REQUIRED, *["amount"] * ("resource" in places)) if flat else ("id",):
        if key not in places:
            raise missing_column(key, names, where)
    return places


def missing_column(key: str, names: Sequence[str], where: str) -> InputError:
    others = [name for name in names if folded(name) not in (*HEAD, *REQUIRED)]
    near = suggestion(key, others).replace("Did you mean", "Is it")
    remedy = (
        "A log of options needs id, channel and revenue, and either a column for each resource or resource and amount."
    )
    if key == "id":
        likely = sorted(others, key=lambda name: not _LIKE_A_REQUEST.search(name))
        if named := next((n for n in likely if _LIKE_AN_ID.search(n) or _LIKE_A_REQUEST.fullmatch(n)), None):
            near = f" Is it {shown(named)}?"
        remedy = 'Rename the column that tells the requests apart to "id", or add one that numbers them.'
        if "time" not in map(folded, names) and (time := likely_time(names)):
            remedy += f' If {shown(time)} holds their times, rename it to "time".'
    elif key == "channel":
        remedy += " For a log with a row for each request, give its pool `channels`, a table of rates or targeting."
    elif key == "revenue":
        remedy += (
            ' If each row is a request for the pool\'s `channels`, rename the column "channel": '
            'to "actual" if it tells what really happened, and else to "attributes.channel".'
        )
    if key in REQUIRED[1:]:
        remedy += " For an export with a row for each past decision, see `allocator prepare`."
    return InputError(f"{where}: there is no column {shown(key)}.{near} {remedy}")


def likely_time(names: Sequence[str]) -> str | None:
    """Return the first column whose name suggests times."""
    return next((name for name in names if _LIKE_A_TIME.search(folded(name))), None)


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
