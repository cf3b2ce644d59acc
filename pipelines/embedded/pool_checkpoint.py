"""Take from a pool what a checkpoint stores: its state, its status, and the periods that it has closed."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from allocator.decision.decider import Decider
from allocator.decision.pool_status import HorizonStatus, Status, closed_status, pool_status
from allocator.engine import Engine
from allocator.state.pool_snapshot import PoolState

ClosedPeriods = Iterable[tuple[int, HorizonStatus]]  # Each has its number in the pool's life, counted from 0.


class PoolCheckpoint(NamedTuple):
    """`closed` has the periods that left the state since the last checkpoint. They are described as they are read."""

    state: PoolState
    status: Status
    closed: ClosedPeriods


def move_periods_out(decider: Decider) -> list[ClosedPeriods]:
    """Take the closed periods out of a pool's state, unless a stray time may yet prove to have closed them."""
    past = decider.ledger.past
    if not past or decider.provisional:
        return []
    return [((number, closed_status(decider, closed)) for number, closed in past.move_out())]


def pool_checkpoint(engine: Engine, moved: Iterable[ClosedPeriods] = ()) -> PoolCheckpoint:
    """Return a pool's part of a checkpoint. `moved` has what `move_periods_out` gave since the last one."""
    decider, past = engine.decider, engine.decider.ledger.past
    closed: Iterator[tuple[int, HorizonStatus]] = chain(*moved, *move_periods_out(decider))
    status = pool_status(decider)
    if past.closed:
        status["earlier_periods"] = past.closed - past.forgotten - len(status["periods"][:-1])
    return PoolCheckpoint(PoolState(decider.pool, engine.sequencer.state(), decider.state()), status, closed)
