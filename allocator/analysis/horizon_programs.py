"""Build one linear program for each horizon of a sequenced log, without running a policy.

Each program has the contracts as they stood when its horizon ended, and the log's pauses, dates and adjustments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from allocator.analysis.pacing_rows import PacingTracker, use_times
from allocator.analysis.window_rows import BlockWindows, WindowTracker
from allocator.contracts.pool import Pool
from allocator.contracts.terms import TermsArray, caps_over, floors_over, zero_padded
from allocator.decision.ledger import Ledger
from allocator.formats.lazy_sequence import Lazy
from allocator.kernels.compilation import Floats, Longs
from allocator.lp import Program
from allocator.requests.options import Options, join_options, offsets
from allocator.requests.record import Adjust, Amend
from allocator.sequencing.standing_steps import standing_steps
from allocator.sequencing.steps import NewWindow, Open, SequencedBlock, Step

OWN, PACING = "own", "pacing"

# A use counts as at most this many times its cap. It can never be taken anyway, and a larger one defeats the solver.
_FAR_PAST_A_CAP = 1e9


class HorizonProgram(NamedTuple):
    """One horizon's program. Row k is the resource `names[k]`, and further rows are limits' windows and pacing."""

    period: str | None
    program: Program
    names: list[str]
    owner: np.ndarray  # Each row has the index in `names` of its resource here.
    group: np.ndarray  # Each row is OWN, PACING, or has its limit's period here, which is "" for the whole horizon.
    requests: int
    adjusted: Floats  # `adjust` events booked this much to each resource. Floors and caps are net of it.
    adjusted_revenue: float  # This must be added to the program's value.
    spanned: bool  # A limit's window reaches beyond this horizon, so its floor is left out.


class _BlockLocation(NamedTuple):
    """Where a block is in the log, the rows of its limits, and the dates of the resources that were restricted then."""

    entry: int
    place: int
    windows: BlockWindows
    restricted: np.ndarray
    opens: Floats
    closes: Floats


def hindsight_programs(pool: Pool, log: Sequence[list[Step]]) -> Iterator[HorizonProgram]:
    """Yield each horizon's program. `log` holds the steps of each `Sequencer.push`, and may load them on access."""
    ledger, steps_of = Ledger(pool), lru_cache(1)(log.__getitem__)
    builder = _ProgramBuilder(ledger, Open(None, 0.0, float(pool.requests or 1)))
    for entry, place, step in standing_steps(map(steps_of, range(len(log)))):
        if not isinstance(step, Open):
            builder.note(step, entry, place)
        elif ledger.lifetime.period:
            ledger.limits.move_to(step.opens)
            yield builder.build(steps_of)
            ledger.open_horizon(step)
            builder = _ProgramBuilder(ledger, step)
        else:
            ledger.open_horizon(step)
            builder.span = step
    yield builder.build(steps_of)


class _ProgramBuilder:
    """Follow the steps of one horizon, and then build its program, whose blocks are loaded lazily.

    A ledger in which no assignment is booked says which terms are in force, and when each limit's windows end.
    """

    def __init__(self, ledger: Ledger, span: Open) -> None:
        self._ledger, self.span = ledger, span
        self._locations: list[_BlockLocation] = []
        self._revenue, self._adjusted = 0.0, np.zeros(len(ledger.accounts))
        self._windows, self._pacing = WindowTracker(ledger), PacingTracker(ledger.contracts.terms)
        self._restrictions = _restrictions(ledger.contracts.terms)

    def note(self, step: Step, entry: int, place: int) -> None:
        ledger, contracts = self._ledger, self._ledger.contracts
        if isinstance(step, SequencedBlock) and not step.closed:
            options = step.requests.options
            ledger.totals[0].seen += options.requests
            ledger.lifetime.requests += options.requests
            windows = self._windows.note_requests(options.resource)
            self._locations.append(_BlockLocation(entry, place, windows, *self._restrictions))
            self._pacing.note_requests(options)
        elif isinstance(step, NewWindow):
            ledger.limits.take(step)
        elif isinstance(step, Amend):
            columns = self._windows.amend(step)
            self._pacing.note_amendment(contracts.terms, columns)
            self._adjusted = zero_padded(self._adjusted, len(contracts.names))
            self._restrictions = _restrictions(contracts.terms)
        elif isinstance(step, Adjust):
            columns, amounts = [contracts.column[name] for name in step.uses], np.array(list(step.uses.values()))
            self._revenue += step.revenue
            self._adjusted[columns] += amounts
            self._windows.note_adjustment(columns, amounts)
            self._pacing.note_adjustment(columns, amounts)

    def build(self, steps_of: Callable[[int], list[Step]]) -> HorizonProgram:
        pool, terms, requests = self._ledger.pool, self._ledger.accounts, int(self._ledger.totals[0].seen)
        assured = requests if pool.timed else max(requests, pool.requests or 1)
        windows, pacing = (
            self._windows.finished(),
            self._pacing.finished(terms, self.span, None if pool.timed else assured),
        )
        first_window, first_pacing = len(terms), len(terms) + len(windows)

        def load(locations: list[_BlockLocation]) -> Options:
            parts = []
            for location in locations:
                block = steps_of(location.entry)[location.place]
                assert isinstance(block, SequencedBlock)
                options = _while_open(block, location)
                if len(windows) or len(pacing.cap):
                    (limited, window), (paced, point) = (
                        location.windows.uses(options.resource),
                        pacing.uses(options, block.clock),
                    )
                    options = _with_uses(
                        options, np.append(limited, paced), np.append(first_window + window, first_pacing + point)
                    )
                parts.append(options)
            options = join_options(parts)
            if options.amount.max(initial=0) > largest.min(initial=np.inf):
                return options._replace(amount=np.minimum(options.amount, largest[options.resource]))
            return options

        blocks = [list(part) for _, part in groupby(self._locations, lambda location: location.entry)]
        floor = np.maximum(floors_over(terms, requests) - self._adjusted, 0)
        cap = np.maximum(np.minimum(caps_over(terms, assured), pacing.paced_cap) - self._adjusted, 0)
        cap = np.concatenate([cap, windows["cap"], pacing.cap])
        largest = np.where(cap > 0, _FAR_PAST_A_CAP * cap, np.inf)
        program = Program(
            Lazy(lru_cache(1)(lambda place: load(blocks[place])), range(len(blocks))),
            np.concatenate([floor, windows["floor"], np.zeros(len(pacing.cap))]),
            cap,
            pool.must_assign,
            np.concatenate([terms["penalty"], windows["penalty"], np.full(len(pacing.cap), np.inf)]),
        )
        owner = np.concatenate([np.arange(len(terms)), windows["owner"], pacing.owner])
        periods = np.array([period or "" for period in self._windows.periods])[windows["period"]]
        group = np.concatenate([np.full(len(terms), OWN), periods, np.full(len(pacing.cap), PACING)])
        names = list(self._ledger.contracts.names)
        return HorizonProgram(
            self.span.period,
            program,
            names,
            owner,
            group,
            requests,
            self._adjusted,
            self._revenue,
            self._windows.spanned,
        )


def _with_uses(options: Options, repeated: Longs, extra_rows: Longs) -> Options:
    """Return the options with each of the `repeated` uses also counted in its extra row."""
    uses, rows = np.append(np.arange(len(options.resource)), repeated), np.append(options.resource, extra_rows)
    option = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))[uses]
    order = np.lexsort((rows, option))
    first_use = offsets(np.bincount(option, minlength=len(options.revenue)))
    return options._replace(
        first_use=first_use, resource=rows[order].astype(np.int32), amount=options.amount[uses[order]]
    )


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
