"""Write checkpoints on a second thread, so that assignments do not wait for the disk."""

from concurrent.futures import Future, ThreadPoolExecutor

from allocator.reporting.summary import Summary
from pipelines.embedded.state_folder import Checkpoint, StateFolder
from pipelines.embedded.stream_summary import summary_of
from pipelines.kafka.stream_config import Offsets


class CheckpointWriter:
    """Write one checkpoint at a time: `begin` it, and `finish` it before the next. With no folder, only summarise."""

    def __init__(self, folder: StateFolder | None) -> None:
        self._folder = folder
        self._thread = ThreadPoolExecutor(1, "checkpoint")
        self._saving: Future[Summary] | None = None
        self._rounds_meanwhile: list[Offsets] = []

    def close(self) -> None:
        self._thread.shutdown()

    @property
    def busy(self) -> bool:
        return self._saving is not None

    def record_round(self, ends: Offsets) -> None:
        """Record where a round ends, and remember it if the checkpoint under way will not hold it."""
        if self._folder:
            self._folder.record_round(ends)
            if self.busy:
                self._rounds_meanwhile.append(ends)

    def begin(self, checkpoint: Checkpoint, *, last: bool) -> None:
        self._saving, self._rounds_meanwhile = self._thread.submit(self._save, checkpoint, last), []

    def finish(self, *, wait: bool) -> Summary | None:
        """Return the summary of the checkpoint under way, once it is on disk. Raise whatever its writing raised."""
        if self._saving is None or not (wait or self._saving.done()):
            return None
        summary, self._saving = self._saving.result(), None
        if self._folder:
            self._folder.keep_rounds(self._rounds_meanwhile)
        return summary

    def _save(self, checkpoint: Checkpoint, last: bool) -> Summary:
        summary = summary_of(checkpoint, last=last)
        if self._folder:
            self._folder.save(checkpoint, summary)
        return summary
