"""Write a replay's run folder. `summary.json` is removed first and written last, so it marks a finished run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, groupby
from os.path import realpath

import msgspec

from allocator.analysis.bound import add_bound
from allocator.contracts.pool import Pool
from allocator.decision.decider import Measurement
from allocator.decision.pool_status import Status, pool_status
from allocator.engine import Engine
from allocator.errors import AllocatorError, InputError
from allocator.formats.files import Files
from allocator.formats.lazy_sequence import Lazy
from allocator.reporting import entries
from allocator.reporting.page import Report
from allocator.reporting.shards import Shards
from allocator.reporting.summary import FORMAT, SUMMARY, Summary
from allocator.requests.dead_letters import in_order
from allocator.sequencing.steps import Step
from allocator.state.packing import unpack

ASSIGNMENTS, DEAD_LETTERS, REPORT, STATE = "assignments.jsonl", "dead_letters.jsonl", "report.html", "state"
RESULTS = (SUMMARY, ASSIGNMENTS, DEAD_LETTERS, REPORT)
_SNAPSHOT_ENDING = ".pool"


class RunFolder:
    """A replay's output folder. While the replay runs, the engine writes its shards under `unfinished`."""

    def __init__(self, path: str, files: Files) -> None:
        self.path, self.files = path.rstrip("/") or path, files
        self.unfinished = f"{self.path}/.unfinished"

    @contextmanager
    def replaced(self, logs: Iterable[str]) -> Iterator[None]:
        """Remove an earlier run's results, and nothing else, on entry. Remove the unfinished files on exit."""
        results = [f"{self.path}/{name}" for name in RESULTS]
        for log in set(map(realpath, logs)) & set(map(realpath, results)):
            raise InputError(f"{log}: this log would be replaced by the results. Choose another --out.")
        try:
            states = [f"{self.path}/{STATE}/{name}" for name in self.files.names(f"{self.path}/{STATE}")]
            for path in (*results, *(path for path in states if path.endswith(_SNAPSHOT_ENDING)), self.unfinished):
                self.files.remove(path)
            self.files.create(f"{self.unfinished}/begun").close()
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"{self.path}: cannot write there: {reason}. Choose another --out.") from None
        try:
            yield
        finally:
            self.files.remove(self.unfinished)

    def finish(self, pools: Mapping[str, Pool], *, bound: bool) -> Summary:
        """Merge the engine's shards into the result files, and return the summary."""
        report = Report(len(pools))
        with Shards(self.unfinished, self.files) as shards:
            statuses = {name: self._finish_pool(index, name, shards, report, bound) for index, name in enumerate(pools)}
            self._write(ASSIGNMENTS, chain.from_iterable(shards.entries(entries.ASSIGNMENTS, name) for name in pools))
            reasons, warnings = self._write_dead_letters(shards, report)
        summary: Summary = {
            "format": FORMAT,
            "requests": sum(status["requests"] for status in statuses.values()),
            "dead_letters": reasons.total(),
            "dead_letters_by_reason": dict(sorted(reasons.items())),
            "warnings": warnings,
            "pools": statuses,
        }
        self._write(SUMMARY, [msgspec.json.format(msgspec.json.encode(summary)), b"\n"])
        self._write(REPORT, [report.page(summary)])
        for name in reversed(RESULTS):
            self.files.rename(f"{self.unfinished}/{name}", f"{self.path}/{name}")
        return summary

    def _finish_pool(self, index: int, name: str, shards: Shards, report: Report, bound: bool) -> Status:
        """Save one pool's snapshot, add the pool to the report, and return its status."""
        if not (snapshots := shards.entries(entries.SNAPSHOT, name)):
            raise AllocatorError(f"The pipeline ended before pool {name} was finished. See the runner's logs.")
        with self.files.create(f"{self.path}/{STATE}/{index}{_SNAPSHOT_ENDING}") as file:
            file.write(snapshot := snapshots[0])
        decider = Engine.restore(snapshot).decider
        status = pool_status(decider, ended=True)
        if bound:
            add_bound(status, decider, Lazy(lambda data: unpack(data, list[Step]), shards.entries(entries.STEPS, name)))
        measurements = Lazy(lambda data: unpack(data, Measurement), shards.entries(entries.MEASUREMENTS, name))
        report.add_pool(status, decider, measurements)
        return status

    def _write_dead_letters(self, shards: Shards, report: Report) -> tuple[Counter[str], list[str]]:
        """Write the dead letters in the log's order, and return their counts by reason and the input warnings."""
        reasons: Counter[str] = Counter()
        warnings: dict[str, None] = {}
        diagnostics = (unpack(data, entries.Diagnostics) for data in shards.entries(entries.DIAGNOSTICS))
        with self.files.create(f"{self.unfinished}/{DEAD_LETTERS}") as file:
            for _, group in groupby(diagnostics, lambda each: each.chunk):
                of_chunk = list(group)
                letters = in_order(chain.from_iterable(each.dead_letters for each in of_chunk))
                file.write(b"".join(letter.to_json() + b"\n" for letter in letters))
                report.add_dead_letters(letters)
                reasons.update(letter.reason for letter in letters)
                warnings |= dict.fromkeys(chain.from_iterable(each.warnings for each in of_chunk))
        return reasons, list(warnings)

    def _write(self, name: str, contents: Iterable[bytes]) -> None:
        with self.files.create(f"{self.unfinished}/{name}") as file:
            for content in contents:
                file.write(content)
