"""Count each value's use under the limits with `per`, such as each user's views of a line item today.

The counts are in one hash table, which is not stored. What is stored is the list of amounts that were added, by the
time at which their window ends. So saving costs what has been added since, and a window is forgotten at once.
"""

import math

import numpy as np

from allocator.kernels.compilation import Floats, inlined, kernel, wide
from allocator.kernels.structured_arrays import StructuredArray, zeros_of
from allocator.policies.further_view import FrequencyCap, FurtherOverall, FurtherView, Increment, Slot
from allocator.requests.texts import Texts
from allocator.sequencing.deduplication import hash_ids, scramble
from allocator.state.packing import Parts, nested, pack, require, unpack, within
from allocator.state.paged_log import PagedLog

MOST_FILLED = 0.75  # A fuller table takes less memory, and more probes.
# To learn how much of the supply lies beyond a cap, offers are counted for one key in so many, or at first for all.
SAMPLED, ALL_SAMPLED_UNTIL = 16, 20_000
MERGED_FROM = 8_000_000  # A window's list is merged by key each time that it has doubled, and grown by this much.
_OFFERS = 0x5851F42D4C957F2C  # This turns the key of a use into that of its offers.


@inlined
def key_of(further: FurtherView, cap: FrequencyCap) -> int:
    """Return the key of the current request's value under this cap, or 0 if it has no value."""
    value = further.values[further.overall[0].first_value + cap.attribute]
    return wide(scramble(np.uint64(value ^ cap.salt))) | 1 if value and cap.salt else 0


@inlined
def used_by(further: FurtherView, key: int) -> float:
    return _slot(further.slots, key).used


@inlined
def add(further: FurtherView, key: int, amount: float, expires: float, request: int) -> None:
    overall = further.overall[0]
    overall.filled += _add(further.slots, key, amount)
    entry = further.increments[overall.increments]
    entry.key, entry.used, entry.expires, entry.request = key, amount, expires, request
    overall.increments += 1


@inlined
def sample_offer(further: FurtherView, cap: FrequencyCap, amount: float) -> None:
    """Note whether an offer would be beyond the cap if all of its value's offers were taken."""
    key = key_of(further, cap)
    if not key:
        cap.offers += 1 / SAMPLED if further.overall[0].age > ALL_SAMPLED_UNTIL else 1.0
    elif (key >> 1) % SAMPLED == 0 or further.overall[0].age <= ALL_SAMPLED_UNTIL:
        beyond = used_by(further, key ^ _OFFERS) + amount > cap.cap
        cap.offers, cap.beyond = cap.offers + 1, cap.beyond + beyond
        if not beyond:
            add(further, key ^ _OFFERS, amount, cap.expires, -1)


@inlined
def _slot(slots: StructuredArray[Slot], key: int) -> Slot:
    """Return the key's slot, or the empty one where it belongs."""
    place = (key >> 8) & (len(slots) - 1)
    while slots[place].key and slots[place].key != key:
        place = (place + 1) & (len(slots) - 1)
    return slots[place]


@inlined
def _add(slots: StructuredArray[Slot], key: int, amount: float) -> bool:
    slot = _slot(slots, key)
    is_new = not slot.key
    slot.key, slot.used = key, slot.used + amount
    return is_new


@kernel
def _add_all(slots: StructuredArray[Slot], entries: StructuredArray[Slot]) -> int:
    added = 0
    for entry in entries:
        added += _add(slots, entry.key, entry.used)
    return added


def set_windows(caps: StructuredArray[FrequencyCap], attributes: list[str], starts: Floats, ends: Floats) -> None:
    """Give each cap the salt and the expiry of its current window. Stored keys depend on the salt."""
    names = hash_ids(Texts.of([name.encode() for name in attributes]))
    parts = np.rec.fromarrays([names[caps["attribute"]], caps["owner"], caps["born"], starts, ends])
    edges = np.arange(len(caps) + 1, dtype=np.int32) * parts.itemsize
    salts = hash_ids(Texts(parts.tobytes(), edges[:-1], edges[1:])).view(np.int64) | 1
    # Caps with one salt share their counts, so only the lowest of them is kept, and counts.
    order = np.lexsort((caps["cap"], salts))
    salts[order[1:][np.diff(salts[order]) == 0]] = 0
    caps["salt"], caps["expires"] = salts, ends


