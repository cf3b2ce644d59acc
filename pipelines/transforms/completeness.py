"""Fail a bounded run that ends while requests are still waiting.

The stateful steps report each change in what waits, and the changes are summed outside their state. So the check
also holds on a runner that loses that state.
"""

from __future__ import annotations

from collections.abc import Iterable

import apache_beam as beam

from allocator.errors import AllocatorError, InputError, shown

BACKLOG = "backlog"
_OUT_OF_ORDER, _UNDECIDED = "out of order", "undecided"

# The key is a pool and a kind of waiting. The value is a change in the count, and the next position that is due.
BacklogChange = tuple[tuple[str, str], tuple[int, int]]


def out_of_order(pool: str, change: int, next_position: int) -> beam.TaggedOutput:
    """Report a change in the number of blocks that wait for an earlier position."""
    return beam.TaggedOutput(BACKLOG, ((pool, _OUT_OF_ORDER), (change, next_position)))


def undecided(pool: str, change: int) -> beam.TaggedOutput:
    """Report a change in the number of requests that are sequenced but not yet decided."""
    return beam.TaggedOutput(BACKLOG, ((pool, _UNDECIDED), (change, 0)))


class RequireEmptyBacklog(beam.PTransform):
    """Sum several collections of backlog changes, and raise unless every sum is zero."""

    def expand(self, changes: Iterable[beam.PCollection]) -> beam.PCollection:
        return (
            changes
            | beam.Flatten()
            | beam.WindowInto(beam.window.GlobalWindows())  # The default trigger fires once, at the input's end.
            | beam.CombinePerKey(beam.combiners.TupleCombineFn(sum, max))
            | beam.MapTuple(_require_empty)
        )


def _require_empty(key: tuple[str, str], total: tuple[int, int]) -> None:
    (pool, kind), (count, next_position) = key, total
    if count and kind == _OUT_OF_ORDER:
        raise InputError(
            f"Pool {shown(pool)}: the input ended without position {next_position:,}, so the records after it were "
            "never decided. Number the records 0, 1, 2 and so on, with no gap. If they are, the runner lost data."
        )
    if count:
        raise AllocatorError(
            f"Pool {shown(pool)}: the run ended with {count:,} requests undecided, because the runner lost state or "
            "data. Do not use its output. Run it again, on another runner if this repeats."
        )
