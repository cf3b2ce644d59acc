"""Write checkpoints and rounds on other threads, so that the stream goes on while the disk works."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from allocator.decision.pool_status import Status
from allocator.reporting.summary import Summary
from pipelines.embedded.period_log import PeriodLog
from pipelines.embedded.pool_checkpoint import PoolCheckpoint
from pipelines.embedded.state_folder import Progress, Round, StateFolder
from pipelines.embedded.stream_summary import summary_of


class CheckpointWriter:
    """Write one checkpoint at a time: `begin` it, and `finish` it before the next. With no folder, only summarise."""

    def __init__(self, folder: StateFolder | None) -> None:
        self.cpu_seconds = 0.0  # The rounds share the interpreter, so the last one slowed them down about this much.
        self._folder = folder
        self._periods = folder.period_log() if folder else PeriodLog()
        self._statuses: dict[str, Status] = {}
        self._threads = ThreadPoolExecutor(2, "state")
        self._saving: Future[Summary] | None = None
        self._rounds_meanwhile: list[Round] = []

    def close(self) -> None:
        self._threads.shutdown()

    @property
    def busy(self) -> bool:
        return self._saving is not None

    @contextmanager
    def recording_round(self, ended: Round) -> Iterator[None]:
        """Record where a round ends while the context runs, and leave it only once that is on disk."""
        if not self._folder:
            yield
            return
        if self.busy:  # The checkpoint under way will not hold this round.
            self._rounds_meanwhile.append(ended)
        recording = self._threads.submit(self._folder.record_round, ended)
        yield
        recording.result()

    def begin(
        self, progress: Progress, changed: Mapping[str, PoolCheckpoint], show: Callable[[Summary], None], *, last: bool
    ) -> None:
        """Begin to write a checkpoint. `show` gets its summary, on the thread that writes."""
        self._saving, self._rounds_meanwhile = self._threads.submit(self._save, progress, changed, show, last), []

    def finish(self, *, wait: bool) -> Summary | None:
        """Return the summary of the checkpoint under way, once it is on disk. Raise whatever its writing raised."""
        if self._saving is None or not (wait or self._saving.done()):
            return None
        summary, self._saving = self._saving.result(), None
        if self._folder:
            self._folder.keep_rounds(self._rounds_meanwhile)
        return summary

    def _save(
        self, progress: Progress, changed: Mapping[str, PoolCheckpoint], show: Callable[[Summary], None], last: bool
    ) -> Summary:
        began = time.thread_time()
        lines = (line for name, pool in changed.items() for line in self._periods.new_lines(name, pool.closed))
        if self._folder:
            self._folder.save(progress, {name: pool.state for name, pool in changed.items()}, lines, whole=last)
        else:
            deque(lines, maxlen=0)  # The summary still lists the latest.
        self._statuses |= {name: pool.status for name, pool in changed.items()}
        summary = summary_of(progress, self._periods.with_latest(self._statuses), last=last)
        if self._folder:
            self._folder.save_summary(summary)
        show(summary)
        self.cpu_seconds = time.thread_time() - began
        return summary
