"""Find the likely mistakes in a table of channels: by itself, and beside the requests of a log."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.channel_cells import HOUR, WEEKDAY
from allocator.contracts.channels import IF, cells_of
from allocator.contracts.pool import Pool
from allocator.contracts.values import ContractError
from allocator.errors import printable, shown, suggestion
from allocator.formats.wording import count_of
from allocator.matching.attributes import OTHER_TEXT, parsed
from allocator.matching.dead_rows import dead_rows
from allocator.matching.matcher import Matcher
from allocator.parsing.csv_rows import folded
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
        self._unseen_texts = _named_texts(self._table)
        self._likely_actual: str | None = None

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

    def causes(self) -> list[str]:
        """Return the likely mistakes in the table, or between it and the log."""
        dead = self._dead
        notes = [self._dead_row(row, earlier) for row, earlier in islice(dead.items(), MOST_NAMED)]
        if len(dead) > MOST_NAMED:
            notes.append(f"{count_of(len(dead) - MOST_NAMED, 'more row')} of the channels can never match.")
        notes += islice(self._idle_channels(), 1)
        return notes + list(self._log_causes() if self._requests else self._unoffered())

    def untaken(self) -> list[str]:
        share = f"{self._untaken:,} of {count_of(self._requests, 'request')}"
        return [f"No channel takes {share}. The first is {self._first_untaken}."] if self._untaken else []

    def notes(self) -> list[str]:
        """Return what else the log shows."""
        return list(self._log_notes()) if self._requests else []

    @cached_property
    def _dead(self) -> dict[int, list[int]]:
        return dict(dead_rows(self._table))

    def _add_requests(self, block: Block, start: int, stop: int) -> None:
        requests = block.requests.between(start, stop)
        matches, faults = self._offers.match(requests)
        if matches is None:
            return
        attributes = attribute_objects(requests)
        values = self._table.values(attributes, self._offers.hours_of(requests))
        present = np.sum(~np.isnan(values), axis=0)
        for place, texts in self._unseen_texts.items():
            for code in np.unique(values[values[:, place] > OTHER_TEXT, place]).tolist():
                texts.pop(code, None)
        if not self._requests and requests.actual is None:
            first = parsed(attributes[0]).items()
            names = (name for name, value in first if isinstance(value, str) and value in self._table.channels)
            self._likely_actual = next((name for name in names if folded(name) not in self._table.places), None)
        self._seen.update(name for name, place in self._table.places.items() if present[place])
        self._keys |= dict.fromkeys(parsed(attributes[0]) if len(self._keys) < 1000 else ())
        own, matched = self._table.rows, np.unique(matches.channel.astype(np.int64) << 32 | matches.row)
        self._matched |= np.isin(own.channel.astype(np.int64) << 32 | own.number, matched)
        untaken = (np.diff(matches.options.first_option + requests.options.first_option) == 0) & (
            attributes.stop > attributes.start
        )
        untaken[list(faults)] = False
        self._requests, self._untaken = self._requests + len(requests), self._untaken + int(untaken.sum())
        if untaken.any() and not self._first_untaken:
            row = int(untaken.argmax())
            written = ", ".join(f"{name} {value}" for name, value in parsed(attributes[row]).items())
            self._first_untaken = printable(f"{block.sources[start + row]} ({written[:200]})")

    def _log_causes(self) -> Iterator[str]:
        for key, place in self._table.places.items():
            if key in (HOUR, WEEKDAY) and key not in self._seen:
                yield f"No request has a time, so no row that reads the {key} matches."
            elif key not in self._seen:
                name = self._table.attributes[place]
                hint = suggestion(name, self._keys).replace("Did you mean", "Is it") or " Add it, or mend its name."
                yield f"The channels read the attribute {shown(name)}, which no request in the log has.{hint}"
            elif key != WEEKDAY and (texts := list(self._unseen_texts.get(place, {}).values())):
                yield _unseen_note(self._table.attributes[place], texts)

    def _log_notes(self) -> Iterator[str]:
        if self._likely_actual:
            name = shown(self._likely_actual)
            yield f'If {name} is the channel that each request really took, rename it to "actual" to see the gain.'
        # If an attribute is lacking, or has none of the texts that the table names, idle rows follow from that.
        if len(self._seen) < len(self._table.places) or any(
            texts and texts == self._unseen_texts[place] for place, texts in _named_texts(self._table).items()
        ):
            return
        unmatched = ~self._matched
        unmatched[list(self._dead)] = False
        if len(rows := np.flatnonzero(unmatched)):
            # A channel that is never offered matters more than one row of a long rate card.
            channel = self._table.rows.channel
            rows = rows[np.argsort(np.isin(channel[rows], channel[self._matched]), kind="stable")]
            more = f", and {len(rows) - MOST_NAMED:,} more" * (len(rows) > MOST_NAMED)
            named = ", ".join(map(self._table.row_name, rows[:MOST_NAMED].tolist()))
            yield f"No request in the log is offered {named}{more}."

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

    def _idle_channels(self) -> Iterator[str]:
        """A line item that has targeting and no contract earns nothing and uses nothing."""
        for name, rows in self._table.channels.items():
            cells = (cell for row in rows for kind, _, cell in cells_of(row) if kind != IF)
            if rows and name not in self._contracts.pool.resources and all(cell == "0" for cell in cells):
                hint = suggestion(name, self._contracts.pool.resources) or " If it has a contract, declare it."
                yield f"The channel {shown(name)} earns nothing, and there is no resource of its name.{hint}"

    def _dead_row(self, row: int, earlier: list[int]) -> str:
        if not earlier:
            return f"The channels' {self._table.row_name(row)} can never match: no value meets one of its conditions."
        numbers = ", ".join(map(str, self._table.rows.number[earlier[:MOST_NAMED]]))
        return (
            f"The channels' {self._table.row_name(row)} can never match: the channel's first matching row counts, and "
            f"{'rows' if earlier[1:] else 'row'} {numbers} above {'take' if earlier[1:] else 'takes'} all its requests."
        )


def _named_texts(table: Matcher) -> dict[int, dict[float, str]]:
    """Return the texts that cells name, by the attribute's place and then by their code."""
    texts: dict[int, dict[float, str]] = {}
    for place, each in table.conditions:
        texts.setdefault(place, {}).update((table.codes[text], text) for text in each.choices if isinstance(text, str))
    return texts


def _unseen_note(attribute: str, texts: list[str]) -> str:
    remedy = "If that is a mistake, spell each as the log does, in its case too."
    if span := next(filter(None, (re.fullmatch(r"([\d.]+) ?(?:[-–]|to) ?([\d.]+)", text) for text in texts)), None):
        remedy = f"For a range of numbers, write >={span[1]} <={span[2]}."
    elif any("," in text for text in texts):
        remedy = "Join several values by |."
    named = ", ".join(map(shown, texts[:MOST_NAMED])) + f" and {len(texts) - MOST_NAMED:,} more" * (
        len(texts) > MOST_NAMED
    )
    return f"The channels name {named} for {shown(attribute)}, which no request in the log has. {remedy}"
