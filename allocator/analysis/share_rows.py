"""Express each window of each floor or cap of the form "N% of NAME" as a row of one horizon's hindsight program.

A share of a resource is the signed row use − ratio × the base's use, which is held against 0. A share of the offers is
a plain row, since their count is known. A row never asks more than the allocator was held to.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allocator.analysis.term_windows import NO_WINDOW, OWN, FurtherRows, FurtherTerm, TermWindows, matches, places_of
from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.contracts.resource import OFFERS
from allocator.contracts.terms import grown
from allocator.decision.ledger import Ledger
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.lp.extra_rows import option_of_use
from allocator.requests.options import Options

SPANNING = "The hindsight bound leaves out each share of another quantity whose window spans two of the pool's periods."
LOOSENED = "The hindsight bound holds a share cap that an amendment or an adjustment tightened only at its loosest."


class ShareWindow:
    """One share's window, and what has been noted about it so far."""

    owner: int
    base: int
    ratio: float
    is_cap: bool
    penalty: float
    closes: float  # The resource's dates end then.
    earlier_blocks: int  # An amendment added the share, and it also covers this many blocks from before that.
    offers: float  # This many requests have offered the base, which in a share of the offers is the resource itself.
    adjusted: float  # Adjustments have booked this much to the resource, and `adjusted_base` to the base.
    adjusted_base: float
    most_room: float  # Adjustments have never left more room under a cap than this.
    spanning: bool
    loosened: bool  # The row is looser than the cap as it stands.
    void: bool  # The share was removed, or use from before it was added may have broken it.


class BlockShares(NamedTuple):
    """The windows in which a block counts, with the dates that their resources had then."""

    block: int
    window: Longs
    opens: Floats
    closes: Floats


