"""Find the request that a `cancel` event names among a pool's latest, and remember which have been cancelled."""

from allocator.errors import shown
from allocator.kernels.structured_arrays import zeros_of
from allocator.requests.dead_letters import BadRecord
from allocator.requests.texts import Texts
from allocator.sequencing.deduplication import PAGE, Deduplicator
from allocator.state import paged_log
from allocator.state.packing import Parts, nested, require, within
from allocator.state.paged_log import PagedLog


class _Cancelled:
    seq: int


class CancellableRequests:
    """The ids of the latest `count` requests. A request's number among them is its `seq`."""

    def __init__(self, count: int | None) -> None:
        self._count = count or 0
        self._ids = Deduplicator(-(-self._count // PAGE) * PAGE)
        self._log = PagedLog(_Cancelled)
        self._is_cancelled: set[int] = set()  # This holds what the log does.

    def add(self, ids: Texts) -> None:
        if self._count:
            self._ids.admit(ids, again=True)

    def seq_of(self, request: str, recent: Deduplicator) -> int:
        """Return the `seq` of a request that can be cancelled, or raise BadRecord. `recent` reaches further back."""
        wanted = Texts.of([request.encode()])
        if not self._count:
            problem = "this pool takes no cancellations; set its `cancellable`, or send an `adjust`"
        elif (seq := self._ids.number_of(wanted)) in self._is_cancelled:
            problem = f"the request {shown(request)} has been cancelled already; cancel it only once"
        elif seq is not None and seq >= len(self._ids) - self._count:
            return seq
        elif seq is not None or (len(self._ids) > self._count and recent.holds(wanted)):
            problem = (
                f"the request {shown(request)} is too old, as `cancellable` reaches back {self._count:,} requests; "
                "take it back with an `adjust`"
            )
        else:
            problem = f"the id {shown(request)} is unknown, as no recent request has it; check the id and the pool"
        raise BadRecord("bad_field", f"cancel: {problem}")

    def cancel(self, seq: int) -> None:
        entry, log = zeros_of(_Cancelled, 1), self._log
        entry["seq"] = seq
        log.append(entry)
        self._is_cancelled.add(seq)
        # While a request is within reach, at most twice `count` others can be cancelled.
        if len(log) - 2 * self._count >= log.first + paged_log.PAGE:
            self._is_cancelled.difference_update(log.page(log.first)["seq"].tolist())
            log.drop_before(log.first + paged_log.PAGE)

    def state(self) -> Parts:
        return nested("ids", self._ids.state()) | nested("cancelled", self._log.state()) if self._count else {}

    def load(self, parts: Parts, seq: int) -> None:
        if self._count:
            self._ids.load(within("ids", parts))
            self._log.load(within("cancelled", parts))
            self._is_cancelled = set(self._log.between(self._log.first, len(self._log))["seq"].tolist())
            require(len(self._ids) == seq, "cancellable requests")
