"""Write a replay's run folder. The new run is written beside the earlier one, and replaces it only once it is whole.

While the files are moved there is no `summary.json`, so a folder that has one holds a single run. If the process is
killed just then, the next replay completes the move.
"""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, groupby
from os.path import realpath
from typing import BinaryIO

import msgspec

from allocator.analysis.bound import add_bound
from allocator.analysis.hindsight_log import reduced
from allocator.contracts.pool import Pool
from allocator.decision.decider import Decider
from allocator.decision.measurement import Measurement
from allocator.decision.pool_status import Status, pool_status
from allocator.errors import AllocatorError, InputError
from allocator.formats.files import Files
from allocator.formats.lazy_sequence import Lazy
from allocator.formats.writing import writing
from allocator.reporting import entries
from allocator.reporting.page import Report
from allocator.reporting.shards import Shards
from allocator.reporting.summary import FORMAT, NEW_RUN, SUMMARY, Summary, read_summary
from allocator.requests.dead_letters import in_order
from allocator.sequencing.steps import Step
from allocator.state.packing import unpack
from allocator.state.pool_snapshot import read_snapshot

ASSIGNMENTS, DEAD_LETTERS, REPORT, STATE = "assignments.jsonl", "dead_letters.jsonl", "report.html", "state"
RESULTS = (SUMMARY, ASSIGNMENTS, DEAD_LETTERS, REPORT)
_SNAPSHOT_ENDING, _BEGUN = ".pool", ".begun"
_MOST_JOINED_BYTES = 4 << 20  # A pool's log is held whole up to this size, since among many pools it is in small parts.


