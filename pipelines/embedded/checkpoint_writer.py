"""Write checkpoints and rounds on other threads, so that the stream goes on while the disk works."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from allocator.reporting.summary import Summary
from pipelines.embedded.state_folder import Checkpoint, StateFolder
from pipelines.embedded.stream_summary import summary_of
from pipelines.kafka.stream_config import Offsets


class CheckpointWriter:
    """Write one checkpoint at a time: `begin` it, and `finish` it before the next. With no folder, only summarise."""

    def __init__(self, folder: StateFolder | None) -> None:
        self.summary_seconds = 0.0  # A summary is made in Python, so the last one slowed the rounds down this much.
        self._folder = folder
        self._threads = ThreadPoolExecutor(2, "state")
        self._saving: Future[Summary] | None = None
        self._rounds_meanwhile: list[Offsets] = []

    def close(self) -> None:
        self._threads.shutdown()

    @property
    def busy(self) -> bool:
        return self._saving is not None

    @contextmanager
    def recording_round(self, ends: Offsets) -> Iterator[None]:
        """Record where a round ends while the context runs, and leave it only once that is on disk."""
        if not self._folder:
            yield
            return
        if self.busy:  # The checkpoint under way will not hold this round.
            self._rounds_meanwhile.append(ends)
        recording = self._threads.submit(self._folder.record_round, ends)
        yield
        recording.result()

    def begin(self, checkpoint: Checkpoint, *, last: bool) -> None:
        self._saving, self._rounds_meanwhile = self._threads.submit(self._save, checkpoint, last), []

    def finish(self, *, wait: bool) -> Summary | None:
        """Return the summary of the checkpoint under way, once it is on disk. Raise whatever its writing raised."""
        if self._saving is None or not (wait or self._saving.done()):
            return None
        summary, self._saving = self._saving.result(), None
        if self._folder:
            self._folder.keep_rounds(self._rounds_meanwhile)
        return summary

    def _save(self, checkpoint: Checkpoint, last: bool) -> Summary:
        began = time.thread_time()
        summary = summary_of(checkpoint, last=last)
        self.summary_seconds = time.thread_time() - began
        if self._folder:
            self._folder.save(checkpoint, summary)
        return summary
