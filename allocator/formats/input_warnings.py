"""Warn about a log that could be read, but perhaps not as it was meant."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from allocator.parsing.csv_rows import folded
from allocator.requests.blocks import Block, Requests
from allocator.requests.layout import HEAD, REQUIRED
from allocator.requests.times import NO_TIME, are_spreadsheet_days


def input_warnings(blocks: Sequence[Block], columns: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each sign of a misreading in the blocks that were decoded from these columns.

    JSON records have no columns.
    """
    names, requests = set(map(folded, columns)), [block.requests for block in blocks]
    if columns and any(pc.count_distinct(each.ids.to_arrow()).as_py() < len(each) for each in requests):
        yield (
            "an id comes back after other rows, and its later rows count as a duplicate. If a request's rows are "
            "apart, it was decided without some options: sort the log so that they are together."
            if names & {"channel", "options"}
            else "an id is on several rows, and the later ones count as duplicates. With no column `channel`, each "
            "row is a request: give each its own id, or add that column if the rows are a request's options."
        )
    times = np.concatenate([[NO_TIME], *(each.time for each in requests)])
    if len(times := times[times != NO_TIME]) and are_spreadsheet_days(times.min(), times.max()):
        yield (
            "the times look like a spreadsheet's day numbers, but were read as seconds since 1970. "
            "If they are days, format the column as yyyy-mm-dd hh:mm:ss and save it again."
        )
    if "resource" in names and any(map(_has_revenue_on_one_row, requests)):
        yield (
            "a channel has a revenue on one row and 0 on the next, and these were read as two options. "
            "If they are one, repeat its revenue on each of its rows."
        )
    if "channel" in names and names <= {"", *HEAD, *REQUIRED}:
        yield "no column gives a use, so no floor or cap applies. Add one for each resource, or resource and amount."


def _has_revenue_on_one_row(requests: Requests) -> bool:
    channel, options = requests.channel, requests.options
    follows = np.flatnonzero((channel[1:] == channel[:-1]) & (np.diff(options.revenue == 0))) + 1
    return not np.isin(follows, options.first_option).all()
