"""Read tables that have a row for each record, nested as in JSON."""

from datetime import UTC, datetime, time
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute as pc
from pyarrow import types

from allocator.kernels.compilation import Flags
from allocator.requests.columns import contiguous, name_codes, numbers, owners, present, repeats
from allocator.requests.layout import (
    EVENTS,
    HEAD,
    NESTED,
    Columns,
    TableRequests,
    Uses,
    cell,
    gather,
    nonzero_cells,
    uses_by_column,
)
from allocator.requests.names import Names
from allocator.requests.options import offsets

# pyarrow.json gives this type to all text that looks like a time, after moving it to UTC and dropping its offset.
INFERRED_TIME = pyarrow.timestamp("s")


def gather_nested(keys: Columns, has_attributes: Flags) -> TableRequests:
    rows = len(keys["id"])
    lists = keys.get("options", pyarrow.nulls(rows))
    if not (types.is_list(lists.type) or types.is_large_list(lists.type) or types.is_fixed_size_list(lists.type)):
        lists = pyarrow.nulls(rows, pyarrow.list_(pyarrow.null()))
    options = lists.flatten()
    fields, absent = _fields(options), pyarrow.nulls(len(options))
    gathered = gather(
        np.arange(rows + 1, dtype=np.int32),
        _offsets(lists),
        name_codes(fields.get("channel", absent)),
        numbers(fields.get("revenue", absent), np.nan),
        _uses(fields.get("uses", absent)),
        partial(_record, keys, has_attributes),
    )
    unlisted = has_attributes & ~present(keys.get("options", lists))
    for event in keys.keys() & EVENTS:
        unlisted &= ~present(keys[event])
    gathered.needs_check[~present(lists) & ~unlisted] = True
    if others := fields.keys() - {"channel", "revenue", "uses"}:  # One may be a misspelling of "uses".
        has_others = np.logical_or.reduce([present(fields[name]) for name in others])
        suspect = has_others & ~present(fields.get("uses", absent))
        gathered.needs_check[owners(gathered.options.first_option, suspect)] = True
    for control in keys.keys() & {"amend", "adjust"}:
        gathered.needs_check[present(keys[control])] = True
    return gathered._replace(unlisted=unlisted)


def _offsets(lists: pyarrow.Array) -> np.ndarray:
    return offsets(pc.list_value_length(lists).fill_null(0).to_numpy())


def _fields(structs: pyarrow.Array) -> dict[str, pyarrow.Array]:
    if not types.is_struct(structs.type):
        return {}
    return {field.name: contiguous(column) for field, column in zip(structs.type, structs.flatten(), strict=True)}


def _uses(uses: pyarrow.Array) -> Uses:
    """Read a map or a struct of amounts. A value of any other type gives a NaN, so that its request is checked."""
    if types.is_map(uses.type):
        lists = uses.cast(pyarrow.list_(pyarrow.struct([uses.type.key_field, uses.type.item_field])))
        first, (names, amounts) = _offsets(lists), map(contiguous, lists.flatten().flatten())
        (resource, resources), amount = name_codes(names), numbers(amounts, np.nan)
        amount[(resource < 0) | repeats(first, resource, len(resources))] = np.nan
        return Uses(first, resource, amount, resources)
    if types.is_struct(uses.type) and "" not in (fields := _fields(uses)):
        return uses_by_column([(name, nonzero_cells(column)) for name, column in fields.items()], len(uses))
    first = offsets(present(uses))
    return Uses(first, np.zeros(first[-1], np.int32), np.full(first[-1], np.nan), Names.of([]))


def _record(keys: Columns, has_attributes: Flags, row: int) -> dict[str, Any]:
    record = {key: cell(keys[key], row) for key in HEAD if key in keys}
    record |= {key: _as_json(cell(keys[key], row), keys[key].type) for key in NESTED if key in keys}
    record["attributes"] = {} if has_attributes[row] else None
    return {key: value for key, value in record.items() if value is not None}


def _as_json(value: Any, kind: pyarrow.DataType) -> Any:
    """Return a cell as JSON would hold it, without the nulls that a struct has for other rows' fields."""
    if isinstance(value, dict) and types.is_struct(kind):
        return {f.name: _as_json(value[f.name], f.type) for f in kind if value[f.name] is not None}
    if isinstance(value, list) and types.is_map(kind):
        return {str(key): _as_json(item, kind.item_type) for key, item in value}
    if isinstance(value, list):
        return [_as_json(item, getattr(kind, "value_type", pyarrow.null())) for item in value]
    if isinstance(value, datetime) and kind == INFERRED_TIME:
        return value.date() if value.time() == time() else value.replace(tzinfo=UTC)
    return value
