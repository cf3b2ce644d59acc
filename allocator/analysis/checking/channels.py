"""Find the likely mistakes in a table of channels: by itself, and beside the requests of a log."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.channel_cells import HOUR, WEEKDAY
from allocator.contracts.pool import Pool
from allocator.contracts.values import ContractError
from allocator.errors import printable, shown, suggestion
from allocator.formats.wording import count_of
from allocator.matching.attributes import parsed
from allocator.matching.dead_rows import dead_rows
from allocator.requests.blocks import Block
from allocator.requests.record import Amend
from allocator.sequencing.offers import Offers, attribute_objects

MOST_NAMED = 10


class ChannelAudit:
    """Follow one pool's log. Its events may change the channels, but the rows that are judged are the pool's own."""

    def __init__(self, pool: Pool) -> None:
        self._contracts = Contracts(pool)
        self._offers = Offers(self._contracts)
        self._table = self._offers.matcher
        self._matched, self._seen = np.zeros(len(self._table.rows.number), np.bool_), set[str]()
        self._keys: dict[str, None] = {}  # Requests have these attributes, among others.
        self._requests = self._untaken = 0
        self._first_untaken = ""

    def add(self, block: Block) -> None:
        start = 0
        for row in [*sorted(block.controls), len(block.requests)]:
            if start < row:
                self._add_requests(block, start, row)
            if isinstance(event := block.controls.get(row), Amend):
                with suppress(ContractError):
                    changes = self._contracts.read(event.changes)
                    channels = self._contracts.read_channels(event.channels, changes)
                    self._contracts.apply(changes)
                    self._contracts.change_channels(channels)
            start = row + 1

    def notes(self) -> list[str]:
        dead = dict(dead_rows(self._table))
        notes = [self._dead_row(row, earlier) for row, earlier in islice(dead.items(), MOST_NAMED)]
        if len(dead) > MOST_NAMED:
            notes.append(f"{count_of(len(dead) - MOST_NAMED, 'more row')} of the channels can never match.")
        return notes + list(self._log_notes(dead) if self._requests else self._unoffered())

    def _add_requests(self, block: Block, start: int, stop: int) -> None:
        requests, matcher = block.requests.between(start, stop), self._offers.matcher
        matches, faults = self._offers.match(requests)
        if matches is None:
            return
        attributes = attribute_objects(requests)
        present = np.sum(~np.isnan(matcher.values(attributes, self._offers.hours_of(requests))), axis=0)
        self._seen.update(name for name, place in matcher.places.items() if present[place])
        self._keys |= dict.fromkeys(parsed(attributes[0]) if len(self._keys) < 1000 else ())
        own, matched = self._table.rows, np.unique(matches.channel.astype(np.int64) << 32 | matches.row)
        self._matched |= np.isin(own.channel.astype(np.int64) << 32 | own.number, matched)
        untaken = (np.diff(matches.options.first_option + requests.options.first_option) == 0) & (
            attributes.stop > attributes.start
        )
        untaken[list(faults)] = False
        self._requests, self._untaken = self._requests + len(requests), self._untaken + int(untaken.sum())
        if untaken.any() and not self._first_untaken:
            first = int(untaken.argmax())
            written = ", ".join(f"{name} {value}" for name, value in parsed(attributes[first]).items())
            self._first_untaken = printable(f"{block.sources[start + first]} ({written[:200]})")

    def _log_notes(self, dead: Iterable[int]) -> Iterator[str]:
        for key, place in self._table.places.items():
            if key in (HOUR, WEEKDAY) and key not in self._seen:
                yield f"No request has a time, so no row that reads the {key} matches."
            elif key not in self._seen:
                name = self._table.attributes[place]
                hint = suggestion(name, self._keys).replace("Did you mean", "Is it") or " Add it, or mend its name."
                yield f"The channels read the attribute {shown(name)}, which no request in the log has.{hint}"
        if self._untaken:
            share = f"{self._untaken:,} of {count_of(self._requests, 'request')}"
            yield f"No channel takes {share}. The first is {self._first_untaken}."
        unmatched = ~self._matched
        unmatched[list(dead)] = False
        if len(rows := np.flatnonzero(unmatched)):
            # A channel that is never offered matters more than one row of a long rate card.
            channel = self._table.rows.channel
            rows = rows[np.argsort(np.isin(channel[rows], channel[self._matched]), kind="stable")]
            more = f", and {len(rows) - MOST_NAMED:,} more" * (len(rows) > MOST_NAMED)
            named = ", ".join(map(self._table.row_name, rows[:MOST_NAMED].tolist()))
            yield f"No request in the log is offered {named}{more}. If some should be, check the spelling and the case."

    def _unoffered(self) -> Iterator[str]:
        """Without a log, only the table can show that nothing counts toward a floor."""
        rows, pool = self._table.rows, self._contracts.pool
        used = set(np.delete(rows.resource, rows.first_sum[:-1]).tolist())
        unused = [
            name for column, (name, each) in enumerate(pool.resources.items()) if each.floor and column not in used
        ]
        if unused and len(rows.number):
            others = f" or {count_of(len(unused) - 1, 'other floor')}" * (len(unused) > 1)
            yield f"No row of the channels counts toward the floor of {shown(unused[0])}{others}."

    def _dead_row(self, row: int, earlier: list[int]) -> str:
        if not earlier:
            return f"The channels' {self._table.row_name(row)} can never match: no value meets one of its conditions."
        numbers = ", ".join(map(str, self._table.rows.number[earlier[:MOST_NAMED]]))
        return (
            f"The channels' {self._table.row_name(row)} can never match: the channel's first matching row counts, and "
            f"{'rows' if earlier[1:] else 'row'} {numbers} above {'take' if earlier[1:] else 'takes'} all its requests."
        )
