from threading import Event

import pytest

from pipelines.kafka.client import ClientError, Problem
from pipelines.kafka.deadline import call_within


def test_a_call_gives_its_result_or_its_error():
    assert call_within(60, lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        call_within(60, lambda: 1 / 0)


def test_a_call_that_never_returns_counts_as_an_outage():
    released = Event()
    with pytest.raises(ClientError) as caught:
        call_within(0, released.wait)
    released.set()
    assert caught.value.problem is Problem.UNAVAILABLE
