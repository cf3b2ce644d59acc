"""Summarise a stream's checkpoint, in the shape of a run folder's `summary.json`."""

from datetime import UTC, datetime

from allocator.decision.decider import Decider
from allocator.decision.pool_status import Status, pool_status
from allocator.reporting.summary import FORMAT, Summary
from allocator.state.pool_snapshot import read_snapshot
from pipelines.embedded.state_folder import Checkpoint


def summary_of(checkpoint: Checkpoint, *, last: bool) -> Summary:
    """Return the summary. `last` says that the stream answers nothing after this checkpoint."""
    progress = checkpoint.progress
    return {
        "format": FORMAT,
        "requests": progress.totals.total_requests,
        "dead_letters": sum(progress.totals.dead_letters.values()),
        "dead_letters_by_reason": dict(sorted(progress.totals.dead_letters.items())),
        "warnings": [],
        "stream": {
            "group": progress.group,
            "input": progress.topic,
            "offsets": progress.offsets,
            "stopped": last,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
        },
        "pools": {name: _status(snapshot) for name, snapshot in checkpoint.snapshots.items()},
    }


def _status(snapshot: bytes) -> Status:
    state = read_snapshot(snapshot)
    decider = Decider(state.pool)
    decider.load(state.decider)
    return pool_status(decider)
