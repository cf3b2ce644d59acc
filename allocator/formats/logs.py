"""Find the logs that the user named, and read them in order as chunks."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from allocator.errors import AllocatorError, InputError
from allocator.formats.byte_stream import Progress
from allocator.formats.csv_log import CsvChunk
from allocator.formats.detection import Chunk, read_log
from allocator.formats.files import Files
from allocator.formats.input_warnings import input_warnings
from allocator.parsing.workbooks import open_table, split_sheet
from allocator.requests.attribute_columns import attribute_named
from allocator.requests.blocks import JsonChunk
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.tables import decode_table

__all__ = ["Chunk", "Progress", "chunk_scale", "decode_chunk", "find_logs", "read_logs", "spooled"]

STANDARD_INPUT = "-"
_POOLS_IN_A_CHUNK, _LARGEST_SCALE = 12, 8
_SPOOLED = "spooled-input-"  # Messages name a file in a folder with this prefix as the pipe that it came from.


def find_logs(patterns: Sequence[str], files: Files) -> list[tuple[str, int]]:
    """Return each log's path and size, in the order given. The files of one glob are sorted by name."""
    logs: list[tuple[str, int]] = []
    for pattern in patterns:
        try:
            found = {pattern: 0} if pattern == STANDARD_INPUT else files.match(pattern) or _sheets(pattern, files)
            if not found and files.names(pattern):
                raise InputError(f"{pattern}: this is a folder. Name the logs in it, as in '{pattern.rstrip('/')}/*'.")
        except OSError as error:
            raise _unreadable(pattern, error) from None
        if not found:
            raise InputError(f"{pattern}: no such file. Check the path of the log.")
        logs += found.items()
    return logs


@contextmanager
def spooled(patterns: Sequence[str]) -> Iterator[list[str]]:
    """Yield the same logs, with standard input and pipes copied to temporary files that can be read again."""
    if patterns.count(STANDARD_INPUT) > 1:
        raise InputError("-: standard input can be read only once. Name it once.")
    with ExitStack() as folders:
        yield [_spool(pattern, folders) if _is_pipe(pattern) else pattern for pattern in patterns]


def chunk_scale(pools: int) -> int:
    """Return how many times the usual size a chunk should be, so that each pool's block outweighs its fixed cost."""
    return min(1 + pools // _POOLS_IN_A_CHUNK, _LARGEST_SCALE)


def read_logs(
    paths: Sequence[str], files: Files, progress: Progress = lambda _: None, scale: int = 1
) -> Iterator[Chunk]:
    """Yield the chunks of the logs in order. Raise InputError for a file that cannot be read."""
    for path in paths:
        folder, _, base = path.rpartition("/")
        name = base if folder.rpartition("/")[2].startswith(_SPOOLED) else path
        try:
            opened, sheet = (_standard_input(), None) if path == STANDARD_INPUT else open_table(path, files.open)
            with opened as file:
                yield from read_log(file, "stdin" if path == STANDARD_INPUT else name, progress, scale, sheet)
        except OSError as error:
            raise _unreadable(name, error) from None


def decode_chunk(chunk: Chunk, decoder: Decoder) -> Decoded:
    """Decode a chunk of any format into blocks, dead letters and warnings."""
    if isinstance(chunk, JsonChunk):
        decoded, sources, columns = decoder.decode(chunk), chunk.sources, []
    else:
        rows, origin = (chunk.rows, chunk.origin) if isinstance(chunk, CsvChunk) else (chunk, None)
        table, sources = rows.table(), rows.sources
        decoded, resources = decode_table(table, decoder, sources, origin), decoder.resources or ()
        columns = [name for name in table.column_names if not attribute_named(name, decoder.attributes, resources)]
    warnings = (f"{sources.names[0]}: {text}" for text in input_warnings(decoded.blocks, columns))
    return decoded._replace(warnings=(*decoded.warnings, *warnings))


def _sheets(pattern: str, files: Files) -> dict[str, int]:
    """Return what a pattern such as "2026-*.xlsx#Orders" names, which is that sheet of each workbook."""
    workbooks, sheet = split_sheet(pattern)
    return {} if sheet is None else {f"{path}#{sheet}": size for path, size in files.match(workbooks).items()}


def _is_pipe(pattern: str) -> bool:
    try:
        return pattern == STANDARD_INPUT or Path(pattern).is_fifo()
    except OSError:
        return False  # `find_logs` tells what is wrong with it.


def _spool(pattern: str, folders: ExitStack) -> str:
    piped = pattern == STANDARD_INPUT
    try:
        folder = folders.enter_context(tempfile.TemporaryDirectory(prefix=_SPOOLED))
        path = Path(folder, "stdin" if piped else Path(pattern).name)
        with _standard_input() if piped else Path(pattern).open("rb") as source, path.open("wb") as copy:
            shutil.copyfileobj(source, copy)
    except OSError as error:
        raise AllocatorError(
            f"{pattern}: cannot copy it to a temporary file: {error.strerror}. Set TMPDIR to a folder with free space."
        ) from None
    return path.as_posix()


def _standard_input() -> AbstractContextManager[BinaryIO]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("-: nothing is piped to standard input. Pipe a log in, or name a file.")
    return nullcontext(sys.stdin.buffer)


def _unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"{name}: cannot read the log: {error.strerror or error}.")
