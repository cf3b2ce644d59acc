"""The linear programs of a sequenced log, one for each horizon. No policy is run.

Hindsight has the contracts as each horizon ended, and the same pauses, dates and adjustments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from allocator.analysis.timing_rows import TimingRows, use_times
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
    """Row k of the program is the resource `names[k]`. Any further rows are daily caps and points of a pace."""

    period: str | None
    program: Program
    names: list[str]
    owner: np.ndarray  # for every row, the place in `names` of its resource
    requests: int
    adjusted: Floats  # what `adjust` events booked to each resource; floors and caps are net of it
    adjusted_revenue: float  # to be added to the program's value


class _Stretch(NamedTuple):
    """Where a batch is in the log, its local day, and when each resource that is not always open was open."""

    entry: int
    place: int
    day: int
    restricted: np.ndarray
    opens: Floats
    closes: Floats


def hindsight_programs(pool: Pool, log: Sequence[list[Step]]) -> Iterator[HorizonProgram]:
    """`log` holds the steps of each `Sequencer.push` in order, and may load them on access."""
    contracts, steps_of = Contracts(pool), lru_cache(1)(log.__getitem__)
    horizon = _Horizon(contracts, Open(None, 0.0, float(pool.requests or 1)))
    opened = False
    for entry in range(len(log)):
        for place, step in enumerate(steps_of(entry)):
            if isinstance(step, Open):
                if opened:
                    yield horizon.hindsight(steps_of)
                    horizon = _Horizon(contracts, step)
                horizon.span, opened = step, True
            else:
                horizon.note(step, entry, place)
    yield horizon.hindsight(steps_of)


class _Horizon:
    def __init__(self, contracts: Contracts, span: Open) -> None:
        self._contracts, self.span = contracts, span
        self._stretches: list[_Stretch] = []
        self._requests, self._revenue = 0, 0.0
        self._adjusted = np.zeros(len(contracts.names))
        self._rows = TimingRows(contracts.terms)
        self._restrictions = _restrictions(contracts.terms)

    def note(self, step: Step, entry: int, place: int) -> None:
        contracts = self._contracts
        if isinstance(step, SequencedBlock) and not step.closed:
            self._requests += len(step.requests)
            self._stretches.append(_Stretch(entry, place, self._rows.day, *self._restrictions))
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

    def hindsight(self, steps_of: Callable[[int], list[Step]]) -> HorizonProgram:
        pool, span = self._contracts.pool, self.span
        terms = in_force(self._contracts.terms, span.opens, span.closes)
        assured = self._requests if pool.timed else max(self._requests, pool.requests or 1)
        rows = self._rows.finished(terms, span, None if pool.timed else assured)

        def load(stretches: list[_Stretch]) -> Options:
            parts = []
            for stretch in stretches:
                batch = steps_of(stretch.entry)[stretch.place]
                assert isinstance(batch, SequencedBlock)
                parts.append(rows.extended(_while_open(batch, stretch), batch.clock, stretch.day))
            return join_options(parts)

        blocks = [list(group) for _, group in groupby(self._stretches, lambda stretch: stretch.entry)]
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
    restricted = np.flatnonzero(terms["paused"] | np.isfinite(terms["opens"]) | np.isfinite(terms["closes"]))
    own = terms[restricted]
    return restricted, np.where(own["paused"], np.inf, own["opens"]), own["closes"].copy()


def _while_open(batch: SequencedBlock, stretch: _Stretch) -> Options:
    options = batch.requests.options
    if not len(stretch.restricted):
        return options
    place = np.minimum(np.searchsorted(stretch.restricted, options.resource), len(stretch.restricted) - 1)
    time = use_times(options, batch.clock)
    outside = (time < stretch.opens[place]) | (time >= stretch.closes[place])
    return options.keeping(options.without_any(outside & (stretch.restricted[place] == options.resource)))
