"""Tell whether a table is raw, flat or nested, and give each of its columns a meaning."""

from collections.abc import Collection
from datetime import UTC
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow

from allocator.errors import shown
from allocator.parsing.csv_rows import folded
from allocator.parsing.numbers import DecimalMark
from allocator.requests.attribute_columns import (
    attribute_columns,
    unread_attribute_warnings,
)
from allocator.requests.columns import contiguous, name_codes, numbers, present
from allocator.requests.decoding import Decoder
from allocator.requests.flat_tables import gather_flat
from allocator.requests.layout import ACTUAL, Columns, TableRequests, is_nested, key_columns
from allocator.requests.nested_tables import INFERRED_TIME, gather_nested
from allocator.requests.number_columns import with_plain_numbers
from allocator.requests.raw_tables import check_raw_table, gather_raw
from allocator.requests.resource_columns import ignored_warning, resource_columns

Table: TypeAlias = pyarrow.Table | pyarrow.RecordBatch
Held: TypeAlias = dict[int, str | None]  # This is what `attribute_columns` returns.


class Layout(NamedTuple):
    """A table's columns by their meaning, and its requests, not yet checked."""

    places: dict[str, int]
    keys: Columns
    requests: TableRequests
    attributes: list[tuple[str | None, pyarrow.Array]]
    actual: pyarrow.Array | None
    amounts: Collection[int]  # These columns may be added up, so each must have one currency.
    faults: dict[int, str]  # These rows have an attribute that could be read as two numbers.
    warnings: tuple[str, ...]


class _Reading(NamedTuple):
    """The part of a `Layout` that each kind of table reads in its own way."""

    requests: TableRequests
    warnings: tuple[str, ...]
    actual: pyarrow.Array | None
    amounts: Collection[int] = ()
    numeric: Collection[int] = ()  # These attributes may be read as numbers.


def read_layout(table: Table, decoder: Decoder, where: str, csv_mark: DecimalMark | None) -> Layout:
    """Raise InputError if the table lacks a column. Only a table from a CSV file has a `csv_mark`."""
    nested, mark = (
        csv_mark is None and is_nested(table.schema, decoder.attributes),
        "." if csv_mark is None else csv_mark,
    )
    places = key_columns(table.schema.names, where, nested=nested)
    keys = {key: contiguous(table.column(place)) for key, place in places.items()}
    held = _attribute_columns(table.schema, places, decoder, where, nested=nested)
    if nested or "channel" in keys:
        read = (
            _nested(table, keys, held, decoder, where)
            if nested
            else _flat(table, keys, places, held, decoder, where, mark)
        )
        warnings = read.warnings + unread_attribute_warnings(table.schema, held, decoder.attributes, where)
    else:
        warnings = (read := _raw(table, keys, held, decoder, where)).warnings
    attributes, faults = _attribute_values(table, held, read, decoder, mark)
    return Layout(places, keys, read.requests, attributes, read.actual, read.amounts, faults, warnings)


def _attribute_columns(
    schema: pyarrow.Schema, places: dict[str, int], decoder: Decoder, where: str, *, nested: bool
) -> dict[int, str | None]:
    """Find the attributes' columns. Where a column may be a resource, that comes first, so that its cap holds."""
    others = {place: name for place, name in enumerate(schema.names) if place not in places.values()}
    if nested:  # Its own fields are ignored, as JSON's are.
        return attribute_columns(schema, others, (), (), where)
    if "channel" not in places:
        return attribute_columns(schema, others, decoder.attributes, (), where, every=True)
    resources = () if "resource" in places else decoder.resources or ()
    return attribute_columns(schema, others, decoder.attributes, resources, where)


def _attribute_values(
    table: Table, held: Held, read: _Reading, decoder: Decoder, mark: DecimalMark
) -> tuple[list[tuple[str | None, pyarrow.Array]], dict[int, str]]:
    """Return the attributes' columns with their numbers in plain form, and each ambiguous row's fault."""
    columns, faults, needs = [], dict[int, str](), decoder.channel_needs
    for place, name in held.items():
        column = contiguous(table.column(place))
        if place in read.numeric:
            column, unclear = with_plain_numbers(column, mark, needs.texts if needs else ())
            if place in read.amounts:
                faults |= {row: f"{shown(name)[1:-1]}: {problem}" for row, problem in unclear.items()}
        columns.append((name, column))
    return columns, faults