class RunFolder:
    """A replay's output folder. While the replay runs, the engine writes its shards under `unfinished`."""

    def __init__(self, path: str, files: Files) -> None:
        self.path, self.files = path.rstrip("/") or path, files
        self._scratch, self._new = f"{self.path}/.unfinished", f"{self.path}/{NEW_RUN}"
        # The workers of a killed replay may still be writing shards, so each replay has a folder of its own for them.
        self.unfinished = f"{self._scratch}/{uuid.uuid4().hex}"

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other replays out during the block, and leave no unfinished files after it."""
        with ExitStack() as stack:
            with writing(self.path, flag="--out"):
                try:
                    stack.enter_context(self.files.lock(self.path))
                except BlockingIOError as busy:
                    raise AllocatorError(f"{self.path}: {busy.strerror}. Wait, or choose another --out.") from None
                self._tidy()
                stack.callback(self._tidy)
                self.files.create(f"{self.unfinished}/{_BEGUN}").close()
            yield

    def refuse_to_replace(self, logs: Iterable[str]) -> None:
        """Raise InputError if one of the logs is a result file of this folder."""
        for log in set(map(realpath, logs)) & {realpath(f"{self.path}/{name}") for name in RESULTS}:
            raise InputError(f"{log}: this log would be replaced by the results. Choose another --out.")

    def finish(self, pools: Mapping[str, Pool], *, bound: bool, warnings: Sequence[str] = ()) -> Summary:
        """Merge the engine's shards into the result files, and return the summary, whose first `warnings` are given."""
        report = Report(len(pools))
        with Shards(self.unfinished, self.files) as shards:
            statuses = {name: self._finish_pool(index, name, shards, report, bound) for index, name in enumerate(pools)}
            self._write(ASSIGNMENTS, chain.from_iterable(shards.entries(entries.ASSIGNMENTS, name) for name in pools))
            reasons, input_warnings = self._write_dead_letters(shards, report)
        summary: Summary = {
            "format": FORMAT,
            "requests": sum(status["requests"] for status in statuses.values()),
            "dead_letters": reasons.total(),
            "dead_letters_by_reason": dict(sorted(reasons.items())),
            "warnings": [*warnings, *input_warnings],
            "pools": statuses,
        }
        self._write(REPORT, [report.page(summary)])
        self._write(f"{SUMMARY}.new", [msgspec.json.format(msgspec.json.encode(summary)), b"\n"])
        if _BEGUN not in self.files.names(self.unfinished):  # Some of the shards may be gone with it.
            raise AllocatorError(f"{self.unfinished}: it was removed while the replay ran. Run the replay again.")
        with writing(self.path):
            self.files.remove(self.unfinished)
            # The folder of snapshots is made and tried now, while a failure still leaves the earlier run.
            self.files.create(f"{self.path}/{STATE}/{_BEGUN}").close()
            self.files.rename(f"{self._new}/{SUMMARY}.new", f"{self._new}/{SUMMARY}")
            self._move_in(len(pools))
        return summary

    def _tidy(self) -> None:
        """Complete a move that was cut short, and remove all that is unfinished."""
        with writing(self.path):
            if SUMMARY in self.files.names(self._new) and SUMMARY not in self.files.names(self.path):
                self._move_in(len(read_summary(self._new, self.files)["pools"]))
            self.files.remove(self._scratch)
            self.files.remove(f"{self.path}/{STATE}/{_BEGUN}")

    def _move_in(self, pools: int) -> None:
        """Replace the earlier run's files, and no others, with the new run's. This may be cut short and repeated."""
        self.files.remove(f"{self.path}/{SUMMARY}")
        own = {f"{index}{_SNAPSHOT_ENDING}" for index in range(pools)}
        for name in set(self.files.names(f"{self.path}/{STATE}")) - own:
            if name.endswith(_SNAPSHOT_ENDING):
                self.files.remove(f"{self.path}/{STATE}/{name}")
        snapshots = [f"{STATE}/{name}" for name in self.files.names(f"{self._new}/{STATE}")]
        for name in (*snapshots, *sorted(self.files.names(self._new), key=SUMMARY.__eq__)):
            self.files.remove(f"{self.path}/{name}")
            self.files.rename(f"{self._new}/{name}", f"{self.path}/{name}")

    def _finish_pool(self, index: int, name: str, shards: Shards, report: Report, bound: bool) -> Status:
        """Save one pool's snapshot, add the pool to the report, and return its status."""
        if not (snapshots := shards.entries(entries.SNAPSHOT, name)):
            raise AllocatorError(f"The pipeline ended before pool {name} was finished. See the runner's logs.")
        self._write(f"{STATE}/{index}{_SNAPSHOT_ENDING}", [snapshot := snapshots[0]])
        state = read_snapshot(snapshot)
        decider = Decider(state.pool)
        decider.load(state.decider)
        status = pool_status(decider, ended=True)
        if bound:
            log: Sequence[list[Step]] = Lazy(lambda data: unpack(data, list[Step]), shards.entries(entries.STEPS, name))
            if shards.size(entries.STEPS, name) <= _MOST_JOINED_BYTES:
                log = [reduced(chain.from_iterable(log))]
            add_bound(status, decider, log)
        measurements = Lazy(lambda data: unpack(data, Measurement), shards.entries(entries.MEASUREMENTS, name))
        report.add_pool(status, decider, measurements)
        return status

    def _write_dead_letters(self, shards: Shards, report: Report) -> tuple[Counter[str], list[str]]:
        """Write the dead letters in the log's order, and return their counts by reason and the input warnings."""
        reasons: Counter[str] = Counter()
        warnings: dict[str, None] = {}
        diagnostics = (unpack(data, entries.Diagnostics) for data in shards.entries(entries.DIAGNOSTICS))
        with self._created(DEAD_LETTERS) as file:
            for _, group in groupby(diagnostics, lambda each: each.chunk):
                of_chunk = list(group)
                letters = in_order(chain.from_iterable(each.dead_letters for each in of_chunk))
                file.write(b"".join(letter.to_json() + b"\n" for letter in letters))
                report.add_dead_letters(letters)
                reasons.update(letter.reason for letter in letters)
                warnings |= dict.fromkeys(chain.from_iterable(each.warnings for each in of_chunk))
        return reasons, list(warnings)

    def _write(self, name: str, contents: Iterable[bytes]) -> None:
        with self._created(name) as file:
            for content in contents:
                file.write(content)

    @contextmanager
    def _created(self, name: str) -> Iterator[BinaryIO]:
        with writing(path := f"{self._new}/{name}"), self.files.create(path) as file:
            yield file
