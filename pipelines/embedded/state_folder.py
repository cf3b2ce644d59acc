"""A stream's state folder holds the last checkpoint, the rounds since then, the closed periods and a summary."""

from __future__ import annotations

import fcntl
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec

from allocator.errors import AllocatorError, InputError
from allocator.reporting.summary import SUMMARY, Summary
from allocator.state.packing import nested, within
from allocator.state.pool_snapshot import PoolState, write_snapshot
from allocator.state.snapshot import seal, unseal
from pipelines.embedded.output_totals import OutputTotals
from pipelines.embedded.period_log import PERIODS, PeriodLog
from pipelines.embedded.state_changes import changes_entry, with_changes
from pipelines.kafka.stream_config import Offsets, Waiting

FORMAT = 2  # Format 1 had neither CHANGES nor PERIODS, and no round left records waiting.
CHECKPOINT, CHANGES, ROUNDS = "checkpoint", "changes", "rounds"
_UNFINISHED = ".unfinished"
# The checkpoint is written whole once its changes are so many times its size. More saves writes, and slows a restart.
_MOST_CHANGES = 4
_CHECKSUM_BYTES = 32  # A sealed file ends with its checksum.


class Progress(msgspec.Struct, frozen=True):
    """Say which stream a checkpoint belongs to, and how far it had come. `origin` is where it first began to read."""

    format: int
    group: str
    topic: str
    topic_id: str | None
    origin: Offsets
    offsets: Offsets
    totals: OutputTotals = msgspec.field(name="answers")
    release: str = "0.1.0"  # That release alone did not store its number.
    periods_bytes: int = 0  # The file of closed periods was this long.


class Round(NamedTuple):
    """Say where a round ended, and which of the records before that it left waiting."""

    ends: Offsets
    waiting: Waiting


class Checkpoint(NamedTuple):
    """Hold a stream's progress, and each pool's snapshot at that point."""

    progress: Progress
    snapshots: dict[str, bytes]


class _Versioned(msgspec.Struct):
    format: int


