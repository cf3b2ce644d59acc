"""Work out by how many whole weeks to move a log, so that it falls on each pool's dates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from allocator.analysis.survey import Survey, survey
from allocator.contracts.local_time import DAY, local
from allocator.contracts.pool import Pool, span_of
from allocator.errors import InputError
from allocator.formats.files import AnyFiles, Files
from allocator.formats.logs import Progress, find_logs
from allocator.formats.wording import count_of
from allocator.requests.times import NO_TIME
from allocator.requests.wall_clock import to_wall_clock, weeks_later
from allocator.sequencing.history import check_history


class Shift(NamedTuple):
    """The weeks by which each pool's records move, with sentences that say so and sentences that warn."""

    weeks: dict[str, int]
    notes: list[str]
    warnings: list[str]


def find_shift(pools: Mapping[str, Pool], logs: Sequence[str], files: Files, progress: Progress) -> Shift:
    """Return the move for each pool that has dates. Raise InputError if there is nothing to move, or nowhere to."""
    if not any(math.isfinite(edge) for pool in pools.values() for edge in _dates(pool)):
        raise InputError("--shift moves a log onto a pool's dates, and no pool has any. Add `start` and `end`.")
    surveys = {name: log for name, log in survey(pools, logs, files, progress).items() if log.counts}
    if not surveys:
        raise InputError(f"--shift: {logs[0]} has no request with a time for a pool with dates. Add a `time` to each.")
    shift = Shift({}, [], [])
    for name, log in surveys.items():
        weeks = shift.weeks[name] = _best_weeks(log)
        first, last = (
            local(time, log.pool.zone).date() for time in weeks_later(np.array(log.span), weeks, log.pool.zone)
        )
        moved = f"is moved {count_of(abs(weeks), 'week')} {'later' if weeks > 0 else 'earlier'}, to {first} to {last}"
        shift.notes.append(f"{name}: the log, of {log.dates}, {moved if weeks else 'needs no shift'}.")
        warnings = *_uncovered(log, weeks), *_moved_events(log, weeks), *_foresight(log)
        shift.warnings.extend(f"{name}: {warning}" for warning in warnings)
    return shift


def _dates(pool: Pool) -> tuple[float, float]:
    """Return the pool's dates. With no `start` it has that of its first resource, or else none."""
    opens, closes = span_of(pool, pool.zone)
    starts = (span_of(each, pool.zone)[0] for each in pool.resources.values() if each.start)
    return opens if pool.start else min(starts, default=opens), closes


def _days(log: Survey) -> tuple[int, int, float, float]:
    """Return the first and last local day of the log, and then of the dates, counting from 1970."""
    opens, closes = _dates(log.pool)
    edges = (
        edge if math.isinf(edge) else int(to_wall_clock(np.array([int(edge)]), log.pool.zone)[0] // DAY)
        for edge in (opens, closes - 1)
    )
    return log.hours[0] // 24, log.hours[-1] // 24, next(edges), next(edges)


def _best_weeks(log: Survey) -> int:
    """Return a move that covers the dates, or else puts most requests in them, with the least gap at their start."""
    first, last, opens, closes = _days(log)
    if math.isinf(opens):  # The pool opens with its first request, so only a log that runs past its end must move.
        return int(min(closes - last, 0) // 7)
    ends = (opens - first, min(closes, opens + last - first) - last, 0)
    moves = {int(days // 7) + later for days in ends for later in (0, 1)}

    def rank(weeks: int) -> tuple[float, float, int]:
        start, stop = first + 7 * weeks, last + 7 * weeks
        within = sum(count for hour, count in log.counts.items() if opens <= hour // 24 + 7 * weeks <= closes)
        # Of a long log's stretches that cover the dates, the busiest would flatter the contracts.
        return -math.inf if start <= opens and closes <= stop else -within, max(start - opens, 0), abs(weeks)

    return min(moves, key=rank)


def _uncovered(log: Survey, weeks: int) -> Iterator[str]:
    first, last, opens, closes = _days(log)
    if math.isfinite(closes - opens):
        covered = max(min(last + 7 * weeks, closes) - max(first + 7 * weeks, opens) + 1, 0)
        if covered <= closes - opens:
            yield (
                f"the log covers only {covered:,.0f} of the pool's {closes - opens + 1:,.0f} days, so floors may be "
                "missed for want of requests. `allocator check` forecasts the other days."
            )


def _moved_events(log: Survey, weeks: int) -> Iterator[str]:
    """Warn of events that seem to be written for the pool's dates, and not for the log's."""
    (opens, closes), (first, last) = _dates(log.pool), log.span
    times = [time for time in log.event_times if time != NO_TIME and opens <= time < closes]
    if weeks and (last < opens or closes <= first) and times:
        written, moved = (
            local(time, log.pool.zone).date()
            for time in (times[0], int(weeks_later(np.array(times[:1]), weeks, log.pool.zone)[0]))
        )
        yield f"events move with the log, so that of {written} comes on {moved}. Give each a `time` in the log's dates."


def _foresight(log: Survey) -> Iterator[str]:
    """Warn if the pool's history holds the very time that is replayed. A live pool would know only earlier traffic."""
    pool, files = log.pool, AnyFiles()
    if pool.history:
        check_history(pool)
        history = survey({pool.name: pool}, [path for path, _ in find_logs(pool.history, files)], files)[pool.name]
        if sum(count for hour, count in log.counts.items() if hour in history.counts) > log.counts.total() / 10:
            yield (
                "the history overlaps the log, so the plan has seen these requests already, and a live run may do a "
                "little worse. For a fair test, name earlier traffic with --history."
            )
