"""Read a whole local file of settings, such as the contracts or a table that they name, as text."""

from pathlib import Path

from allocator.errors import InputError, printable
from allocator.parsing.encodings import decode_text

MAX_FILE_BYTES = 128 << 20  # This is enough for a million resources.


def table_text(path: str, what: str) -> str:
    """Return a table as CSV text. `what` names it in errors, as in "the channels"."""
    return file_text(path, what)


def file_text(path: str, what: str) -> str:
    data = _file_bytes(path, what)
    try:
        return decode_text(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _file_bytes(path: str, what: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{printable(path)}: cannot read {what}: {cause}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES >> 20} MiB. Is this the file of {what}?")
    return data
