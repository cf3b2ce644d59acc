"""Put a deadline on a client's blocking call.

kafka-python waits without limit for a commit or a TLS handshake, and confluent-kafka's calls hold signals back.
"""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

from pipelines.kafka.client import ClientError, Problem

T = TypeVar("T")
# The client's own time-out gets this long to fire first, because it can say more about the cause.
_GRACE_SECONDS = 0.5


def call_within(seconds: float, call: Callable[[], T]) -> T:
    """Return the result of `call`, or give it up after `seconds`. A call that was given up may still take effect."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    # An executor's threads are joined at exit, so one call that hangs would keep the process alive.
    Thread(target=run, name="kafka-call", daemon=True).start()
    if not wait([outcome], seconds + _GRACE_SECONDS).done:
        raise ClientError(Problem.UNAVAILABLE, "no answer")
    return outcome.result()
