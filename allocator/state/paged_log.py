"""Keep a growing list of fixed-size entries in pages, so that saving it again costs only what was appended."""

from typing import Generic, cast

import numpy as np

from allocator.kernels.structured_arrays import Element, StructuredArray, dtype_of
from allocator.state.packing import Parts, require

PAGE = 8192  # A page has this many entries. Only the last page ever changes.


class PagedLog(Generic[Element]):
    """Entries are numbered from 0 for good. `len` counts all ever appended, and `first` is the oldest kept."""

    def __init__(self, element: type[Element]) -> None:
        self._dtype = dtype_of(cast(type, element))
        self._full: dict[int, bytes] = {}
        self._last, self._last_number = bytearray(), 0

    def __len__(self) -> int:
        return self._last_number * PAGE + len(self._last) // self._dtype.itemsize

    @property
    def first(self) -> int:
        return (self._last_number - len(self._full)) * PAGE

    def append(self, entries: StructuredArray[Element]) -> None:
        self._last += entries.tobytes()
        size = PAGE * self._dtype.itemsize
        while len(self._last) >= size:
            self._full[self._last_number], self._last_number = bytes(self._last[:size]), self._last_number + 1
            del self._last[:size]

    def between(self, start: int, stop: int) -> StructuredArray[Element]:
        """Return a copy of the entries start:stop, which must still be kept."""
        size, found = self._dtype.itemsize, bytearray()
        for number in range(start // PAGE, -(-stop // PAGE)):
            page = self._last if number == self._last_number else self._full[number]
            found += page[max(start - number * PAGE, 0) * size : (stop - number * PAGE) * size]
        return cast(StructuredArray[Element], np.frombuffer(found, self._dtype))

    def pages(self) -> range:
        """Return the number of each kept page's first entry."""
        return range(self.first, len(self), PAGE)

    def page(self, first: int) -> StructuredArray[Element]:
        return self.between(first, min(first + PAGE, len(self)))

    def drop_before(self, number: int) -> None:
        """Drop the full pages that hold no entry from this one on."""
        for page in range(self.first // PAGE, min(number // PAGE, self._last_number)):
            del self._full[page]

    def state(self) -> Parts:
        return {str(number): page for number, page in self._full.items()} | {str(self._last_number): bytes(self._last)}

    def load(self, parts: Parts) -> None:
        pages = dict(sorted((int(number), page) for number, page in parts.items()))
        self._last_number = max(pages)
        self._last, self._full, size = bytearray(pages.pop(self._last_number)), pages, self._dtype.itemsize
        in_a_row = list(pages) == list(range(self._last_number - len(pages), self._last_number))
        require(in_a_row and 0 <= self.first <= len(self) < 2**53, "pages")
        require(all(len(page) == PAGE * size for page in pages.values()), "pages")
        require(len(self._last) < PAGE * size and len(self._last) % size == 0, "pages")
