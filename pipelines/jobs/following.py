"""Stay with a submitted job until it ends or should end."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from threading import Event

from apache_beam.runners.runner import PipelineResult, PipelineState

from allocator.errors import AllocatorError
from pipelines.jobs.flink_api import ENDED, FlinkApi
from pipelines.jobs.runner_errors import cause_in
from pipelines.kafka.failures import FencedError, RetryableError

_log = logging.getLogger(__name__)
_LOOK_SECONDS = 1.0

Tell = Callable[[str], None]


class Handle:
    """Of a job that this command cannot, or should not, stop."""

    def look(self, tell: Tell) -> None:
        """Called every second."""

    def stop(self, result: PipelineResult, tell: Tell) -> None:
        tell("The job goes on. Stop it in the runner's console.")


class FlinkHandle(Handle):
    """Make it before the job is submitted."""

    def __init__(self, address: str, name: str) -> None:
        self._api, self._name = FlinkApi(address), name
        self._earlier = self._api.jobs(name)
        for job, state in self._earlier.items():
            if state not in ENDED:
                raise AllocatorError(f"Flink already runs {name!r}, as job {job}. Stop that first.")
        self._ready = False
        self._failure = ""

    def look(self, tell: Tell) -> None:
        try:
            if not (job := self._job()):
                return
            if not self._ready and self._api.request(f"/jobs/{job}/checkpoints")["counts"]["completed"]:
                self._ready = True
                tell(f"Ready: Flink's job {job} has taken its first checkpoint.")
            failure = next(iter(self._api.failures(job)), "")
        except AllocatorError:  # while the job starts, or another job manager takes over
            return
        if failure != self._failure:
            self._failure = failure
            kind, cause = cause_in(failure) or (RetryableError.__name__, AllocatorError(failure.partition("\n")[0]))
            if kind not in (RetryableError.__name__, FencedError.__name__, AllocatorError.__name__):
                self._cancel(job, tell)  # no restart would mend it
                raise cause
            _log.warning("Flink restarts the job: %s", cause)

    def stop(self, result: PipelineResult, tell: Tell) -> None:
        while not (job := self._job()):
            if PipelineState.is_terminal(result.state):
                return
            time.sleep(_LOOK_SECONDS)
        self._cancel(job, tell)

    def _job(self) -> str | None:
        return next(iter(self._api.jobs(self._name).keys() - self._earlier.keys()), None)

    def _cancel(self, job: str, tell: Tell) -> None:
        self._api.begin_cancelling(job)
        while self._api.jobs()[job] not in ENDED:
            time.sleep(_LOOK_SECONDS)
        checkpoint = self._api.last_checkpoint(job)
        tell("The job is stopped." + (f" To go on, add --savepoint_path={checkpoint}" if checkpoint else ""))


def follow(result: PipelineResult, handle: Handle, stop: Event, at_its_limit: Callable[[], bool], tell: Tell) -> None:
    while not PipelineState.is_terminal(state := result.state):
        if stop.wait(_LOOK_SECONDS) or at_its_limit():
            handle.stop(result, tell)
            return
        handle.look(tell)
    if state == PipelineState.FAILED:
        result.wait_until_finish()  # raises the cause
    tell("The job was stopped on the cluster.")