class FrequencyCounts:
    """`slots` and `increments` are the decision loop's. `reserve` and `expire` may replace them."""

    def __init__(self, overall: StructuredArray[FurtherOverall]) -> None:
        self._overall = overall
        self.slots, self.increments = zeros_of(Slot, 1), zeros_of(Increment, 0)
        self._logs: dict[float, PagedLog[Slot]] = {}
        self._merged: dict[float, int] = {}  # Each list had this length when it was last merged.

    @property
    def room(self) -> int:
        """Return how many more amounts the loop may add."""
        overall = self._overall[0]
        return int(min(MOST_FILLED * len(self.slots) - overall.filled, len(self.increments) - overall.increments))

    def reserve(self, count: int) -> None:
        """Make room for so many amounts. Everything counted so far must have been stored."""
        if len(self.increments) < count:
            self.increments = zeros_of(Increment, 2 * count)
        if self._overall[0].filled + count > MOST_FILLED * len(self.slots):
            self._rebuild(count)

    def store(self) -> StructuredArray[Increment]:
        """Move what the loop has counted to the lists, and return it."""
        increments = self.increments[: self._overall[0].increments].copy()
        self._overall[0].increments = 0
        self._append(increments)
        return increments

    def add(self, increments: StructuredArray[Increment], now: float) -> None:
        """Add amounts outside the loop, as for a cancellation, unless their windows have ended."""
        if len(increments := increments[increments["expires"] > now]):
            self.reserve(len(increments))
            self._overall[0].filled += _add_all(self.slots, _as_slots(increments))
            self._append(increments)

    def expire(self, now: float) -> None:
        """Forget the windows that have ended. Their keys never come again, so a few may stay in the table."""
        if ended := [expires for expires in self._logs if expires <= now]:
            forgotten = sum(len(self._logs.pop(expires)) for expires in ended)
            self._merged = {expires: length for expires, length in self._merged.items() if expires > now}
            if forgotten >= sum(map(len, self._logs.values())):
                self._rebuild(0)

    def merge(self) -> None:
        """Add up each key's amounts in the long lists, which many small uses of one value would fill."""
        for expires, log in self._logs.items():
            if len(log) > 2 * self._merged.get(expires, 0) + MERGED_FROM:
                entries = log.between(0, len(log))
                keys, place = np.unique(entries["key"], return_inverse=True)
                merged, self._logs[expires] = zeros_of(Slot, len(keys)), PagedLog(Slot)
                merged["key"], merged["used"] = keys, np.bincount(place, entries["used"])
                self._logs[expires].append(merged)
                self._merged[expires] = len(merged)

    def state(self) -> Parts:
        parts = {"windows": pack([(expires, self._merged.get(expires, 0)) for expires in sorted(self._logs)])}
        for expires, log in self._logs.items():
            parts |= nested(f"{expires:.0f}", log.state())
        return parts

    def load(self, parts: Parts) -> None:
        for expires, merged in unpack(parts["windows"], list[tuple[float, int]]):
            log, self._merged[expires] = self._logs.setdefault(expires, PagedLog(Slot)), merged
            log.load(within(f"{expires:.0f}", parts))
            require(log.first == 0 and not math.isnan(expires), "frequency caps")
            for entries in map(log.page, log.pages()):
                require(entries["key"].all() and np.isfinite(entries["used"]).all(), "frequency caps")
        self._overall[0].filled = sum(map(len, self._logs.values()))
        self._rebuild(0)
        if 8 * self._overall[0].filled < len(self.slots):  # The lists have shown how few keys they repeat.
            self._rebuild(0)

    def _append(self, increments: StructuredArray[Increment]) -> None:
        for expires in np.unique(increments["expires"]).tolist():
            log = self._logs.setdefault(expires, PagedLog(Slot))
            log.append(_as_slots(increments[increments["expires"] == expires]))

    def _rebuild(self, more: int) -> None:
        """Make a table that fits the lists and `more`, with room to spare. The old one is let go first."""
        overall = self._overall[0]
        keys = min(int(overall.filled), sum(map(len, self._logs.values())))
        self.slots = zeros_of(Slot, 0)
        self.slots, overall.filled = zeros_of(Slot, 1 << int(1.1 * (keys + more) / MOST_FILLED).bit_length()), 0
        for log in self._logs.values():
            overall.filled += sum(_add_all(self.slots, log.page(first)) for first in log.pages())


def _as_slots(increments: StructuredArray[Increment]) -> StructuredArray[Slot]:
    slots = zeros_of(Slot, len(increments))
    slots["key"], slots["used"] = increments["key"], increments["used"]
    return slots
