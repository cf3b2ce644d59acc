"""Build one linear program for each horizon of a sequenced log, without running a policy.

Each program has the contracts as they stood when its horizon ended, and the log's pauses, dates and adjustments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import msgspec
import numpy as np

from allocator.analysis.frequency_rows import BlockFrequencies, FrequencyRows, FrequencyTracker
from allocator.analysis.open_options import Restrictions, cancelled_requests, open_options
from allocator.analysis.pacing_rows import PacingRows, PacingTracker
from allocator.analysis.share_rows import BlockShares, ShareRows, ShareTracker
from allocator.analysis.term_windows import OWN, FurtherTerm, places_of
from allocator.analysis.window_rows import BlockWindows, WindowTracker
from allocator.contracts.pool import Pool
from allocator.contracts.terms import caps_over, floors_over, zero_padded
from allocator.decision.ledger import Ledger
from allocator.formats.lazy_sequence import Lazy
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.lp import Program
from allocator.lp.extra_rows import option_of_use, with_uses
from allocator.requests.options import Options, join_options, offsets
from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.standing_steps import standing_steps
from allocator.sequencing.steps import NewWindow, Open, SequencedBlock, Step

PACING, PLAIN = "pacing", -1
PART_OF_A_REBATE = "The hindsight bound counts a part of some rebates, which are too many to try in every combination."
_UNPACED = "The hindsight bound leaves out even pacing, since `extend` changed the pace."

# A use counts as at most this many times its cap. It can never be taken anyway, and a larger one defeats the solver.
_FAR_PAST_A_CAP = 1e9


class HorizonProgram(NamedTuple):
    """One horizon's program.

    Row k is the resource `names[k]`. Then come the rows of limits' windows, pacing, shares and frequency caps.
    """

    period: str | None
    program: Program
    names: list[str]
    owner: np.ndarray  # Each row has the index in `names` of its resource here.
    group: np.ndarray  # Each row is OWN, PACING, or has its limit's period here, which is "" for the whole horizon.
    requests: int
    adjusted: Floats  # `adjust` events booked this much to each resource. Floors and caps are net of it.
    adjusted_revenue: float  # This must be added to the program's value.
    spanned: bool  # A limit's window reaches beyond this horizon, so its floor is left out.
    term: Longs  # A share's or a frequency cap's row has a place in `terms` here, and any other row has PLAIN.
    terms: list[FurtherTerm]
    share_adjusted: Floats  # In each share's row, `adjust` events booked this much to its resource.
    rebate: Floats  # Each row earns this if it reaches its floor.
    rank: Longs  # Each resource has the rank of its priority here, or 0.
    relaxations: list[str]  # Each sentence names a further term that the program leaves out or loosens.
    scaled: Callable[[Floats], Program]  # This gives the program with each share's ratio times its row's factor.
    span: Open  # This says when a horizon in time opens and closes.
    per_request: Floats  # Each request adds the first row to the resources' floors, and the second to their caps.

    def own_share_rows(self, column: int, *, is_cap: bool) -> Flags:
        """Flag the row of a resource's own floor, or own cap, if that is "N% of NAME"."""
        shares = (self.owner == column) & (self.term != PLAIN)
        return shares & (self.group == OWN) & (np.isfinite(self.program.cap) == is_cap)

    def prices(self, row_prices: Floats) -> Floats:
        """Return each resource's shadow price, which includes that of an own floor or cap that is "N% of NAME"."""
        shares, count = (self.group == OWN) & (self.term != PLAIN), len(self.names)
        return row_prices[:count] + np.bincount(self.owner[shares], row_prices[shares], count)


class _BlockLocation(NamedTuple):
    """Where a block is in the log, the rows in which it counts, and the resources that were restricted then."""

    entry: int
    place: int
    restrictions: Restrictions
    windows: BlockWindows
    shares: BlockShares
    frequencies: BlockFrequencies


def hindsight_programs(pool: Pool, log: Sequence[list[Step]]) -> Iterator[HorizonProgram]:
    """Yield each horizon's program. `log` holds the steps of each `Sequencer.push`, and may load them on access."""
    ledger, steps_of = Ledger(pool), lru_cache(1)(log.__getitem__)
    cancelled = cancelled_requests(map(steps_of, range(len(log))) if pool.cancellable else ())
    builder = _ProgramBuilder(ledger, Open(None, 0.0, float(pool.requests or 1)), cancelled)
    for entry, place, step in standing_steps(map(steps_of, range(len(log)))):
        if not isinstance(step, Open):
            builder.note(step, entry, place)
        elif ledger.lifetime.period:
            ledger.limits.move_to(step.opens)
            yield builder.build(steps_of)
            ledger.open_horizon(step)
            builder = _ProgramBuilder(ledger, step, cancelled)
        else:
            ledger.open_horizon(step)
            builder.span = step
    yield builder.build(steps_of)


