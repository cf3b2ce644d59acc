"""Number the windows of shares and frequency caps within one horizon, and name the terms that their rows stand for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from allocator.contracts.further_terms import OWN_LIMIT
from allocator.contracts.windows import Calendar, window_at
from allocator.decision.ledger import Ledger
from allocator.kernels.compilation import Flags, Floats, Indices, Longs

OWN = "own"
NO_WINDOW = -1


class FurtherTerm(NamedTuple):
    """A share of `base`, whose ratio is `level`, or a cap of `level` for each value of the attribute `per`."""

    level: float
    base: str = ""
    per: str = ""

    @property
    def written(self) -> str:
        """Return a share as the contracts write it."""
        return f"{np.format_float_positional(100 * self.level, 12, fractional=False, trim='-')}% of {self.base}"


class FurtherRows(NamedTuple):
    """Rows of the hindsight program. The first five arrays are as in `Program` and `HorizonProgram`."""

    floor: Floats
    cap: Floats
    penalty: Floats
    owner: Longs
    group: np.ndarray
    terms: list[FurtherTerm]


class TermWindows:
    """Follow some terms through a horizon's amendments. A term keeps its window's number while its key is the same."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.groups: list[str] = []  # Each numbered window has its limit's period here, as in `HorizonProgram.group`.
        self._keys: list[Hashable] = []
        self._calendars: list[Calendar] = []
        self._rows, self._calendar, self._number = np.empty((3, 0), np.int64)
        self._opened = np.empty(0)

    def follow(self, keys: Iterable[Hashable], rows: Longs) -> tuple[Flags, Longs]:
        """Take the terms as they now stand, each in a limit's row. Flag the new ones, and list the windows cut off."""
        numbers, contracts = self.current(), self._ledger.contracts
        earlier, repeats = {key: place for place, key in enumerate(self._keys)}, Counter[Hashable]()
        self._rows, self._calendars, self._keys = rows, list(contracts.calendars), []
        self._calendar = np.full(len(rows), OWN_LIMIT)
        self._calendar[rows != OWN_LIMIT] = contracts.limits["calendar"][rows[rows != OWN_LIMIT]]
        for key, place in zip(keys, self._calendar.tolist(), strict=True):
            whole = key, None if place == OWN_LIMIT else self._calendars[place]
            repeats[whole] += 1
            self._keys.append((whole, repeats[whole]))
        source = np.array([earlier.get(key, -1) for key in self._keys], np.int64)
        self._number, self._opened = np.append(numbers, NO_WINDOW)[source], self._openings()
        return source < 0, np.setdiff1d(numbers, np.append(self._number, NO_WINDOW))

    def current(self) -> Longs:
        """Return the number of each term's current window, or NO_WINDOW if nothing has been counted in it."""
        opened = self._openings()
        self._number[opened != self._opened], self._opened = NO_WINDOW, opened
        return self._number

    def numbered(self, terms: Longs) -> tuple[Longs, Longs]:
        """Return the numbers of these distinct terms' current windows, and the terms whose windows had none before."""
        fresh = terms[self.current()[terms] == NO_WINDOW]
        self._number[fresh] = len(self.groups) + np.arange(len(fresh))
        groups = [*(calendar.period or "" for calendar in self._calendars), OWN]
        self.groups += [groups[place] for place in self._calendar[fresh].tolist()]
        return self._number[terms], fresh

    def dates(self, terms: Longs, owners: Longs) -> tuple[Floats, Floats]:
        """Return when these terms' current windows open and close, cut to the pool's and their resources' dates."""
        rows, accounts, limits = self._rows[terms], self._ledger.accounts, self._ledger.limits.rows
        opens, closes, further = accounts["opens"][owners], accounts["closes"][owners], rows != OWN_LIMIT
        opens[further], closes[further] = limits["opens"][rows[further]], limits["closes"][rows[further]]
        return opens, closes

    def spanning(self, terms: Longs, owners: Longs) -> Flags:
        """Flag the terms whose current windows reach into another of the pool's periods."""
        totals, (opens, closes) = self._ledger.totals[0], self.dates(terms, owners)
        return ((opens < totals.opens) | (closes > totals.closes)) & (opens < closes) & bool(self._ledger.pool.period)

    def _openings(self) -> Floats:
        time = self._ledger.limits.position.time
        openings = [window_at(each, time)[0] if time > -math.inf else time for each in self._calendars]
        return np.array([*openings, -math.inf])[self._calendar]


def matches(owner: Longs, resource: Indices | Longs) -> tuple[Longs, Longs]:
    """Return a place in the sorted `owner`, and one in `resource`, for each pair that names the same resource."""
    return ranges(owner.searchsorted(resource), owner.searchsorted(resource, "right"))


def ranges(first: Longs, last: Longs) -> tuple[Longs, Longs]:
    """Return the numbers of all these ranges, and for each the index of its range."""
    lengths = last - first
    index = np.repeat(np.arange(len(first)), lengths)
    return np.arange(len(index)) + (last - np.cumsum(lengths))[index], index


def places_of(kept: Flags) -> Longs:
    """Return each flagged row's place among the flagged ones, and -1 for any other."""
    return np.where(kept, np.cumsum(kept) - 1, -1)
