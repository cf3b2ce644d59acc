"""Ask Flink's REST API about a job. Beam's job server neither cancels a job nor tells why one restarts."""

from __future__ import annotations

import json
import urllib.error
import urllib.request
from typing import Any

from allocator.errors import AllocatorError

ENDED = {"FINISHED", "CANCELED", "FAILED"}
_TIMEOUT_SECONDS = 120


class FlinkApi:
    def __init__(self, address: str) -> None:
        self.url = address if "://" in address else f"http://{address}"
        # A proxy named in the environment leads out of the network that the cluster is in.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def request(self, path: str, method: str = "GET", body: dict[str, Any] | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, {"Content-Type": "application/json"}, method=method)
        try:
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            raise AllocatorError(f"Flink refused {method} {path}: {error.read(500).decode(errors='replace')}") from None
        except (OSError, ValueError) as error:
            raise AllocatorError(f"Flink's job manager does not answer at {self.url}: {error}") from None

    def jobs(self, name: str | None = None) -> dict[str, str]:
        """Return each job's state, such as RUNNING or FINISHED, by its id."""
        jobs = self.request("/jobs/overview")["jobs"]
        return {job["jid"]: job["state"] for job in jobs if name in (None, job["name"])}

    def failures(self, job: str) -> list[str]:
        """Return the stack traces of what made the job restart or fail, newest first."""
        history = self.request(f"/jobs/{job}/exceptions")["exceptionHistory"]
        return [entry["stacktrace"] for entry in history["entries"]]

    def last_checkpoint(self, job: str) -> str | None:
        latest = self.request(f"/jobs/{job}/checkpoints")["latest"]
        path = (latest["completed"] or latest["restored"] or {}).get("external_path", "")
        return path if ":" in path else None  # One in the job manager's memory has a note in place of a path.

    def begin_cancelling(self, job: str) -> None:
        self.request(f"/jobs/{job}?mode=cancel", "PATCH")