class _ProgramBuilder:
    """Follow the steps of one horizon, and then build its program, whose blocks are loaded lazily.

    A ledger in which no assignment is booked says which terms are in force, and when each limit's windows end.
    """

    def __init__(self, ledger: Ledger, span: Open, cancelled: Longs) -> None:
        self._ledger, self.span, self._cancelled = ledger, span, cancelled
        self._locations: list[_BlockLocation] = []
        self._revenue, self._adjusted = 0.0, np.zeros(len(ledger.accounts))
        self._windows, self._pacing = WindowTracker(ledger), PacingTracker(ledger.contracts.terms)
        self._shares, self._frequencies = ShareTracker(ledger), FrequencyTracker(ledger)
        self._restrictions = Restrictions.of(ledger.contracts.terms)
        self._has_further_terms, self._unpaced = ledger.contracts.has_further_terms, False

    def note(self, step: Step, entry: int, place: int) -> None:
        ledger, contracts = self._ledger, self._ledger.contracts
        if isinstance(step, SequencedBlock) and not step.closed:
            self._note_requests(step, entry, place)
        elif isinstance(step, NewWindow):
            ledger.limits.take(step)
        elif isinstance(step, Amend | Extend):
            self._note_change(step)
        elif isinstance(step, Adjust):
            columns, amounts = [contracts.column[name] for name in step.uses], np.array(list(step.uses.values()))
            self._revenue += step.revenue
            self._adjusted[columns] += amounts
            for tracker in (self._windows, self._pacing, self._shares):
                tracker.note_adjustment(columns, amounts)

    def _note_requests(self, block: SequencedBlock, entry: int, place: int) -> None:
        options = allowed = block.requests.options
        self._ledger.totals[0].seen += options.requests
        self._ledger.lifetime.requests += options.requests
        if self._frequencies.is_counting:
            allowed = open_options(block, self._restrictions, self._cancelled)
        rows = (
            self._windows.note_requests(options.resource),
            self._shares.note_requests(options, block.clock),
            self._frequencies.note_requests(allowed, block.values),
        )
        self._locations.append(_BlockLocation(entry, place, self._restrictions, *rows))
        self._pacing.note_requests(options)

    def _note_change(self, step: Amend | Extend) -> None:
        contracts, declared = self._ledger.contracts, len(self._adjusted)
        columns = self._windows.change(step)
        if isinstance(step, Extend):
            closes, before = float(self._ledger.totals[0].closes), self.span.closes
            self.span = msgspec.structs.replace(self.span, closes=closes)
            columns = [column for column in columns if min(contracts.terms["closes"][column], closes) > before]
            self._unpaced |= bool(columns and self._locations)
        self._pacing.note_amendment(contracts.terms, columns)
        self._adjusted = zero_padded(self._adjusted, len(contracts.names))
        self._restrictions = Restrictions.of(contracts.terms)
        self._has_further_terms |= contracts.has_further_terms
        if self._has_further_terms:
            self._shares.note_change(declared, self._adjusted)
            self._frequencies.note_change()

    def build(self, steps_of: Callable[[int], list[Step]]) -> HorizonProgram:
        ledger, further = self._ledger, self._ledger.contracts.further
        pool, terms, requests = ledger.pool, ledger.accounts, int(ledger.totals[0].seen)
        assured = requests if pool.timed else max(requests, pool.requests or 1)
        windows = self._windows.finished()
        # A limit that has only further terms leaves its own windows with nothing to hold.
        binding = (windows["floor"] > 0) | (windows["cap"] < np.inf) | (not self._has_further_terms)
        windows, pacing = windows[binding], self._pacing.finished(terms, self.span, None if pool.timed else assured)
        shares, frequencies = self._shares.finished(), self._frequencies.finished()

        floor = np.maximum(floors_over(terms, requests) - self._adjusted, 0)
        cap = np.maximum(np.minimum(caps_over(terms, assured), pacing.paced_cap) - self._adjusted, 0)
        periods = np.array([period or "" for period in self._windows.periods])[windows["period"]]
        paces, share_rows = np.ones(len(pacing.cap)), shares.rows()
        parts: list[tuple[np.ndarray, ...]] = [
            (floor, cap, ledger.contracts.terms["penalty"], np.arange(len(terms)), np.full(len(terms), OWN)),
            (windows["floor"], windows["cap"], windows["penalty"], windows["owner"], periods),
            (0 * paces, pacing.cap, np.inf * paces, pacing.owner, np.full(len(paces), PACING)),
            share_rows[:5],
            frequencies.rows[:5],
        ]
        floor, cap, penalty, owner, group = (np.concatenate(column) for column in zip(*parts, strict=True))
        first = np.cumsum([len(terms), len(windows), len(paces), len(shares)]).tolist()
        of_shares, signed = slice(*first[2:]), np.zeros(len(floor), np.bool_)
        signed[of_shares] = shares.signed
        largest = np.where((cap > 0) & ~signed, _FAR_PAST_A_CAP * cap, np.inf)
        loader = _Loader(steps_of, self._cancelled, places_of(binding), pacing, shares, frequencies, first, largest)
        blocks = [list(part) for _, part in groupby(self._locations, lambda location: location.entry)]

        def scaled(factor: Floats) -> Program:
            floors, caps = floor.copy(), cap.copy()
            floors[of_shares], caps[of_shares] = shares.levels(factor[of_shares])
            load = lru_cache(1)(lambda place: loader.load(blocks[place], factor[of_shares]))
            return Program(Lazy(load, range(len(blocks))), floors, caps, pool.must_assign, penalty, signed)

        places: dict[FurtherTerm, int] = {}
        term, rebate, rank = np.full(len(floor), PLAIN), np.zeros(len(floor)), np.zeros(len(terms), np.int64)
        term[first[2] :] = [places.setdefault(each, len(places)) for each in share_rows.terms + frequencies.rows.terms]
        # A floor of 0, as outside the resource's dates, earns no rebate.
        rebate[further.rebates["owner"]] = further.rebates["rebate"]
        for column, row in shares.own_floors().items():
            rebate[first[2] + row] = rebate[column]
        rebate[: len(terms)] *= floors_over(terms, requests) > 0
        rank[list(further.ranks)] = list(further.ranks.values())
        return HorizonProgram(
            self.span.period,
            scaled(np.ones(len(floor))),
            list(ledger.contracts.names),
            owner,
            group,
            requests,
            self._adjusted,
            self._revenue,
            self._windows.spanned,
            term,
            list(places),
            np.concatenate([np.zeros(first[2]), shares.adjusted, np.zeros(len(frequencies.key))]),
            rebate,
            rank,
            [*shares.relaxations(), *self._frequencies.relaxations(), *[_UNPACED] * self._unpaced],
            scaled,
            self.span,
            np.array([terms["floor_share"], terms["cap_share"]]),
        )


