"""CSV text as rows of cells.

Arrow's reader would do for clean files, but it cannot tell a row's line and bytes, which a dead letter needs,
and one stray quote makes it take the rest of the file for a cell.
"""

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Bytes, Indices, Longs, kernel
from allocator.requests.record import MAX_RECORD_BYTES
from allocator.requests.texts import Texts

QUOTE, SPACE, TAB, LINE_FEED, RETURN = b'" \t\n\r'
START, STOP, LINE, FIRST_CELL, CELLS, FILLED, STRAY_QUOTE = range(7)
_UNCLOSED, _UNFINISHED = -1, -2


class Rows(NamedTuple):
    """The rows that are not blank. FILLED counts the cells up to the last one that is not empty."""

    facts: Indices  # for each row: START, STOP and so on
    text: bytes  # all cells end to end, without their quotes and the space around them
    bounds: Indices
    end: int  # the bytes that were read
    lines: int  # and the line breaks in them

    def column(self, place: int, rows: Longs | slice = slice(None)) -> Texts:
        """Empty where a row is too short."""
        first, cells = self.facts[rows, FIRST_CELL], self.facts[rows, CELLS]
        start, stop = first + np.minimum(cells, place), first + np.minimum(cells, place + 1)
        return Texts(self.text, self.bounds.take(start), self.bounds.take(stop))


def split_rows(data: bytes | memoryview, delimiter: str, most: int, *, final: bool) -> Rows:
    """Up to `most` rows. Unless the data is `final`, a last row that may go on is left unread."""
    facts = np.empty((min(most, len(data) // 2 + 1), STRAY_QUOTE + 1), np.int32)
    text, bounds = np.empty(len(data), np.uint8), np.empty(len(data) + 3, np.int32)
    rows, cells, end, lines = _split(np.frombuffer(data, np.uint8), ord(delimiter), final, facts, text, bounds)
    return Rows(np.asfortranarray(facts[:rows]), text[: bounds[cells]].tobytes(), bounds[: cells + 1], end, lines)


@kernel
def _split(
    data: Bytes, delimiter: int, final: bool, facts: Indices, text: Bytes, bounds: Indices
) -> tuple[int, int, int, int]:
    size = len(data)
    rows = cells = at = line = bounds[0] = 0
    while at < size and rows < len(facts):
        start, first_cell, first_line, filled, stray = at, cells, line, 0, False
        while True:
            begun = written = np.int64(bounds[cells])
            while at < size and data[at] == SPACE:
                at += 1
            if at < size and data[at] == QUOTE:
                close = _closing_quote(data, at, delimiter, final)
                if close == _UNFINISHED:
                    return rows, first_cell, start, first_line
                stray |= close == _UNCLOSED
                at += 1
                while at < close:
                    text[written] = byte = data[at]
                    written += written > begun or byte != SPACE
                    line += byte == LINE_FEED
                    at += 1 + (byte == QUOTE)
                at += at == close
            while at < size:
                byte = data[np.uint64(at)]
                if byte == delimiter or byte == LINE_FEED:  # noqa: SIM109
                    break
                text[np.uint64(written)] = byte
                written, at = written + 1, at + 1
            while written > begun and text[written - 1] <= SPACE and text[written - 1] in (SPACE, TAB, RETURN):
                written -= 1
            cells += 1
            bounds[cells] = written
            if written > begun:
                filled = cells - first_cell
            if at == size or data[at] == LINE_FEED:
                break
            at += 1
        if at == size and not final:
            return rows, first_cell, start, first_line
        if filled:
            row = facts[rows]
            row[START], row[STOP], row[LINE] = start, at - (data[at - 1] == RETURN), first_line
            row[FIRST_CELL], row[CELLS], row[FILLED], row[STRAY_QUOTE] = first_cell, cells - first_cell, filled, stray
            rows += 1
        else:
            cells = first_cell
        at, line = at + 1, line + 1
    return rows, cells, min(at, size), line


@kernel
def _closing_quote(data: Bytes, opening: int, delimiter: int, final: bool) -> int:
    """The next quote that is not doubled, provided that it ends a cell."""
    size, at = len(data), opening + 1
    while at < size and at - opening <= MAX_RECORD_BYTES:
        if data[at] != QUOTE:
            at += 1
        elif at + 1 < size and data[at + 1] == QUOTE:
            at += 2
        else:
            after = at + 1
            while after < size and data[after] in (SPACE, RETURN):
                after += 1
            if after == size:
                return at if final else _UNFINISHED
            return at if data[after] == delimiter or data[after] == LINE_FEED else _UNCLOSED
    return _UNCLOSED if final or at < size else _UNFINISHED
