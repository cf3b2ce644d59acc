"""A stream's state folder holds the last checkpoint, the rounds since then, and a summary for people and tools."""

from __future__ import annotations

import fcntl
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from allocator.errors import AllocatorError, InputError
from allocator.reporting.summary import SUMMARY, Summary
from allocator.state.packing import nested, within
from allocator.state.snapshot import seal, unseal
from pipelines.embedded.output_totals import OutputTotals
from pipelines.kafka.stream_config import Offsets

FORMAT = 1
CHECKPOINT, ROUNDS = "checkpoint", "rounds"
_UNFINISHED = ".unfinished"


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
        return (self.path / SUMMARY).exists()

    def checkpoint(self) -> Checkpoint | None:
        """Return the last checkpoint, or None if the folder is new."""
        path = self.path / CHECKPOINT
        if not path.exists():
            names = {each.name for each in self.path.iterdir() if not each.name.startswith(".")}
            if others := sorted(names - {ROUNDS, SUMMARY, "lost+found"}):
                raise InputError(f"{self.path}: holds {others[0]}, and no stream's state. Give --state its own folder.")
            return None
        try:
            parts = unseal(path.read_bytes())
            if (version := msgspec.json.decode(parts["place"], type=_Versioned).format) > FORMAT:
                raise InputError(
                    f"it has format {version}, and this release reads up to format {FORMAT}. "
                    "Upgrade to the release that wrote it."
                )
            return Checkpoint(msgspec.json.decode(parts["place"], type=Progress), within("pools", parts))
        except (KeyError, msgspec.MsgspecError):
            raise InputError(f"{path}: not a stream's checkpoint. Give --state its own folder.") from None
        except InputError as error:
            raise InputError(
                f"{path}: {error} Or move the file away, and the state is rebuilt from the input topic."
            ) from None

    def rounds(self) -> list[Offsets]:
        """Return where each round since the checkpoint ended. The last may not have been committed."""
        rounds = []
        path = self.path / ROUNDS
        for line in path.read_bytes().splitlines() if path.exists() else ():
            entry = line.partition(b" ")[2]
            if line != _with_checksum(entry):
                break  # A crash tore this line. If it were damage instead, the output's digest would show it.
            rounds.append(msgspec.json.decode(entry, type=Offsets))
        return rounds

    def record_round(self, ends: Offsets) -> None:
        """Store a round's end before it is committed, so that recovery can interleave partitions in the same way."""
        # The file is opened each time, so that a folder deleted under a running stream stops it.
        with self._writing(), (self.path / ROUNDS).open("ab") as file:
            file.write(_round_line(ends))
            file.flush()
            os.fsync(file.fileno())

    def keep_rounds(self, rounds: Iterable[Offsets]) -> None:
        """Keep only these rounds. Call it after `save`, to drop those that the checkpoint holds."""
        with self._writing():
            self._replace(ROUNDS, b"".join(map(_round_line, rounds)))

    def save(self, checkpoint: Checkpoint, summary: Summary) -> None:
        """Replace the checkpoint and the summary. Another thread may record rounds meanwhile."""
        parts = {"place": msgspec.json.encode(checkpoint.progress)} | nested("pools", checkpoint.snapshots)
        with self._writing():
            self._replace(CHECKPOINT, seal(parts))
            self._replace(SUMMARY, msgspec.json.format(msgspec.json.encode(summary)) + b"\n")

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


def _round_line(ends: Offsets) -> bytes:
    return _with_checksum(msgspec.json.encode(ends)) + b"\n"


def _with_checksum(entry: bytes) -> bytes:
    return b"%08x %b" % (zlib.crc32(entry), entry)