class _Loader(NamedTuple):
    """Read blocks from the log, and give each use the further rows in which it counts."""

    steps_of: Callable[[int], list[Step]]
    cancelled: Longs
    window_place: Longs  # Each window has its place among the windows' rows here, or -1.
    pacing: PacingRows
    shares: ShareRows
    frequencies: FrequencyRows
    first: list[int]  # The rows of windows, pacing, shares and frequency caps begin at these.
    largest: Floats

    def load(self, locations: list[_BlockLocation], factor: Floats) -> Options:
        options = join_options([self._block(location, factor) for location in locations])
        if options.amount.max(initial=0) > self.largest.min(initial=np.inf):
            return options._replace(amount=np.minimum(options.amount, self.largest[options.resource]))
        return options

    def _block(self, location: _BlockLocation, factor: Floats) -> Options:
        block = self.steps_of(location.entry)[location.place]
        assert isinstance(block, SequencedBlock)
        options = plain = open_options(block, location.restrictions, self.cancelled)
        first_window, first_pacing, first_share, first_frequency = self.first
        if first_window < first_share:
            (limited, window), (paced, point) = (
                location.windows.uses(plain.resource),
                self.pacing.uses(plain, block.clock),
            )
            window = self.window_place[window]
            rows = np.append(first_window + window[window >= 0], first_pacing + point)
            options = _with_repeats(plain, np.append(limited[window >= 0], paced), rows)
        if first_share < len(self.largest):
            option, row, amount = self.shares.uses(location.shares, plain, block.clock, factor)
            capped, value, size = self.frequencies.uses(location.frequencies, plain, block.values)
            rows = np.append(first_share + row, first_frequency + value)
            options = with_uses(options, np.append(option, capped), rows, np.append(amount, size))
        return options


def _with_repeats(options: Options, repeated: Longs, extra_rows: Longs) -> Options:
    """Return the options with each of the `repeated` uses also counted in its extra row."""
    uses, rows = np.append(np.arange(len(options.resource)), repeated), np.append(options.resource, extra_rows)
    option = option_of_use(options)[uses]
    order = np.lexsort((rows, option))
    first_use = offsets(np.bincount(option, minlength=len(options.revenue)))
    return options._replace(
        first_use=first_use, resource=rows[order].astype(np.int32), amount=options.amount[uses[order]]
    )
