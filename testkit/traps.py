"""Make a stream's process kill itself at a chosen kind of moment. The stream's own code knows nothing of this."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from allocator import engine
from pipelines.embedded import stream_loop
from pipelines.embedded.checkpoint_schedule import CheckpointSchedule
from pipelines.embedded.recovery import Recovery
from pipelines.embedded.round_processor import RoundProcessor
from pipelines.embedded.state_folder import StateFolder
from pipelines.kafka.reader import Reader
from pipelines.kafka.transactions import TransactionalWriter

MOMENTS = ("any time", "a write", "a commit", "a checkpoint", "a recovery")
ESTIMATE = "an estimate"
KILLED = "Killed during "
PAUSED = "Paused in a transaction"
_ROUND_BYTES = 1 << 20  # Small rounds leave many transactions to interrupt, even in a short log.
_ANY_TIME_SECONDS = 0.1  # This spans several rounds.
_CALL_SECONDS = 0.012  # A send or a commit takes about this long.


@dataclass(frozen=True)
class Trap:
    """Spring at the first such `moment` once `requests` are decided; `chance`, from 0 to 1, picks the exact place.

    With `estimates`, a stage's LP springs it sooner. With `pause`, the process first stops in a transaction.
    """

    moment: str
    requests: int
    chance: float
    estimates: bool = False
    pause: bool = False

    def __call__(self) -> None:
        stream_loop.ROUND_BYTES = _ROUND_BYTES
        armed, recovered = threading.Event(), threading.Event()
        resumed = pause_in_a_transaction() if self.pause else None

        def deciding(processor: RoundProcessor, chunks: list[Any], _: object) -> None:
            decided = processor.totals.total_requests + sum(len(each.offsets) for each in chunks)
            decided += sum(processor.engine.waiting.values())
            if recovered.is_set() and decided >= self.requests:
                if self.moment == "any time" and not armed.is_set():
                    threading.Timer(_ANY_TIME_SECONDS * self.chance, _die, [self.moment]).start()
                armed.set()

        def in_moment(moment: str) -> None:
            if armed.is_set() and moment == self.moment:
                _die(moment)

        def soon_in_moment(moment: str) -> None:
            # The timer fires while the client's requests are under way. If the call ends first, its end is the moment.
            if armed.is_set() and moment == self.moment and (resumed is None or resumed.is_set()):
                threading.Timer(_CALL_SECONDS * self.chance, _die, [moment]).start()

        _before(RoundProcessor, "process", deciding)
        _before(TransactionalWriter, "send", lambda *_: soon_in_moment("a write"))
        _after(TransactionalWriter, "send", lambda *_: in_moment("a write"))
        _before(TransactionalWriter, "commit", lambda *_: soon_in_moment("a commit"))
        _after(TransactionalWriter, "commit", lambda *_: in_moment("a commit"))
        _after(Recovery, "after_fencing", lambda *_: recovered.set())
        _on_a_quiet_topic(lambda: _die("a quiet spell"))
        if self.moment == "a checkpoint":
            CheckpointSchedule.due = lambda *_: armed.is_set()  # type: ignore[method-assign]
            if self.chance < 0.5:
                _before(os, "replace", lambda *_: in_moment(self.moment))
            else:
                _before(StateFolder, "keep_rounds", lambda *_: in_moment(self.moment))
        if self.moment == "a recovery":
            _after(Recovery, "after_fencing", lambda *_: _die(self.moment))
            if self.chance < 0.5:
                _after(RoundProcessor, "process", lambda *_: _die(self.moment))
        if self.estimates:
            _after(engine, "estimate_stage", lambda *_: _die(ESTIMATE) if recovered.is_set() else None)


def _on_a_quiet_topic(action: Callable[[], None]) -> None:
    poll = Reader.poll

    def watched(reader: Reader, *arguments: Any) -> Any:
        if not (chunks := poll(reader, *arguments)) and not reader.lag:
            action()
        return chunks

    Reader.poll = watched  # type: ignore[method-assign, assignment]


def pause_in_a_transaction() -> threading.Event:
    """Make the stream wait for SIGUSR1 between its first send and its commit. Return the event of that signal."""
    resumed = threading.Event()

    def sent(*_: object) -> None:
        if not resumed.is_set():
            print(PAUSED, file=sys.stderr, flush=True)
            while not resumed.is_set():
                time.sleep(0.01)

    signal.signal(signal.SIGUSR1, lambda *_: resumed.set())
    _after(TransactionalWriter, "send", sent)
    return resumed


def _die(moment: str) -> None:
    os.write(sys.stderr.fileno(), f"{KILLED}{moment}\n".encode())
    os.kill(os.getpid(), signal.SIGKILL)


def _before(owner: Any, name: str, action: Callable[..., object]) -> None:
    original = getattr(owner, name)

    def wrapped(*arguments: Any) -> Any:
        action(*arguments)
        return original(*arguments)

    setattr(owner, name, wrapped)


def _after(owner: Any, name: str, action: Callable[..., object]) -> None:
    original = getattr(owner, name)

    def wrapped(*arguments: Any) -> Any:
        result = original(*arguments)
        action(*arguments)
        return result

    setattr(owner, name, wrapped)
