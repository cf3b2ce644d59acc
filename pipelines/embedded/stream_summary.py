"""Summarise a stream's checkpoint, in the shape of a run folder's `summary.json`."""

from datetime import UTC, datetime

from allocator.decision.pool_status import Status
from allocator.reporting.summary import FORMAT, Summary
from pipelines.embedded.state_folder import Progress


def summary_of(progress: Progress, pools: dict[str, Status], *, last: bool) -> Summary:
    """Return the summary. `last` says that the stream answers nothing after this checkpoint."""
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
        "pools": pools,
    }
