"""Run the `allocator` command in a process of its own, and keep all that it prints in a file."""

from __future__ import annotations

import multiprocessing
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self, TypeVar
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from pipelines.cli import main

T = TypeVar("T")
Prepare = Callable[[], object]

_PATIENCE_SECONDS = 300  # Only a failure waits this long.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["testkit.preloaded"])


def as_from_a_shell() -> None:
    """Start a fresh interpreter. Pass this as `prepare` where a fork would flatter the start-up time or memory."""
    os.execv(sys.executable, [sys.executable, "-m", "pipelines.cli", *sys.argv[1:]])


def as_installed(command: str) -> None:
    """Start another installation's `allocator` command, which chooses its own Kafka client. Use it as `prepare`."""
    arguments = sys.argv[1:]
    if "--kafka-client" in arguments:
        place = arguments.index("--kafka-client")
        del arguments[place : place + 2]
    os.environ.pop("PYTHONPATH", None)
    os.execv(command, [command, *arguments])


class Command:
    """Start the command at once. `prepare` runs in the new process before the command does."""

    def __init__(self, arguments: Sequence[object], log: Path, prepare: Prepare | None = None) -> None:
        self._log = log
        log.write_bytes(b"")
        self._process = _FORKS.Process(target=_run, args=(list(map(str, arguments)), log, prepare), daemon=True)
        self._process.start()
        self.pid = int(self._process.pid or 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def said(self) -> str:
        return self._log.read_text()

    @property
    def running(self) -> bool:
        return self._process.is_alive()

    def until(self, condition: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            ended = not self.running
            if result := condition():
                return result
            if ended or time.monotonic() > deadline:
                raise RuntimeError(f"The command did not get there. It said:\n{self.said}")
            time.sleep(0.02)

    def until_it_says(self, pattern: str) -> re.Match[str]:
        return self.until(lambda: re.search(pattern, self.said))

    def until_it_has_answered(self, requests: int, pause: float) -> None:
        """Watch a stream's metrics. Each look costs it some time, so there is a `pause` between two."""
        while self.metric("allocator_requests_total") < requests:
            time.sleep(pause)

    def wait(self) -> int:
        """Return the exit status, or the negative number of the signal that ended it."""
        self.until(lambda: not self.running)
        return int(self._process.exitcode or 0)

    def stop(self) -> int:
        os.kill(self.pid, signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def figure(self, file: str, field: str) -> int:
        """Return a number from one of the files that Linux has for the process, such as VmRSS in `status`."""
        return int(Path(f"/proc/{self.pid}/{file}").read_text().partition(f"{field}:")[2].split()[0])

    def metrics_page(self) -> str:
        with build_opener(ProxyHandler({})).open(self.until_it_says(r"http://\S+/metrics")[0]) as page:
            return page.read().decode()

    def metric(self, name: str, **labels: str) -> float:
        """Return the sum of the series that have these labels."""
        samples = (each for family in text_string_to_metric_families(self.metrics_page()) for each in family.samples)
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())


def _run(arguments: list[str], log: Path, prepare: Prepare | None) -> None:
    file = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(file, sys.stdout.fileno())
    os.dup2(file, sys.stderr.fileno())
    sys.argv[1:] = arguments
    if prepare:
        prepare()
    sys.exit(main())
