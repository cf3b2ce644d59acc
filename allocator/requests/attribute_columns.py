"""Read a table's attributes, and write each request's as the JSON object that a JSON log would hold.

The text is put together by Arrow's string functions, with no Python object for a request.
"""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute as pc
from pyarrow import types

from allocator.errors import InputError, shown
from allocator.kernels.compilation import Indices
from allocator.parsing.csv_rows import folded
from allocator.requests.columns import (
    ROUNDED_ATTRIBUTE,
    changes,
    contiguous,
    flags,
    id_texts,
    is_text,
    owners,
    present,
    without_dictionary,
)
from allocator.requests.layout import cell
from allocator.requests.options import offsets
from allocator.requests.texts import Texts

MAX_NAME_BYTES = 256 << 20  # Each request repeats the names, so a long header over short rows could fill the memory.
_WHOLE = "attributes"
_PREFIXED = re.compile(r"\s*attributes\s*\.\s*(.*\S)\s*", re.IGNORECASE | re.DOTALL)
_NEEDS_ESCAPE = r'["\\\x00-\x1f]'
_WHOLE_FLOAT = r"^(-?[1-9]\d*|0)[.,]0$"


class TableAttributes(NamedTuple):
    """Each request's JSON object, and the detail of a dead letter for each request whose attributes are in doubt."""

    objects: Texts | None
    faults: dict[int, str]


def attribute_named(column: str, wanted: Collection[str], resources: Collection[str] = ()) -> str | None:
    """Return the attribute that a column holds, or None. Without the prefix, it must be wanted and no resource."""
    name = prefixed[1] if (prefixed := _PREFIXED.fullmatch(column)) else column
    same = [name] if name in wanted else [other for other in tuple(wanted) if folded(other) == folded(name)]
    if prefixed:
        return same[0] if len(same) == 1 else name
    return same[0] if len(same) == 1 and column not in resources and same[0] not in resources else None


def attribute_columns(
    schema: pyarrow.Schema,
    names: Mapping[int, str],
    wanted: Collection[str],
    resources: Collection[str],
    where: str,
    *,
    every: bool = False,
) -> dict[int, str | None]:
    """Return the attribute that each of these columns holds, if any. None stands for a struct or a map of several.

    With `every`, a column is an attribute even if it is not wanted.
    """
    found: dict[int, str | None] = {}
    taken = set()
    for place, name in names.items():
        attribute = attribute_named(name, wanted, resources)
        if attribute is None and _is_object(schema.field(place).type) and folded(name) == _WHOLE:
            found[place] = None
        elif attribute := attribute or name * every:
            if attribute in taken and attribute not in wanted:
                continue
            if attribute in taken:
                raise InputError(
                    f"{where}: there are two columns for the attribute {shown(attribute)}. Remove or rename one."
                )
            taken.add(attribute)
            found[place] = attribute
    return found


def unread_attribute_warnings(
    schema: pyarrow.Schema, found: Mapping[int, str | None], wanted: Collection[str], where: str
) -> tuple[str, ...]:
    """Warn of each column that seems to hold a wanted attribute but is not read as one, since that lifts a cap."""
    if None in found.values() or not (lacking := set(wanted) - set(found.values())):
        return ()
    warnings = []
    for field in schema:
        if (attribute := attribute_named(field.name, lacking)) in lacking:
            warnings.append(
                f"{where}: the column {shown(field.name)} is not read as the attribute {shown(attribute)}, since the "
                "name is taken or the table is nested. "
                f"Name the attribute's column {shown(f'{_WHOLE}.{attribute}')}."
            )
        elif folded(field.name) == _WHOLE and not types.is_null(field.type):
            warnings.append(
                f"{where}: ignored the column {shown(field.name)}, which is neither a struct nor a map. "
                f"Give each attribute a column, such as {shown(f'{_WHOLE}.{min(lacking)}')}."
            )
    return tuple(warnings)


def gather_attributes(
    columns: Sequence[tuple[str | None, pyarrow.Array]],
    first_row: Indices,
    wanted: Collection[str],
    where: str,
    *,
    from_csv: bool,
) -> TableAttributes:
    """Read the columns that `attribute_columns` found. A value may stand in any of its request's rows, or in all.

    Only a `wanted` attribute can be a fault. Any other stays a field that changes nothing, with its first value.
    """
    faults: dict[int, str] = {}
    members, room = list[pyarrow.Array | str](), MAX_NAME_BYTES
    for name, column in _fields(columns):
        label = _WHOLE if name is None else f"{_WHOLE}.{shown(name)[1:-1]}"
        values = _map_members(column) if name is None else _json(_unfloated(column) if from_csv else column)
        values, differing = _by_request(values, first_row)
        problem = "the rows of this id have different values; repeat one value, or give each request its own id"
        matters = bool(wanted) if name is None else name in wanted
        faults |= dict.fromkeys(differing * matters, f"{label}: {problem}")
        if from_csv and matters:
            rounded = flags(pc.match_substring_regex(column, ROUNDED_ATTRIBUTE))
            for request, text in zip(owners(first_row, rounded).tolist(), column.filter(rounded), strict=True):
                problem = f"a spreadsheet has rounded it to {shown(text.as_py())}; format the column as text"
                faults[request] = f"{label}: {problem}"
        key = "," if name is None else f",{_written(name)}:"
        if (room := room - len(key.encode()) * (len(values) - values.null_count)) < 0:
            raise InputError(
                f"{where}: the attributes' names, repeated for each request, take over {MAX_NAME_BYTES >> 20} MiB. "
                "Shorten them, or remove the columns that no limit needs."
            )
        members += [_joined(key, values).fill_null("")] if values.null_count else [key, values]
    if not members:
        return TableAttributes(None, faults)
    # The brace takes the first comma's place. One pass is enough if every request has the first attribute.
    if isinstance(members[0], str):
        objects = _joined("{" + members[0][1:], *members[1:], "}")
    else:
        objects = _joined(pc.binary_replace_slice(_unless_empty(_joined(*members)), 0, 1, "{"), "}")
    return TableAttributes(id_texts(objects).unless_empty(), faults)