class StateFolder:
    """Read and write the folder, and hold a lock on it until this is closed or the process ends."""

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self._saved: dict[str, PoolState] = {}
        self._base, self._room_for_changes, self._periods_bytes = b"", 0, 0
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._directory = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"{path}: cannot keep state there: {error.strerror}. Choose another --state.") from None
        try:
            fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise AllocatorError(
                f"{path}: another copy of the stream is using this folder, so this one stops. Run one copy per group."
            ) from None

    def close(self) -> None:
        os.close(self._directory)

    @property
    def used_before(self) -> bool:
        return (self.path / SUMMARY).exists() or (self.path / PERIODS).exists()

    def checkpoint(self) -> Checkpoint | None:
        """Return the last checkpoint, or None if the folder is new."""
        path = self.path / CHECKPOINT
        if not path.exists():
            names = {each.name for each in self.path.iterdir() if not each.name.startswith(".")}
            if others := sorted(names - {CHANGES, ROUNDS, PERIODS, SUMMARY, "lost+found"}):
                raise InputError(f"{self.path}: holds {others[0]}, and no stream's state. Give --state its own folder.")
            return None
        try:
            parts = unseal(whole := path.read_bytes())
            if (version := msgspec.json.decode(parts["place"], type=_Versioned).format) > FORMAT:
                raise InputError(
                    f"it has format {version}, and this release reads up to format {FORMAT}. "
                    "Upgrade to the release that wrote it."
                )
            place, snapshots = parts["place"], within("pools", parts)
            if (path := self.path / CHANGES).exists():
                place, snapshots = with_changes(whole[-_CHECKSUM_BYTES:], place, snapshots, path.read_bytes())
            progress = msgspec.json.decode(place, type=Progress)
        except (KeyError, msgspec.MsgspecError):
            raise InputError(f"{path}: not a stream's checkpoint. Give --state its own folder.") from None
        except InputError as error:
            raise InputError(
                f"{path}: {error} Or move the file away, and the state is rebuilt from the input topic."
            ) from None
        self._periods_bytes = progress.periods_bytes
        return Checkpoint(progress, snapshots)

    def period_log(self) -> PeriodLog:
        """Return the log of closed periods as its file has it. Call this after `checkpoint`."""
        log = PeriodLog()
        with self._writing():
            log.resume(self.path / PERIODS, self._periods_bytes)
        return log

    def rounds(self) -> list[Round]:
        """Return each round since the checkpoint. The last may not have been committed."""
        rounds = []
        path = self.path / ROUNDS
        for line in path.read_bytes().splitlines() if path.exists() else ():
            entry = line.partition(b" ")[2]
            if line != _with_checksum(entry):
                break  # A crash tore this line. If it were damage instead, the output's digest would show it.
            ends, _, waiting = entry.partition(b" ")
            rounds.append(
                Round(msgspec.json.decode(ends, type=Offsets), msgspec.json.decode(waiting or b"{}", type=Waiting))
            )
        return rounds

    def record_round(self, ended: Round) -> None:
        """Store a round before it is committed, so that recovery can interleave partitions in the same way."""
        with self._writing():
            self._append(ROUNDS, [_round_line(ended)])

    def keep_rounds(self, rounds: Iterable[Round]) -> None:
        """Keep only these rounds. Call it after `save`, to drop those that the checkpoint holds."""
        with self._writing():
            self._replace(ROUNDS, b"".join(map(_round_line, rounds)))

    def save(
        self, progress: Progress, changed: Mapping[str, PoolState], periods: Iterator[bytes], *, whole: bool
    ) -> None:
        """Store the lines of closed periods, and then the checkpoint that no longer holds them.

        The first call must give every pool. Another thread may record rounds meanwhile.
        """
        with self._writing():
            if line := next(periods, None):
                self._periods_bytes = self._append(PERIODS, chain([line], periods))
            place = msgspec.json.encode(msgspec.structs.replace(progress, periods_bytes=self._periods_bytes))
            before, self._saved = self._saved, self._saved | dict(changed)
            if whole or self._room_for_changes <= 0:
                snapshots = {name: write_snapshot(state) for name, state in self._saved.items()}
                self._replace(CHECKPOINT, sealed := seal({"place": place} | nested("pools", snapshots)))
                (self.path / CHANGES).unlink(missing_ok=True)
                self._base, self._room_for_changes = sealed[-_CHECKSUM_BYTES:], _MOST_CHANGES * len(sealed)
            else:
                self._append(CHANGES, entry := changes_entry(self._base, place, before, changed))
                self._room_for_changes -= sum(map(len, entry))

    def save_summary(self, summary: Summary) -> None:
        with self._writing():
            self._replace(SUMMARY, msgspec.json.format(msgspec.json.encode(summary)) + b"\n")

    def _append(self, name: str, pieces: Iterable[bytes]) -> int:
        """Add to a file, and return its size once that is on disk."""
        # The file is opened each time, so that a folder deleted under a running stream stops it.
        with (self.path / name).open("ab") as file:
            new = not file.tell()
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
            if new:
                os.fsync(self._directory)
            return file.tell()

    def _replace(self, name: str, content: bytes) -> None:
        unfinished = self.path / _UNFINISHED
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self.path / name)
        finally:
            unfinished.unlink(missing_ok=True)
        os.fsync(self._directory)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise AllocatorError(
                f"{self.path}: cannot write the state: {error.strerror}. "
                "Make room or mend the folder, and start the stream again: it goes on where it stopped."
            ) from None


def _round_line(ended: Round) -> bytes:
    return _with_checksum(b" ".join(map(msgspec.json.encode, ended if ended.waiting else ended[:1]))) + b"\n"


def _with_checksum(entry: bytes) -> bytes:
    return b"%08x %b" % (zlib.crc32(entry), entry)
