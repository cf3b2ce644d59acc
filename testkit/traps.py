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

from kafka.protocol.producer import EndTxnRequest, ProduceRequest, TxnOffsetCommitRequest

from pipelines.embedded.checkpoint_schedule import Schedule
from pipelines.embedded.live_graph import LiveGraph
from pipelines.embedded.recovery import Recovery
from pipelines.embedded.state_folder import StateFolder
from pipelines.kafka.cluster import Cluster
from pipelines.kafka.reader import Reader
from pipelines.transforms import estimate

MOMENTS = ("any time", "a write", "a commit", "a checkpoint", "a recovery")
ESTIMATE = "an estimate"
KILLED = "Killed during "
PAUSED = "Paused in a transaction"


@dataclass(frozen=True)
class Trap:
    """Springs at the first such `moment` once `requests` are decided; `chance`, from 0 to 1, picks the exact place.

    With `estimates`, a stage's LP springs it sooner. With `pause`, the process first stops in a transaction.
    """

    moment: str
    requests: int
    chance: float
    estimates: bool = False
    pause: bool = False

    def __call__(self) -> None:
        armed, recovered = threading.Event(), threading.Event()

        def deciding(graph: LiveGraph, batches: list[Any], writer: object) -> None:
            if writer and graph.answers.total_requests + sum(len(each.offsets) for each in batches) >= self.requests:
                if self.moment == "any time" and not armed.is_set():
                    threading.Timer(0.2 * self.chance, _die, [self.moment]).start()
                armed.set()

        def in_moment(moment: str) -> None:
            if armed.is_set() and moment == self.moment:
                _die(moment)

        def sent(cluster: Cluster, node: object, request: object) -> None:
            if isinstance(request, ProduceRequest):
                in_moment("a write")
            elif isinstance(request, TxnOffsetCommitRequest if self.chance < 0.3 else EndTxnRequest):
                cluster._network.poll(0)  # or the request might never leave this process
                in_moment("a commit")

        _before(LiveGraph, "decide", deciding)
        _after(Cluster, "send", sent)
        _after(Recovery, "arrive", lambda *_: recovered.set())
        _on_a_quiet_topic(lambda: _die("a quiet spell"))
        if self.moment == "a checkpoint":
            Schedule.due = lambda *_: armed.is_set()  # type: ignore[method-assign]
            if self.chance < 0.5:
                _before(os, "replace", lambda *_: in_moment(self.moment))
            else:
                _before(StateFolder, "keep_rounds", lambda *_: in_moment(self.moment))
        if self.moment == "a recovery":
            _after(Recovery, "arrive", lambda *_: _die(self.moment))
            if self.chance < 0.5:
                _after(LiveGraph, "decide", lambda *_: _die(self.moment))
        if self.estimates:
            _after(estimate, "estimate_stage", lambda *_: _die(ESTIMATE) if recovered.is_set() else None)
        if self.pause:
            _pause_in_the_first_transaction()


def _on_a_quiet_topic(action: Callable[[], None]) -> None:
    poll = Reader.poll

    def watched(reader: Reader, *arguments: Any) -> Any:
        if not (batches := poll(reader, *arguments)) and not reader.lag:
            action()
        return batches

    Reader.poll = watched  # type: ignore[method-assign, assignment]


def _pause_in_the_first_transaction() -> None:
    """Until SIGUSR1."""
    resumed = threading.Event()

    def sending(cluster: Cluster, node: object, request: object) -> None:
        if isinstance(request, ProduceRequest) and not resumed.is_set():
            print(PAUSED, file=sys.stderr, flush=True)
            while not resumed.is_set():
                time.sleep(0.01)

    signal.signal(signal.SIGUSR1, lambda *_: resumed.set())
    _before(Cluster, "send", sending)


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