def _raw(table: Table, keys: Columns, held: Held, decoder: Decoder, where: str) -> _Reading:
    needs, wanted = decoder.channel_needs, decoder.attributes
    columns = {table.schema.names[place]: name for place, name in held.items()}
    warnings = check_raw_table(table.schema.names, keys, columns, wanted, needs, where)
    # An event may yet make the channels read any column. With no contracts at hand, they may read any already.
    read = needs.attributes if needs else held.values() if decoder.resources is None else wanted
    amounts = {place for place, name in held.items() if name in read}
    numeric = amounts | {place for place, name in held.items() if name not in wanted}
    return _Reading(gather_raw(keys), warnings, keys.get(ACTUAL), amounts, numeric)


def _nested(table: Table, keys: dict[str, pyarrow.Array], held: Held, decoder: Decoder, where: str) -> _Reading:
    warnings: tuple[str, ...] = ()
    if "time" in keys and keys["time"].type == INFERRED_TIME:
        keys["time"] = keys["time"].cast(pyarrow.timestamp("s", "UTC"))
        if any(zone is not UTC for zone in decoder.zones):
            warnings = (
                f"{where}: read the times as UTC, since pyarrow.json drops their offsets. "
                "If they are local times, read the column as text.",
            )
    has_attributes = np.zeros(len(table), np.bool_)
    for place in held:
        has_attributes |= present(contiguous(table.column(place)))
    return _Reading(gather_nested(keys, has_attributes), warnings, _actual(table, dict(enumerate(table.schema.names))))


def _flat(
    table: Table, keys: Columns, places: dict[str, int], held: Held, decoder: Decoder, where: str, mark: DecimalMark
) -> _Reading:
    taken, declared, needs = {*places.values(), *held}, decoder.resources or (), decoder.channel_needs
    others = {place: name for place, name in enumerate(table.schema.names) if name and place not in taken}
    numeric = {place for place, name in held.items() if needs and name in needs.attributes}
    amounts = numeric | {places[key] for key in ("revenue", "amount") if key in places}
    if "resource" in keys:
        warnings = tuple(
            f"{where}: ignored the column {shown(name)}, since uses are read from resource and amount. "
            "If it holds a use, give that a row."
            for name in others.values()
            if name in declared
        )
        actual = _actual(table, {place: name for place, name in others.items() if name not in declared})
        return _Reading(gather_flat(keys, {}, mark), warnings, actual, amounts, numeric)
    warnings = tuple(
        f"{where}: the resource {shown(key)} cannot have a column, since that name is taken, so no option uses it. "
        "Rename it, or write a row for each use."
        for key in places
        if key in declared
    )
    found, ignored = resource_columns(others, decoder.resources, where)
    if decoder.resources is None:  # Every column is a use then, unless it is `actual` and holds names.
        for place in [place for place, name in found.items() if folded(name) == ACTUAL]:
            if np.isnan(numbers(contiguous(table.column(place)), 0.0, mark)).any():
                ignored[place] = found.pop(place)
    resources = {name: contiguous(table.column(place)) for place, name in found.items()}
    if unknown := [name for name in ignored.values() if folded(name) != ACTUAL]:
        warnings += (ignored_warning(unknown, where),)
    if ignored:
        # A column named after the row's own channel is that channel's resource, declared or not.
        channel, channels = name_codes(keys["channel"])
        codes = {name: code for code, name in enumerate(channels)}
        for place, name in ignored.items():
            if name in codes and name not in resources:
                rows = np.arange(len(channel))
                resources[name] = contiguous(table.column(place)).take(pyarrow.array(rows, mask=channel != codes[name]))
    actual = _actual(table, {place: name for place, name in ignored.items() if name not in resources})
    return _Reading(gather_flat(keys, resources, mark), warnings, actual, amounts | found.keys(), numeric)


def _actual(table: Table, unused: dict[int, str]) -> pyarrow.Array | None:
    """Return the column `actual`, if it is among those that have no other meaning."""
    return next((contiguous(table.column(place)) for place, name in unused.items() if folded(name) == ACTUAL), None)
