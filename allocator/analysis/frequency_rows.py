"""Express frequency caps as rows of one horizon's hindsight program.

There is a row for each limit, window and value that is offered more than its cap, since no other can bind. If they are
too many, all are left out, and the result is still an upper bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allocator.analysis.term_windows import NO_WINDOW, FurtherRows, FurtherTerm, TermWindows, matches
from allocator.contracts.terms import grown
from allocator.decision.ledger import Ledger
from allocator.kernels.compilation import Floats, Longs
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.lp.extra_rows import option_of_use
from allocator.requests.options import Options
from allocator.sequencing.attribute_values import MISSING

# Higher limits keep the bound exact for longer logs, but the solver soon cannot hold the program, and takes minutes.
MOST_OFFERS = 1_000_000  # A request counts once for each frequency cap that holds any of its options, in 24 bytes.
MOST_ROWS = 150_000
_ODD = 0x1E3779B97F4A7C15  # A value's hash plus a window's number times this is as unique as the hash.

TOO_MANY = (
    "The hindsight bound leaves out the frequency caps, which cover too many offers or values, so it may be too high."
)
SPANNING = "The hindsight bound gives a frequency cap whose window spans two of the pool's periods whole to each."
LOOSENED = "The hindsight bound holds a frequency cap that an amendment lowered only at its loosest."


class _Window:
    owner: int
    attribute: int  # This is a place in `FrequencyTracker._attributes`.
    cap: float


class _Offered(NamedTuple):
    """The most that each request could use under each key, which stands for a value in a window."""

    key: Longs
    window: Longs
    amount: Floats


class BlockFrequencies(NamedTuple):
    """The frequency caps that concern a block, sorted by `owner`. `attribute` is a place among a request's values."""

    owner: Longs
    attribute: Longs
    window: Longs

    def keys(self, options: Options, values: Longs) -> tuple[Longs, Longs, Longs]:
        """Return a use, a key and a window for each use that a frequency cap holds."""
        place, use = matches(self.owner, options.resource)
        value = values.reshape(options.requests, -1)[options.request_of_use()[use], self.attribute[place]]
        held = value != MISSING
        return use[held], value[held] + self.window[place[held]] * _ODD, self.window[place[held]]


_NO_LONGS = np.empty(0, np.int64)
_NO_CAPS, _NOTHING = BlockFrequencies(_NO_LONGS, _NO_LONGS, _NO_LONGS), _Offered(_NO_LONGS, _NO_LONGS, np.empty(0))


class FrequencyRows(NamedTuple):
    """The rows of one horizon's frequency caps, in the order of their keys."""

    key: Longs
    rows: FurtherRows

    def uses(self, block: BlockFrequencies, options: Options, values: Longs) -> tuple[Longs, Longs, Floats]:
        """Return an option, a row and an amount for each use that counts in a row."""
        if not (len(self.key) and len(block.owner)):
            return _NOTHING
        use, key, _ = block.keys(options, values)
        row = np.minimum(self.key.searchsorted(key), len(self.key) - 1)
        found = self.key[row] == key
        return option_of_use(options)[use[found]], row[found], options.amount[use[found]]


class FrequencyTracker:
    """Follow a ledger that sees every step but books no assignment, and count what each value is offered."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._numbers = ledger, TermWindows(ledger)
        self._windows: StructuredArray[_Window] = zeros_of(_Window, 0)
        self._attributes: list[str] = []
        self._offered, self._offers = [_NOTHING], 0
        self._too_many = self._spanning = self._loosened = False
        self.note_change()

    @property
    def is_counting(self) -> bool:
        return bool(len(self._caps)) and not self._too_many

    def note_requests(self, options: Options, values: Longs) -> BlockFrequencies:
        """Return the frequency caps for a block, and count its offers."""
        if not self.is_counting:
            return _NO_CAPS
        terms = np.flatnonzero(np.isin(self._caps["owner"], options.resource))
        windows, fresh = self._numbers.numbered(terms)
        self._windows = grown(self._windows, len(self._windows) + len(fresh))
        self._renew(fresh, np.arange(len(self._windows) - len(fresh), len(self._windows)))
        block = BlockFrequencies(self._caps["owner"][terms], self._caps["attribute"][terms], windows)
        use, key, window = block.keys(options, values)
        if len(use):
            # A request takes one option, so only its largest amount under each key counts.
            request = options.request_of_use()[use]
            order = np.lexsort((options.amount[use], window, request))
            last = order[np.append((np.diff(request[order]) != 0) | (np.diff(window[order]) != 0), True)]
            self._offered.append(_Offered(key[last], window[last], options.amount[use[last]]))
            self._offers += len(last)
        if self._offers > MOST_OFFERS:
            self._offered, self._too_many = [_NOTHING], True
        return block

    def note_change(self) -> None:
        """Follow an amendment or an extension."""
        further = self._ledger.contracts.further
        caps = self._caps = further.frequency_caps
        self._attributes += [name for name in further.attributes if name not in self._attributes]
        self._attribute = np.array([self._attributes.index(name) for name in further.attributes], np.int64)
        keys = zip(caps["owner"].tolist(), self._attribute[caps["attribute"]].tolist(), strict=True)
        self._numbers.follow(keys, caps["row"])
        numbers = self._numbers.current()
        self._renew(np.flatnonzero(numbers != NO_WINDOW), numbers[numbers != NO_WINDOW])

    def finished(self) -> FrequencyRows:
        key, window, amount = (np.concatenate(column) for column in zip(*self._offered, strict=True))
        key, first, place = np.unique(key, return_index=True, return_inverse=True)
        over = np.bincount(place, amount, len(key)) > self._windows["cap"][window[first]] * (1 + 1e-12)
        self._too_many |= bool(over.sum() > MOST_ROWS)
        over &= not self._too_many
        window = window[first[over]]
        noted, groups = self._windows[window], np.array(self._numbers.groups, np.str_)[window]
        terms = [FurtherTerm(cap, per=self._attributes[place]) for cap, place in noted[["cap", "attribute"]].tolist()]
        limits = np.zeros(len(window)), noted["cap"], np.full(len(window), np.inf)
        return FrequencyRows(key[over], FurtherRows(*limits, noted["owner"], groups, terms))

    def relaxations(self) -> Iterator[str]:
        if self._too_many:
            yield TOO_MANY
        else:
            yield from [SPANNING] * self._spanning + [LOOSENED] * self._loosened

    def _renew(self, terms: Longs, windows: Longs) -> None:
        caps, noted = self._caps[terms], self._windows
        noted["owner"][windows], noted["attribute"][windows] = caps["owner"], self._attribute[caps["attribute"]]
        self._loosened |= bool((noted["cap"][windows] > caps["cap"]).any())
        self._spanning |= bool(self._numbers.spanning(terms, caps["owner"]).any())
        noted["cap"][windows] = np.maximum(noted["cap"][windows], caps["cap"])
