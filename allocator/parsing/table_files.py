"""Read a whole local file, such as the contracts or a table that they name, as text."""

import gzip
import io
import zlib
from pathlib import Path

from allocator.errors import InputError, printable
from allocator.parsing.encodings import GZIP_SIGNATURE, decode_text, other_format
from allocator.parsing.workbooks import ZIP_SIGNATURE, open_table, sheet_text

MAX_FILE_BYTES = 128 << 20  # This is enough for a million resources.


def table_text(path: str, what: str, limit: int = MAX_FILE_BYTES) -> str:
    """Return a CSV file, plain or gzipped, or a workbook's sheet as CSV text in which line N is the sheet's row N.

    `what` names the table in errors, as in "the channels". Of several sheets, the one named so is the default.
    """
    data, sheet = _read(path, what, limit)
    try:
        if data.startswith(ZIP_SIGNATURE) or (sheet is not None and not other_format(data)):
            return sheet_text(data, sheet, what.removeprefix("the "))
        return decode_text(data)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None


def file_text(path: str, what: str) -> str:
    data, _ = _read(path, what, MAX_FILE_BYTES)
    try:
        return decode_text(data)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None


def _read(path: str, what: str, limit: int) -> tuple[bytes, str | None]:
    try:
        file, sheet = open_table(path, lambda name: Path(name).open("rb"))  # noqa: SIM115
        with file:
            data = file.read(limit + 1)
        if data.startswith(GZIP_SIGNATURE) and len(data) <= limit:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None)
        problem = f"{cause}. Check the path" if cause else f"{error}. Check the file"
        raise InputError(f"{printable(path)}: cannot read {what}: {problem}.") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than {limit >> 20} MiB, which is the limit for {what}. Check the path.")
    return data, sheet