class ShareTracker:
    """Follow a ledger that sees every step but books no assignment, and collect one horizon's shares."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._numbers, self._windows = ledger, TermWindows(ledger), zeros_of(ShareWindow, 0)
        self._blocks, self._clock = 0, -np.inf
        self._follow()

    def note_requests(self, options: Options, clock: Floats) -> BlockShares:
        """Return the windows for a block. `options` must be all that were offered, whether open or not."""
        self._blocks, self._clock = self._blocks + 1, clock[-1]
        if not len(self._shares):
            return BlockShares(self._blocks - 1, *_NO_WINDOWS)
        terms, window = self._open_for(np.unique(options.resource))
        dates = self._ledger.contracts.terms[self._shares["owner"][terms]]
        block = BlockShares(self._blocks - 1, window, dates["opens"].copy(), dates["closes"].copy())
        if len(window):
            owner, base = self._windows["owner"][window], self._windows["base"][window]
            place, use = _counted(block, np.where(base == OF_OFFERS, owner, base), options, clock)
            offered = np.unique(options.request_of_use()[use] * len(window) + place) % len(window)
            self._windows["offers"][window] += np.bincount(offered, minlength=len(window))
        return block

    def note_adjustment(self, columns: list[int], amounts: Floats) -> None:
        if not len(self._shares):
            return
        ledger, (terms, windows) = self._ledger, self._open_for(np.array(columns, np.int64))
        booked = np.zeros(len(ledger.accounts) + 1)  # The last entry stands for the offers.
        booked[columns] = amounts
        dates, now = ledger.contracts.terms[self._windows["owner"][windows]], max(self._clock, ledger.totals[0].opens)
        # As in the ledger, the base counts within the dates, and the use in any window that the dates leave some time.
        opens, closes = self._numbers.dates(terms, self._shares["owner"][terms])
        self._book(windows, booked, opens < closes, (dates["opens"] <= now) & (now < dates["closes"]))

    def note_change(self, declared: int, adjusted: Floats) -> None:
        """Follow an amendment or an extension. The pool had `declared` resources, with these adjustments."""
        new, ledger = self._follow(), self._ledger
        shares, opens = self._shares, ledger.contracts.terms["opens"][self._shares["owner"]]
        whole = new & (shares["row"] == OWN_LIMIT) & (shares["base"] != OF_OFFERS) & (opens <= ledger.totals[0].opens)
        if whole.any():
            windows = self._open(np.flatnonzero(whole))
            self._windows["earlier_blocks"][windows] = self._blocks
            self._book(windows, np.append(adjusted, 0.0), True, True)
            late = windows[shares["is_cap"][whole] & (shares["owner"][whole] < declared) & (self._blocks > 0)]
            self._windows["void"][late] = self._windows["loosened"][late] = True

    def finished(self) -> ShareRows:
        return ShareRows(self._windows, np.array(self._numbers.groups, np.str_), list(self._ledger.contracts.names))

    def _follow(self) -> Flags:
        """Give the current windows the terms as they stand, and flag the shares that are new."""
        shares = self._shares = self._ledger.contracts.further.shares
        new, removed = self._numbers.follow(shares[["owner", "base", "is_cap"]].tolist(), shares["row"])
        self._windows["void"][removed] |= ~self._windows["is_cap"][removed]  # A cap did hold until now.
        numbers = self._numbers.current()
        self._renew(np.flatnonzero(numbers != NO_WINDOW), numbers[numbers != NO_WINDOW])
        return new

    def _open_for(self, columns: np.ndarray) -> tuple[Longs, Longs]:
        """Return the shares that concern these resources, and their current windows."""
        terms = np.flatnonzero(np.isin(self._shares["owner"], columns) | np.isin(self._shares["base"], columns))
        return terms, self._open(terms)

    def _open(self, terms: Longs) -> Longs:
        windows, fresh = self._numbers.numbered(terms)
        if len(fresh):
            self._windows = grown(self._windows, len(self._windows) + len(fresh))
            self._renew(fresh, np.arange(len(self._windows) - len(fresh), len(self._windows)))
        return windows

    def _renew(self, terms: Longs, windows: Longs) -> None:
        shares, contracts, noted = self._shares[terms], self._ledger.contracts, self._windows[windows]
        for name in ("owner", "base", "is_cap"):
            noted[name] = shares[name]
        noted["ratio"] = np.maximum(shares["ratio"], noted["ratio"] * shares["is_cap"])
        noted["loosened"] = (noted["ratio"] > shares["ratio"]) | noted["void"]
        own, further = contracts.terms[shares["owner"]], shares["row"] != OWN_LIMIT
        noted["penalty"], noted["closes"] = own["penalty"], own["closes"]
        noted["penalty"][further] = contracts.limits["penalty"][shares["row"][further]]
        noted["spanning"] |= self._numbers.spanning(terms, shares["owner"])
        self._windows[windows] = noted

    def _book(self, windows: Longs, booked: Floats, in_use: Flags | bool, in_base: Flags | bool) -> None:
        noted = self._windows[windows]
        noted["adjusted"] += booked[noted["owner"]] * in_use
        noted["adjusted_base"] += booked[noted["base"]] * in_base
        noted["most_room"] = np.maximum(noted["most_room"], _room(noted, noted["ratio"]))
        self._windows[windows] = noted


class ShareRows:
    """The rows of one horizon's shares. Where a method takes `factor`, each row's ratio is multiplied by it."""

    def __init__(self, windows: StructuredArray[ShareWindow], groups: np.ndarray, names: list[str]) -> None:
        kept = ~(windows["void"] | windows["spanning"])
        self._all, self._place, self._groups, self._names = windows, places_of(kept), groups[kept], names
        self._rows, self._backdated = windows[kept], np.flatnonzero(windows["earlier_blocks"])
        self.signed: Flags = self._rows["base"] != OF_OFFERS
        self.adjusted: Floats = self._rows["adjusted"]

    def __len__(self) -> int:
        return len(self._rows)

    def own_floors(self) -> dict[int, int]:
        """Return the row of each resource's own floor, by its column, unless it is a share of nothing."""
        noted = self._rows
        has_base = (noted["offers"] > 0) | (noted["adjusted_base"] > 0) | (self.signed & (noted["earlier_blocks"] > 0))
        rows = np.flatnonzero((self._groups == OWN) & ~noted["is_cap"] & has_base)
        return dict(zip(self._rows["owner"][rows].tolist(), rows.tolist(), strict=True))

    def relaxations(self) -> Iterator[str]:
        windows = self._all
        if windows["spanning"].any():
            yield SPANNING
        tightened = windows["is_cap"] & (windows["most_room"] > _room(windows, windows["ratio"]) + 1e-9)
        if (windows["loosened"] | tightened).any():
            yield LOOSENED

    def rows(self) -> FurtherRows:
        rows = self._rows
        bases = (OFFERS if base == OF_OFFERS else self._names[base] for base in rows["base"].tolist())
        terms = list(map(FurtherTerm, rows["ratio"].tolist(), bases))
        return FurtherRows(*self.levels(np.ones(len(rows))), rows["penalty"], rows["owner"], self._groups, terms)

    def levels(self, factor: Floats) -> tuple[Floats, Floats]:
        """Return the floors and the caps, net of adjustments."""
        rows, ratio = self._rows, self._rows["ratio"] * factor
        owed, room, none = (
            ratio * rows["offers"] * ~self.signed,
            _room(rows, ratio),
            np.where(self.signed, -np.inf, 0.0),
        )
        floor = np.where(rows["is_cap"], none, np.maximum(owed + room, none))
        return floor, np.where(rows["is_cap"], owed + np.maximum(room, rows["most_room"]), np.inf)

    def uses(self, block: BlockShares, options: Options, clock: Floats, factor: Floats) -> tuple[Longs, Longs, Floats]:
        """Return an option, a row and an amount for each use that counts in a share, or in its base."""
        backdated = self._backdated[self._all["earlier_blocks"][self._backdated] > block.block]
        block = BlockShares(
            block.block,
            np.append(block.window, backdated),
            np.append(block.opens, np.full(len(backdated), -np.inf)),
            np.append(block.closes, self._all["closes"][backdated]),
        )
        row = self._place[block.window]
        (own_place, own), (base_place, base) = (
            _counted(block, np.where(row >= 0, self._all[side][block.window], -1), options, clock)
            for side in ("owner", "base")
        )
        ratio = self._rows["ratio"][row[base_place]] * factor[row[base_place]]
        amount = np.append(options.amount[own], -ratio * options.amount[base])
        return option_of_use(options)[np.append(own, base)], row[np.append(own_place, base_place)], amount


_NO_WINDOWS = np.empty(0, np.int64), np.empty(0), np.empty(0)


def _room(windows: StructuredArray[ShareWindow], ratio: Floats) -> Floats:
    """Return what the adjustments add to a share's level."""
    return ratio * windows["adjusted_base"] - windows["adjusted"]


def _counted(block: BlockShares, column: Longs, options: Options, clock: Floats) -> tuple[Longs, Longs]:
    """Return a place in the block's windows and a use, for each use of that window's `column` within its dates."""
    order = np.argsort(column, kind="stable")
    place, use = matches(column[order], options.resource)
    place, time = order[place], clock[options.request_of_use()[use]]
    within = (block.opens[place] <= time) & (time < block.closes[place])
    return place[within], use[within]
