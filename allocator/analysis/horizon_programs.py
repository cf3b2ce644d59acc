"""Build one linear program for each horizon of a sequenced log, without running a policy.

Each program has the contracts as they stood when its horizon ended, and the log's pauses, dates and adjustments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from allocator.analysis.timing_rows import TimingTracker, use_times
from allocator.contracts.amendments import Contracts
from allocator.contracts.pool import Pool
from allocator.contracts.terms import TermsArray, caps_over, floors_over, in_force, zero_padded
from allocator.formats.lazy_sequence import Lazy
from allocator.kernels.compilation import Floats
from allocator.lp import Program
from allocator.requests.options import Options, join_options
from allocator.requests.record import Adjust, Amend
from allocator.sequencing.steps import NewDay, Open, SequencedBlock, Step


class HorizonProgram(NamedTuple):
    """One horizon's program. Row k is the resource `names[k]`, and any further rows are daily caps and pacing."""

    period: str | None
    program: Program
    names: list[str]
    owner: np.ndarray  # Each row has the index in `names` of its resource here.
    requests: int
    adjusted: Floats  # `adjust` events booked this much to each resource. Floors and caps are net of it.
    adjusted_revenue: float  # This must be added to the program's value.


class _BlockLocation(NamedTuple):
    """Where a block is in the log, its local day, and the dates of the resources that were restricted then."""

    entry: int
    place: int
    day: int
    restricted: np.ndarray
    opens: Floats
    closes: Floats


def hindsight_programs(pool: Pool, log: Sequence[list[Step]]) -> Iterator[HorizonProgram]:
    """Yield each horizon's program. `log` holds the steps of each `Sequencer.push`, and may load them on access."""
    contracts, steps_of = Contracts(pool), lru_cache(1)(log.__getitem__)
    builder = _ProgramBuilder(contracts, Open(None, 0.0, float(pool.requests or 1)))
    opened = False
    for entry in range(len(log)):
        for place, step in enumerate(steps_of(entry)):
            if isinstance(step, Open):
                if opened:
                    yield builder.build(steps_of)
                    builder = _ProgramBuilder(contracts, step)
                builder.span, opened = step, True
            else:
                builder.note(step, entry, place)
    yield builder.build(steps_of)


class _ProgramBuilder:
    """Follow the steps of one horizon, and then build its program, whose blocks are loaded lazily."""

    def __init__(self, contracts: Contracts, span: Open) -> None:
        self._contracts, self.span = contracts, span
        self._locations: list[_BlockLocation] = []
        self._requests, self._revenue = 0, 0.0
        self._adjusted = np.zeros(len(contracts.names))
        self._rows = TimingTracker(contracts.terms)
        self._restrictions = _restrictions(contracts.terms)

    def note(self, step: Step, entry: int, place: int) -> None:
        contracts = self._contracts
        if isinstance(step, SequencedBlock) and not step.closed:
            self._requests += len(step.requests)
            self._locations.append(_BlockLocation(entry, place, self._rows.day, *self._restrictions))
            self._rows.note_requests(step.requests.options)
        elif isinstance(step, NewDay):
            self._rows.new_day()
        elif isinstance(step, Amend):
            columns = contracts.amend(step.changes)
            self._rows.note_amendment(contracts.terms, columns)
            self._adjusted = zero_padded(self._adjusted, len(contracts.names))
            self._restrictions = _restrictions(contracts.terms)
        elif isinstance(step, Adjust):
            columns, amounts = [contracts.column[name] for name in step.uses], np.array(list(step.uses.values()))
            self._revenue += step.revenue
            self._adjusted[columns] += amounts
            self._rows.note_adjustment(columns, amounts)

    def build(self, steps_of: Callable[[int], list[Step]]) -> HorizonProgram:
        pool, span = self._contracts.pool, self.span
        terms = in_force(self._contracts.terms, span.opens, span.closes)
        assured = self._requests if pool.timed else max(self._requests, pool.requests or 1)
        rows = self._rows.finished(terms, span, None if pool.timed else assured)

        def load(locations: list[_BlockLocation]) -> Options:
            parts = []
            for location in locations:
                block = steps_of(location.entry)[location.place]
                assert isinstance(block, SequencedBlock)
                parts.append(rows.extended(_while_open(block, location), block.clock, location.day))
            return join_options(parts)

        blocks = [list(group) for _, group in groupby(self._locations, lambda location: location.entry)]
        floor = np.maximum(floors_over(terms, self._requests) - self._adjusted, 0)
        cap = np.maximum(np.minimum(caps_over(terms, assured), rows.paced_cap) - self._adjusted, 0)
        program = Program(
            Lazy(lru_cache(1)(lambda place: load(blocks[place])), range(len(blocks))),
            np.append(floor, np.zeros(len(rows.cap))),
            np.append(cap, rows.cap),
            pool.must_assign,
            np.append(terms["penalty"], np.full(len(rows.cap), np.inf)),
        )
        owner, names = np.append(np.arange(len(terms)), rows.owner), list(self._contracts.names)
        return HorizonProgram(span.period, program, names, owner, self._requests, self._adjusted, self._revenue)


def _restrictions(terms: TermsArray) -> tuple[np.ndarray, Floats, Floats]:
    """Return the resources that are paused or have dates, and when each opens and closes."""
    restricted = np.flatnonzero(terms["paused"] | np.isfinite(terms["opens"]) | np.isfinite(terms["closes"]))
    own = terms[restricted]
    return restricted, np.where(own["paused"], np.inf, own["opens"]), own["closes"].copy()


def _while_open(block: SequencedBlock, location: _BlockLocation) -> Options:
    """Return a block's options without those that use a resource while it is paused or outside its dates."""
    options = block.requests.options
    if not len(location.restricted):
        return options
    place = np.minimum(np.searchsorted(location.restricted, options.resource), len(location.restricted) - 1)
    time = use_times(options, block.clock)
    outside = (time < location.opens[place]) | (time >= location.closes[place])
    return options.keeping(options.without_any(outside & (location.restricted[place] == options.resource)))
