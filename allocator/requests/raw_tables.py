"""Read raw tables, which have no `channel` column: each row is a request, and its other columns are attributes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from allocator.contracts.channel_cells import HOUR, WEEKDAY, condition
from allocator.contracts.channels import IF, distinct_cells, request_attributes
from allocator.contracts.pool import Pool
from allocator.errors import InputError, shown, suggestion
from allocator.parsing.csv_rows import folded
from allocator.requests.columns import changes
from allocator.requests.layout import (
    HEAD,
    Columns,
    TableRequests,
    cell,
    gather,
    likely_time,
    missing_column,
    uses_by_column,
)
from allocator.requests.names import Names

MAX_RAW_ROWS = 1 << 14  # This bounds a chunk, in which each row may grow to hundreds of options.


class ChannelNeeds(NamedTuple):
    """What the pools' channels need of a table."""

    declared: bool  # Some pool has channels.
    attributes: frozenset[str]
    texts: frozenset[str]  # Conditions compare these as text, so one such as "5%" must not become a number.
    time: bool  # Each pool with channels needs the requests' times.

    @classmethod
    def of(cls, pools: Iterable[Pool]) -> ChannelNeeds:
        having = [pool for pool in pools if pool.channels is not None]
        cells = (each for pool in having for each in distinct_cells(pool.channel_rows))
        choices = (each for kind, name, text in cells if kind == IF for each in condition(text, folded(name)).choices)
        return cls(
            bool(having),
            frozenset(name for pool in having for name in request_attributes(pool.channel_attributes)),
            frozenset(each for each in choices if isinstance(each, str) and any(map(str.isdigit, each))),
            all(pool.timed or pool.channel_attributes.keys() & {HOUR, WEEKDAY} for pool in having),
        )


def lacks_options(names: Sequence[str]) -> bool:
    """Tell whether a table with these columns leaves all options to the channels."""
    return {"channel", "options"}.isdisjoint(map(folded, names))


def gather_raw(keys: Columns) -> TableRequests:
    rows = len(keys["id"])
    first_row, first_option = np.arange(rows + 1, dtype=np.int32), np.zeros(rows + 1, np.int32)
    channels = np.empty(0, np.int32), Names.of([])
    gathered = gather(first_row, first_option, channels, np.empty(0), uses_by_column([], 0), partial(_record, keys))
    return gathered._replace(unlisted=np.ones(rows, np.bool_))


def _record(keys: Columns, row: int) -> dict[str, Any]:
    """Return a request as a dict. Its attributes cannot make it invalid, so they are left out."""
    record = {key: cell(keys[key], row) for key in HEAD if key in keys}
    return record | {"pool": record.get("pool") or None, "attributes": {}}


def check_raw_table(
    names: Sequence[str],
    keys: Columns,
    held: Mapping[str, str | None],
    wanted: Collection[str],
    needs: ChannelNeeds | None,
    where: str,
) -> tuple[str, ...]:
    """Refuse a table that would give only dead letters or is not meant as a raw one, and return any warnings.

    `held` has the attribute of each column that holds one, and `wanted` are those that the contracts read.
    """
    if (needs and not needs.declared) or _lists_options(names, keys, held.values(), wanted, needs):
        raise missing_column("channel", names, where)
    unread = [column for column, name in held.items() if name not in wanted]
    warnings = tuple(_lacking_attributes(held.values(), wanted, unread, where))
    if "time" in keys:
        return warnings
    likely = likely_time(names)
    remedy = f'If {shown(likely)} holds the times, rename it to "time".' if likely else "Add one with each row's time."
    if needs and needs.time:
        raise InputError(f'{where}: there is no column "time", which the contracts need. {remedy}')
    return (*warnings, *[f'{where}: there is no column "time". {remedy}'] * (likely in unread))


def _lists_options(
    names: Sequence[str],
    keys: Columns,
    held: Collection[str | None],
    wanted: Collection[str],
    needs: ChannelNeeds | None,
) -> bool:
    """Tell whether a table has revenues, and either none of the attributes or several rows for most requests."""
    if "revenue" not in map(folded, names) or "revenue" in map(folded, wanted):
        return False
    if (wanted or needs is None) and None not in held and not any(name in wanted for name in held):
        return True
    return bool(suggestion("channel", names)) and changes(keys["id"]).sum() < len(keys["id"]) // 2


def _lacking_attributes(
    held: Collection[str | None], wanted: Collection[str], unread: Sequence[str], where: str
) -> Iterator[str]:
    have = {folded(name) for name in held if name}
    for name in () if None in held else tuple(wanted):
        if folded(name) not in have:
            within = next((each for each in unread if folded(name) in folded(each)), None)
            hint = suggestion(name, unread).replace("Did you mean", "Is it") or (
                f" Is it {shown(within)}?" * bool(within)
            )
            yield (
                f"{where}: there is no column {shown(name)}, which the contracts read, so each request lacks it.{hint} "
                "Give the column and the attribute the same name."
            )
