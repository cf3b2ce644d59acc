"""What the sequencer tells the decider to do, in order."""

import msgspec

from allocator.kernels.compilation import Floats, Indices
from allocator.requests.blocks import Requests
from allocator.requests.record import Adjust, Amend


class SequencedBlock(msgspec.Struct, frozen=True, tag="Batch"):  # Stored state holds every step's tag.
    """Requests numbered from `seq`, whose `options.resource` holds the pool's columns in rising order."""

    seq: int
    requests: Requests
    left: Floats  # for each request, the ledger's `left` and `clock`
    clock: Floats
    passed_over: int  # options that were left out because they name an undeclared resource
    period: str | None = None
    closed: bool = False  # the requests lie outside the pool's dates, and so in no horizon


class Open(msgspec.Struct, frozen=True, tag=True):
    """A horizon in time begins: the pool's only one, or a period."""

    period: str | None
    opens: float
    closes: float


class Close(msgspec.Struct, frozen=True, tag=True):
    """The clock has reached the horizon's end."""


class NewDay(msgspec.Struct, frozen=True, tag=True):
    """The clock has passed local midnight."""


class Forecast(msgspec.Struct, frozen=True, tag=True):
    """The ledger's `doubt` and `after_today`, and `after` for the resources that end before the horizon does."""

    forecast_error: float = msgspec.field(name="doubt")  # Stored state keeps the first names of two fields.
    after_today: float
    ending: Indices
    requests_after_end: Floats = msgspec.field(name="after")


class Review(msgspec.Struct, frozen=True, tag=True):
    """One of the fixed positions at which the pace of every resource is measured."""


class EndStage(msgspec.Struct, frozen=True, tag=True):
    stage: int


class Adopt(msgspec.Struct, frozen=True, tag=True):
    """The position at which a stage's estimate takes effect."""

    stage: int


class Notice(msgspec.Struct, frozen=True, tag=True):
    warning: str


Step = SequencedBlock | Open | Close | NewDay | Forecast | Review | EndStage | Adopt | Notice | Amend | Adjust
