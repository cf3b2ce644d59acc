"""What the layouts of a table share: its named columns, and the options gathered from them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from allocator.errors import InputError, shown, suggestion
from allocator.kernels.compilation import Bytes, Flags, Floats, Indices, kernel, unsigned
from allocator.parsing.csv_rows import folded
from allocator.parsing.numbers import DecimalMark
from allocator.requests.columns import marked_past_limits, numbers, owners
from allocator.requests.names import Names
from allocator.requests.options import Options, offsets
from allocator.requests.record import MAX_OPTIONS

REQUIRED = ("id", "channel", "revenue")
NESTED = ("options", "amend", "adjust")
HEAD = ("id", "pool", "time")

Columns = Mapping[str, pyarrow.Array]


class Uses(NamedTuple):
    """Option o uses first[o]:first[o + 1]. An amount is NaN where it, or its resource's name, is not plainly valid."""

    first: Indices
    resource: Indices
    amount: Floats
    names: Names

    def keeping(self, kept: Flags) -> "Uses":
        return (
            self if kept.all() else Uses(offsets(kept)[self.first], self.resource[kept], self.amount[kept], self.names)
        )


class Gathered(NamedTuple):
    """Request j stands in rows first_row[j]:first_row[j + 1]. `record(j)` gives it as JSON would."""

    first_row: Indices
    options: Options
    channel: Indices
    names: Names
    doubtful: Flags
    record: Callable[[int], dict[str, Any]]


def is_nested(schema: pyarrow.Schema) -> bool:
    return any(folded(field.name) in NESTED and field.type.num_fields for field in schema) or (
        "channel" not in map(folded, schema.names) and not set(NESTED).isdisjoint(schema.names)
    )


def key_columns(names: Sequence[str], where: str, *, nested: bool = False) -> dict[str, int]:
    """The place of each column that the layout gives a meaning to. Raises InputError if they make no layout."""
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


def uses_by_column(amounts: Sequence[tuple[str, tuple[Indices, Floats]]], options: int) -> Uses:
    """From each resource's `filled` cells."""
    counts = np.zeros(options, np.int32)
    for _, (rows, _) in amounts:
        _count(rows, counts)
    first = offsets(counts)
    resource, amount, free = np.empty(first[-1], np.int32), np.empty(first[-1]), first[:-1].copy()
    for code, (_, (rows, values)) in enumerate(amounts):
        _place(rows, code, values, free, resource, amount)
    return Uses(first, resource, amount, Names.of(name for name, _ in amounts))


@kernel
def _count(rows: Indices, counts: Indices) -> None:
    for row in rows:
        counts[unsigned(row)] += 1


@kernel
def _place(rows: Indices, code: int, values: Floats, free: Indices, resource: Indices, amount: Floats) -> None:
    for place, row in enumerate(rows):
        use = unsigned(free[unsigned(row)])
        resource[use], amount[use], free[unsigned(row)] = code, values[unsigned(place)], use + 1


def filled(column: pyarrow.Array, mark: DecimalMark | None = None) -> tuple[Indices, Floats]:
    """The rows of a resource's column that are neither empty nor 0, and their amounts."""
    if column.null_count == len(column):
        return np.empty(0, np.int32), np.empty(0)
    if column.type != pyarrow.float64():
        column = pyarrow.array(numbers(column, 0.0, mark))
    bits, cells = (memoryview(buffer or b"").toreadonly() for buffer in column.buffers())
    values = np.frombuffer(cells, np.float64, len(column), 8 * column.offset)
    room = min(len(column) - column.null_count + 1, len(column))
    rows, amounts = np.empty(room, np.int32), np.empty(room)
    count = _compact(values, np.frombuffer(bits, np.uint8), column.offset, rows, amounts)
    return rows[:count], marked_past_limits(amounts[:count])


@kernel
def _compact(values: Floats, valid_bits: Bytes, first_bit: int, rows: Indices, amounts: Floats) -> int:
    """Every cell is written and only those that count are kept, as no processor could predict which those are."""
    count, has_nulls = 0, len(valid_bits) > 0
    for row in range(len(values)):
        rows[unsigned(count)], amounts[unsigned(count)] = row, values[row]
        bit = first_bit + row
        valid = valid_bits[unsigned(bit >> 3)] >> (bit & 7) & 1 if has_nulls else 1
        count += valid & (values[row] != 0)
    return count


def gather(
    first_row: Indices,
    first_option: Indices,
    channels: tuple[Indices, Names],
    revenue: Floats,
    uses: Uses,
    record: Callable[[int], dict[str, Any]],
) -> Gathered:
    """Put the parts together, doubting each request that has a part which is not plainly valid."""
    channel, names = channels
    faulty = (channel < 0) | np.isnan(revenue)
    if not uses.amount.min(initial=1) > 0:  # which a NaN makes true as well
        faulty[owners(uses.first, ~(uses.amount >= 0))] = True
        uses = uses.keeping(uses.amount > 0)
    doubtful = np.diff(first_option) > MAX_OPTIONS
    doubtful[owners(first_option, faulty)] = True
    options = Options(first_option, revenue, uses.first, uses.resource, uses.amount)
    if names is uses.names:  # both columns have one dictionary
        return Gathered(first_row, options, channel, names, doubtful, record)
    return Gathered(first_row, options, channel + len(uses.names), uses.names + names, doubtful, record)


def cell(column: pyarrow.Array, row: int) -> Any:
    """A cell as a Python value. One that Python cannot hold, such as a time in the year 50,000, is described."""
    try:
        return column[row].as_py()
    except (ValueError, OverflowError, KeyError):
        return f"a {column.type} that cannot be read"