def actual_channels(column: pyarrow.Array, first_row: Indices, *, from_csv: bool) -> Texts | None:
    """Return the channel that each request really took. What is no name is ignored, as are rows that disagree."""
    column = without_dictionary(column)
    if types.is_floating(column.type):  # pandas stores whole numbers as floats in a column that has a gap.
        values = column.cast(pyarrow.float64()).fill_null(np.nan).to_numpy()
        whole = (np.abs(values) < 2**53) & (values == np.floor(values))
        column = pyarrow.array(np.where(whole, values, 0).astype(np.int64), mask=~whole)
    texts = _unless_empty(id_texts(column).to_arrow())
    texts, differing = _by_request(_unfloated(texts) if from_csv else texts, first_row)
    names = id_texts(texts)
    names.stop[differing] = names.start[differing]
    return names.unless_empty()


def _is_object(kind: pyarrow.DataType) -> bool:
    return types.is_struct(kind) or types.is_map(kind)


def _fields(columns: Sequence[tuple[str | None, pyarrow.Array]]) -> list[tuple[str | None, pyarrow.Array]]:
    """Return the columns, with each struct's fields in its place."""
    fields: list[tuple[str | None, pyarrow.Array]] = []
    for name, column in columns:
        if name is None and types.is_struct(column.type):
            fields += zip((field.name for field in column.type), column.flatten(), strict=True)
        else:
            fields.append((name, column))
    return fields


def _by_request(values: pyarrow.Array, first_row: Indices) -> tuple[pyarrow.Array, list[int]]:
    """Return each request's value, and the requests whose rows have several."""
    if len(values) == len(first_row) - 1:
        return values, []
    filled = present(values)
    values, request = values.filter(filled), np.repeat(np.arange(len(first_row) - 1), np.diff(first_row))[filled]
    differing = request[1:][changes(values) & (request[1:] == request[:-1])]
    first = offsets(filled)[first_row]
    return values.take(pyarrow.array(first[:-1], mask=first[:-1] == first[1:])), differing.tolist()


def _unfloated(texts: pyarrow.Array) -> pyarrow.Array:
    """Read 7.0 as 7, since pandas writes whole numbers so in a column that has a gap."""
    whole = flags(pc.match_substring_regex(texts, _WHOLE_FLOAT))
    return pc.if_else(whole, pc.utf8_slice_codeunits(texts, 0, -2), texts) if whole.any() else texts


def _map_members(maps: pyarrow.Array) -> pyarrow.Array:
    """Return each map's keys and values as they stand between a JSON object's braces, or null if it has none."""
    lists = maps.cast(pyarrow.list_(pyarrow.struct([maps.type.key_field, maps.type.item_field])))
    keys, values = lists.flatten().flatten()
    keys = _json(keys).fill_null('""')
    keys = pc.if_else(pc.starts_with(keys, '"'), keys, _joined('"', keys, '"'))
    members = _joined(keys, ":", _json(values).fill_null("null"))
    first = offsets(pc.list_value_length(lists).fill_null(0).to_numpy())
    return _unless_empty(pc.binary_join(pyarrow.ListArray.from_arrays(first, members), ","))


def _json(column: pyarrow.Array) -> pyarrow.Array:
    """Return each cell as JSON, or null for one that counts as missing."""
    column = without_dictionary(contiguous(column))
    kind = column.type
    if types.is_floating(kind):
        column = column.cast(pyarrow.float64())
        return pc.if_else(pc.is_finite(column), column, None).cast(pyarrow.string())
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind):
        return column.cast(pyarrow.string())
    if types.is_nested(kind) or types.is_null(kind):
        return pyarrow.nulls(len(column), pyarrow.string())
    texts = _unless_empty(_texts(column))
    quoted = _joined('"', texts, '"')
    data = id_texts(texts).array  # One pass over all bytes is far quicker than a search of each cell.
    if ((data < ord(" ")) | (data == ord('"')) | (data == ord("\\"))).any():
        special = flags(pc.match_substring_regex(texts, _NEEDS_ESCAPE))
        escaped = pyarrow.array(map(_written, texts.filter(special).to_pylist()), pyarrow.string())
        return pc.replace_with_mask(quoted, pyarrow.array(special), escaped)
    return quoted


def _texts(column: pyarrow.Array) -> pyarrow.Array:
    if types.is_timestamp(column.type):
        return pc.replace_substring(column.cast(pyarrow.timestamp(column.type.unit)).cast(pyarrow.string()), " ", "T")
    if is_text(column) or types.is_date(column.type) or types.is_time(column.type):
        return column.cast(pyarrow.string())
    return pyarrow.array((_text(cell(column, row)) for row in range(len(column))), pyarrow.string())


def _text(value: object) -> str | None:
    """Return a value of a rarer type as text. Some programs store text as bytes, and other bytes are given in hex."""
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()


def _written(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _joined(*parts: pyarrow.Array | str) -> pyarrow.Array:
    """Join texts row by row. The result is null where a part is."""
    return pc.binary_join_element_wise(*parts, "")


def _unless_empty(texts: pyarrow.Array) -> pyarrow.Array:
    empty = flags(pc.equal(pc.binary_length(texts), 0))
    return pc.if_else(empty, None, texts) if empty.any() else texts
