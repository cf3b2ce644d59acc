"""The steps that the sequencer sends to the decider, which carries them out in order."""

import msgspec
import numpy as np

from allocator.forecast.traffic import TrafficForecast
from allocator.kernels.compilation import Floats, Indices, Longs
from allocator.requests.blocks import Requests
from allocator.requests.record import Adjust, Amend, Extend
from allocator.requests.texts import Texts

NO_ACTUAL, NOT_OFFERED = -1, -2


class SequencedBlock(msgspec.Struct, frozen=True, tag="Batch"):  # Stored state holds every step's tag.
    """Requests to decide, numbered from `seq`. Each option's uses name the pool's columns, in ascending order."""

    seq: int
    requests: Requests
    left: Floats  # `left` and `clock` are the ledger's values at each request.
    clock: Floats
    passed_over: int  # This many options were dropped because they name an undeclared resource.
    period: str | None = None
    closed: bool = False  # The requests lie outside the pool's dates, and so in no horizon.
    # Each request has a hash of its value of each attribute that a limit's `per` names, or 0 if it has none.
    values: Longs = msgspec.field(default_factory=lambda: np.empty(0, np.int64))
    # Each request has the option that it really took, NO_ACTUAL or NOT_OFFERED. This is empty if none names one.
    actual: Indices = msgspec.field(default_factory=lambda: np.empty(0, np.int32))
    not_offered: Texts | None = None  # These are the `actual`s of the requests that have NOT_OFFERED, if any do.


class Open(msgspec.Struct, frozen=True, tag=True):
    """A horizon in time begins. It is either the pool's only horizon or one of its periods."""

    period: str | None
    opens: float
    closes: float


class Close(msgspec.Struct, frozen=True, tag=True):
    """The clock has reached the horizon's end."""


class NewWindow(msgspec.Struct, frozen=True, tag="NewDay"):
    """The clock has moved from `previous` to `time`, past local midnight or the end of a limit's window.

    It also comes before an amendment of a pool with limits. A step stored in format 1 has neither time.
    """

    time: int | None = None
    previous: int | None = None
    resumed: bool = False  # The pool had ended and is about to be extended, so the windows in between owe nothing.


class Forecast(msgspec.Struct, frozen=True, tag=True):
    """A new forecast takes effect. Its fields replace the ledger's fields of the same names.

    `ending` lists the resources that end before the horizon does, and `requests_after_end` has a count for each.
    """

    forecast_error: float = msgspec.field(name="doubt")  # Stored state keeps the first names of two fields.
    ending: Indices
    requests_after_end: Floats = msgspec.field(name="after")
    traffic: TrafficForecast | None = None  # The planner needs the whole curve. A step stored in format 1 has none.


class Review(msgspec.Struct, frozen=True, tag=True):
    """The pace of every resource is measured. Reviews come at fixed positions of the log."""


class EndStage(msgspec.Struct, frozen=True, tag=True):
    """A stage ends, and its sample goes to the estimator."""

    stage: int


class Adopt(msgspec.Struct, frozen=True, tag=True):
    """An estimate takes effect. The decider must wait here if that estimate is late."""

    stage: int  # This is the sample's number. The policy knows the stage as `stage - discarded`.
    discarded: int = 0
    undone: bool = False  # The stage itself is about to be undone, so its estimate is only awaited and dropped.


class Mark(msgspec.Struct, frozen=True, tag=True):
    """The state is saved under this number, because the next record's time may be a stray."""

    number: int
    doubt: str | None = None  # This is the warning to give if the log ends while the mark is open.


class Rewind(msgspec.Struct, frozen=True, tag=True):
    """The pool goes back to a mark, and forgets it. The requests since then were strays; the control events stand."""

    number: int
    due: list[int]  # The estimates of these samples had yet to take effect at the mark.


class Forget(msgspec.Struct, frozen=True, tag=True):
    """A mark is no longer needed."""

    number: int


class Cancellation(msgspec.Struct, frozen=True, tag=True):
    """The request with this number is cancelled."""

    seq: int


class Stop(msgspec.Struct, frozen=True, tag=True):
    """The pool stops, because its policy raised this when it was asked for a stage."""

    cause: str


class Notice(msgspec.Struct, frozen=True, tag=True):
    """A warning is added to the pool's status."""

    warning: str


Step = (
    SequencedBlock
    | (Open | Close | NewWindow | Forecast | Review | EndStage | Adopt)
    | (Mark | Rewind | Forget | Stop | Notice | Amend | Adjust | Cancellation | Extend)
)
