"""Jobs, checkpoints and savepoints, through the REST API of a Flink job manager."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from allocator.errors import AllocatorError
from pipelines.jobs.flink_api import ENDED, FlinkApi

T = TypeVar("T")
_PATIENCE_SECONDS = 600  # long enough for a JVM on a very busy machine, short enough to end a hung test
_POLL_SECONDS = 0.2


def wait_for(what: str, poll: Callable[[], T | None], seconds: float = _PATIENCE_SECONDS) -> T:
    """The first true value of `poll()`."""
    deadline = time.monotonic() + seconds
    while not (value := poll()):
        if time.monotonic() > deadline:
            raise AllocatorError(f"Gave up waiting for {what} after {seconds:g} seconds.")
        time.sleep(_POLL_SECONDS)
    return value


@dataclass(frozen=True)
class Checkpoint:
    """A completed checkpoint or savepoint."""

    id: int
    bytes: int
    seconds: float
    path: str


class FlinkRest(FlinkApi):
    def task_managers(self) -> set[str]:
        return {manager["id"] for manager in self.request("/taskmanagers")["taskmanagers"]}

    def cancel(self, job: str) -> None:
        if self.jobs().get(job) not in ENDED:
            self.begin_cancelling(job)
            self._wait_until_ended(job)

    def checkpoint_counts(self, job: str) -> dict[str, int]:
        """Keys: `completed`, `failed`, `in_progress`, `restored` and `total`."""
        return dict(self.request(f"/jobs/{job}/checkpoints")["counts"])

    def checkpoints(self, job: str) -> list[Checkpoint]:
        """The completed ones that the job manager remembers, oldest first."""
        return [
            Checkpoint(entry["id"], entry["state_size"], entry["end_to_end_duration"] / 1000, entry["external_path"])
            for entry in reversed(self.request(f"/jobs/{job}/checkpoints")["history"])
            if entry["status"] == "COMPLETED"
        ]

    def next_checkpoint(self, job: str) -> Checkpoint:
        """Waits for a checkpoint that begins after this call."""
        begun = max((entry["id"] for entry in self.request(f"/jobs/{job}/checkpoints")["history"]), default=0)
        return wait_for("a checkpoint", lambda: [each for each in self.checkpoints(job) if each.id > begun])[0]

    def stop_with_savepoint(self, job: str, folder: Path) -> str:
        """Ends the job, and gives the value of `--savepoint_path` that starts it again."""
        # Draining would move the watermark to its end, and so close the global window for good.
        body = {"targetDirectory": folder.resolve().as_uri(), "drain": False}
        trigger = self.request(f"/jobs/{job}/stop", "POST", body)["request-id"]
        outcome = wait_for("the savepoint", lambda: self.request(f"/jobs/{job}/savepoints/{trigger}").get("operation"))
        if "location" not in outcome:
            raise AllocatorError(f"Flink could not take a savepoint: {outcome['failure-cause']['stack-trace'][:2000]}")
        self._wait_until_ended(job)
        return str(outcome["location"])

    def _wait_until_ended(self, job: str) -> None:
        wait_for(f"the end of job {job}", lambda: self.jobs().get(job) in ENDED)
