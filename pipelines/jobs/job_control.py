"""Watch a submitted job, and stop it when the user asks. Each runner allows that in its own way."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Event

import grpc
from apache_beam.runners.runner import PipelineResult, PipelineState

from allocator.errors import AllocatorError
from pipelines.jobs.flink_api import ENDED, FlinkApi
from pipelines.jobs.runner_errors import cause_in
from pipelines.kafka.failures import FencedError, RetryableError

_log = logging.getLogger(__name__)
_POLL_SECONDS = 1.0

Tell = Callable[[str], None]


class JobControl:
    """The control of a job that outlives the command, which therefore leaves it running."""

    def poll(self, tell: Tell) -> None:
        """Report what has happened to the job. This is called every second."""

    def stop(self, result: PipelineResult, tell: Tell) -> None:
        tell("The job goes on. Stop it in the runner's console.")


class PrismControl(JobControl):
    """The control of a job on Prism, which ends with the command and keeps its state in memory only."""

    def stop(self, result: PipelineResult, tell: Tell) -> None:
        with suppress(grpc.RpcError):  # Ctrl-C has already ended Prism itself.
            result.cancel()
        tell("The job is stopped. The same command goes on, after it has decided the input so far again.")


class FlinkControl(JobControl):
    """The control of a job through Flink's REST API. Make it before submitting, to tell the job from earlier ones."""

    def __init__(self, address: str, name: str) -> None:
        self._api, self._name = FlinkApi(address), name
        self._earlier = self._api.jobs(name)
        for job, state in self._earlier.items():
            if state not in ENDED:
                raise AllocatorError(f"Flink already runs {name!r}, as job {job}. Stop that first.")
        self._ready = False
        self._failure = ""

    def poll(self, tell: Tell) -> None:
        try:
            if not (job := self._job()):
                return
            if not self._ready and self._api.request(f"/jobs/{job}/checkpoints")["counts"]["completed"]:
                self._ready = True
                tell(f"Ready: Flink's job {job} has taken its first checkpoint.")
            failure = next(iter(self._api.failures(job)), "")
        except AllocatorError:  # The API fails while the job starts, or while another job manager takes over.
            return
        if failure != self._failure:
            self._failure = failure
            kind, cause = cause_in(failure) or (RetryableError.__name__, AllocatorError(failure.partition("\n")[0]))
            if kind not in (RetryableError.__name__, FencedError.__name__, AllocatorError.__name__):
                self._cancel(job, tell)  # No restart would mend it.
                raise cause
            _log.warning("Flink restarts the job: %s", cause)

    def stop(self, result: PipelineResult, tell: Tell) -> None:
        while not (job := self._job()):
            if PipelineState.is_terminal(result.state):
                return
            time.sleep(_POLL_SECONDS)
        self._cancel(job, tell)

    def _job(self) -> str | None:
        return next(iter(self._api.jobs(self._name).keys() - self._earlier.keys()), None)

    def _cancel(self, job: str, tell: Tell) -> None:
        self._api.begin_cancelling(job)
        while self._api.jobs()[job] not in ENDED:
            time.sleep(_POLL_SECONDS)
        checkpoint = self._api.last_checkpoint(job)
        tell("The job is stopped." + (f" To go on, add --savepoint_path={checkpoint}" if checkpoint else ""))


def follow(
    result: PipelineResult, control: JobControl, stop: Event, at_its_limit: Callable[[], bool], tell: Tell
) -> None:
    """Return once the job has ended, or was stopped because `stop` is set or it is at its limit."""
    while not stop.wait(_POLL_SECONDS):
        try:
            state = result.state
        except grpc.RpcError:
            if stop.is_set():  # Ctrl-C in a terminal also ends a job server that this command started.
                break
            raise
        if PipelineState.is_terminal(state):
            if state == PipelineState.FAILED:
                result.wait_until_finish()  # This raises the cause.
            tell("The job was stopped on the cluster.")
            return
        control.poll(tell)
        if at_its_limit():
            break
    control.stop(result, tell)
