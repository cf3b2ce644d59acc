"""Give requests their options: for each channel, the price and the uses of its first row that matches."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from allocator.contracts.channel_cells import HOUR, WEEKDAY, WEEKDAYS, Bounds, Condition, condition, formula
from allocator.contracts.channels import COST, IF, ROW, USES, Channels, Row, attributes_of, cells_of, spelt_attributes
from allocator.errors import shown
from allocator.kernels.compilation import Flags, Floats, Indices, Longs
from allocator.matching.attributes import OTHER_TEXT, AttributeReader, parsed
from allocator.matching.row_index import first_of, row_index
from allocator.matching.search import NO_FAULT, Found, Rows, Scratch, find_options
from allocator.parsing.csv_rows import folded
from allocator.requests.dead_letters import BadRecord
from allocator.requests.names import Names
from allocator.requests.options import Options
from allocator.requests.record import MAX_OPTIONS
from allocator.requests.texts import Texts

_THURSDAY = 3  # This was the weekday of 1 January 1970.

_Terms = list[tuple[float, int]]  # Each has a factor, and its attribute's place or _CONSTANT.


class Matches(NamedTuple):
    """The options of some requests. Each has its channel's place in the matcher's `names`, and the number of its row.

    Uses name the pool's columns, in ascending order.
    """

    options: Options
    channel: Indices
    row: Indices
    faults: dict[int, BadRecord]  # These requests have a value that the table cannot take, and no options.
    warnings: list[str]


class Matcher:
    """A table of channels, compiled for a pool whose resources have these `columns`."""

    def __init__(self, channels: Channels, columns: Mapping[str, int]) -> None:
        self.channels, self.names = channels, Names.of(channels)
        attributes = attributes_of(channels)
        self.attributes = list(attributes.values())
        self.places = {key: place for place, key in enumerate(attributes)}
        spelt = {name: self.places[folded(name)] for name in spelt_attributes(channels)}
        conditions, tests = _conditions(channels, spelt, list(attributes))
        texts = dict.fromkeys(choice for _, each in conditions for choice in each.choices if isinstance(choice, str))
        self._reader = AttributeReader(self.attributes, texts)
        self.index = row_index(conditions, tests, len(attributes), self._reader.codes)
        self.conditions, self.codes = conditions, self._reader.codes
        self.rows = _rows(channels, columns, spelt | {"": len(attributes)})
        self._numeric = _numeric(conditions, len(attributes))
        self._most_each = 16.0  # The latest requests had so many options, or uses. It only sizes the arrays.

    @property
    def reads_time(self) -> bool:
        return HOUR in self.places or WEEKDAY in self.places

    def match(self, attributes: Texts, hours: Floats | None) -> Matches:
        """Match each JSON object. An empty text gets no options.

        A table that `reads_time` needs `hours`, which are local hours since 1970, or NaN.
        """
        values, wanted, count = self.values(attributes, hours), attributes.stop > attributes.start, len(attributes)
        width, done = len(self.attributes), 0
        scratch = Scratch(np.empty(width, np.int32), np.empty(self.index.bits.shape[1], np.uint64), np.ones(width + 1))
        given = self.index, self.rows, self._numeric, values, wanted, scratch
        found = Found.with_room(count, width, int(1.25 * self._most_each * count) + 64)
        while (done := find_options(*given, done, found)) < count:
            found = found.doubled()
        options, channel, row = found.filled()
        self._most_each = max(len(channel), len(options.amount)) / max(count, 1)
        bad = np.flatnonzero(found.fault[:, 0] != NO_FAULT).tolist()
        faults = {request: self._fault(attributes[request], *found.fault[request].tolist()) for request in bad}
        return Matches(options, channel, row, faults, self._warnings(found.lacking, count))

    def values(self, attributes: Texts, hours: Floats | None) -> Floats:
        values = self._reader.read(attributes)
        if hours is not None:
            if HOUR in self.places:
                values[:, self.places[HOUR]] = np.floor(hours) % 24
            if WEEKDAY in self.places:
                codes = np.array([*(self._reader.codes.get(day[:3], OTHER_TEXT) for day in WEEKDAYS), np.nan])
                day = np.nan_to_num((hours // 24 + _THURSDAY) % 7, nan=7)
                values[:, self.places[WEEKDAY]] = codes[day.astype(np.int64)]
        return values

    def row_name(self, place: int) -> str:
        return f"row {self.rows.number[place]} of {shown(self.names[self.rows.channel[place]])}"

    def _fault(self, attributes: bytes, place: int, row: int) -> BadRecord:
        """Word what `find_options` noted: the place of an attribute that is no number, or else of the row at fault."""
        if place == len(self.attributes):
            if row == NO_FAULT:
                return BadRecord("too_large", f"attributes: over {MAX_OPTIONS:,} channels match, which is the limit")
            problem = f"they give the channels' {self.row_name(row)} a use below 0, or a vast amount"
            return BadRecord("bad_field", f"attributes: {problem}; mend them")
        key = folded(self.attributes[place])
        name, value = next((each for each in reversed(parsed(attributes).items()) if folded(each[0]) == key), (key, ""))
        return BadRecord(
            "bad_field",
            f"attributes.{shown(name)[1:-1]}: the channels need a number, got {shown(value)}; "
            "write a plain one such as 3.2, or leave it out",
        )

    def _warnings(self, lacking: Longs, count: int) -> list[str]:
        """Warn of each attribute whose absence has cost a request an option, in the order of those requests."""
        if lacking.min(initial=count) == count:
            return []
        warnings = []
        for _, kind, place in sorted((at, *where) for where, at in np.ndenumerate(lacking) if at < count):
            name = "time" if folded(self.attributes[place]) in (HOUR, WEEKDAY) else shown(self.attributes[place])
            if kind:
                warnings.append(f"Some requests that no channel takes have no {name}, which the channels read.")
            else:
                sums = np.searchsorted(self.rows.first_term, np.argmax(self.rows.attribute == place), "right") - 1
                row = np.searchsorted(self.rows.first_sum, sums, "right") - 1
                warnings.append(
                    f"Some requests have no {name}, so they are not offered a channel whose price or use needs it, "
                    f"as in {self.row_name(int(row))}."
                )
        return warnings


def _conditions(
    channels: Channels, places: Mapping[str, int], keys: list[str]
) -> tuple[list[tuple[int, Condition]], list[list[int]]]:
    """Return each distinct condition with its attribute's place, and each row's conditions as places in that list."""
    distinct: dict[tuple[int, str], int] = {}
    tests = [
        [distinct.setdefault((places[name], cell), len(distinct)) for kind, name, cell in cells_of(row) if kind == IF]
        for row in chain.from_iterable(channels.values())
    ]
    return [(place, condition(cell, keys[place])) for place, cell in distinct], tests


def _sums(channel: str, row: Row, columns: Mapping[str, int], places: Mapping[str, int]) -> list[tuple[int, _Terms]]:
    """Return a row's revenue and then its uses, each with its resource's column. That of the revenue means nothing."""
    revenue: _Terms = []
    uses = {columns[channel]: [(1.0, places[""])]} if channel in columns else {}
    for kind, name, cell in cells_of(row):
        if kind != IF:
            terms = [(-factor if kind == COST else factor, places[of]) for factor, of in formula(cell, ".").terms]
            if kind == USES:
                uses[columns[name]] = terms
            else:
                revenue += terms
    return [(0, revenue), *sorted(uses.items())]


def _rows(channels: Channels, columns: Mapping[str, int], places: Mapping[str, int]) -> Rows:
    sums = [_sums(channel, row, columns, places) for channel, rows in channels.items() for row in rows]
    first_row, listed = first_of(list(channels.values())), list(chain.from_iterable(sums))
    channel = np.repeat(np.arange(len(channels), dtype=np.int32), np.diff(first_row))
    terms = [term for _, each in listed for term in each]
    return Rows(
        channel,
        first_row[channel + 1],
        np.array([min(row[ROW], 2**31 - 1) for rows in channels.values() for row in rows], np.int32),
        first_of(sums),
        np.array([resource for resource, _ in listed], np.int32),
        first_of([each for _, each in listed]),
        np.array([factor for factor, _ in terms], np.float64),
        np.array([attribute for _, attribute in terms], np.int32),
    )


def _numeric(conditions: list[tuple[int, Condition]], attributes: int) -> Flags:
    """Flag the attributes that some cell bounds and none compares with a text. A text there is a mistake."""
    bounded, named = np.zeros((2, attributes), np.bool_)
    for place, each in conditions:
        bounded[place] |= any(isinstance(choice, Bounds) and choice.low != choice.high for choice in each.choices)
        named[place] |= any(isinstance(choice, str) for choice in each.choices)
    return bounded & ~named
