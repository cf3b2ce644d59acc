"""Read back what an earlier run left in its folder."""

from typing import Any

import msgspec

from allocator.errors import InputError
from allocator.formats.files import Files

SUMMARY = "summary.json"
FORMAT = 1

Summary = dict[str, Any]


class _Resource(msgspec.Struct):
    price: float | None


class _Pool(msgspec.Struct):
    resources: dict[str, _Resource]


class _Shape(msgspec.Struct):
    pools: dict[str, _Pool]


def read_summary(folder: str, files: Files) -> Summary:
    path = f"{folder.rstrip('/')}/{SUMMARY}"
    try:
        with files.open(path) as file:
            summary = msgspec.json.decode(file.read(), type=Summary)
        if msgspec.convert(summary.get("format"), int) > FORMAT:
            raise InputError(f"{path}: written by a later release, in format {summary['format']}. Upgrade to read it.")
        msgspec.convert(summary, _Shape)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder}: no {SUMMARY} there. Name the folder of a finished run, or a stream's state."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}.") from None
    except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a run's summary: {error}.") from None
    return summary
