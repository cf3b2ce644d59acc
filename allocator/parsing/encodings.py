"""Turn the bytes of a file into text, in the encodings that editors and spreadsheets save."""

import codecs
import math
import re

import charset_normalizer

from allocator.errors import InputError

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
GZIP_SIGNATURE = b"\x1f\x8b"
_OTHER_FORMATS = {
    rb"PK\x03\x04": "an Excel workbook or a zip archive, and text is needed here. Check the path",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook in the old .xls format, or one with a password. "
    "Save it as .xlsx with no password, or as CSV",
    rb"BZh91AY": "packed with bzip2. Unpack it",
    rb"\xfd7zXZ": "packed with xz. Unpack it",
    rb"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it",
    rb"\0?(?:[^\0]\0){4}": "UTF-16 with no byte-order mark. Save it as UTF-8",
}


def detect_text(data: bytes) -> charset_normalizer.CharsetMatch | None:
    """Return the text and its encoding, which is the first of ENCODINGS that all the bytes are valid in."""
    # The library's statistics of prose take a short UTF-8 table with "€5" for Windows-1252. A sample of one character
    # leaves them nothing to weigh, so the byte-order mark and validity decide.
    return charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=ENCODINGS, preemptive_behaviour=False
    ).best()


def decode_text(data: bytes) -> str:
    """Return a whole file's text, with "\\n" between its lines. Raise InputError, which does not name the file."""
    if advice := other_format(data):
        raise InputError(f"this file is {advice}.")
    if (text := detect_text(data)) is None:
        raise InputError("not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")
    if data.startswith(codecs.BOM_UTF8) and text.encoding != "utf_8":
        raise InputError("marked as UTF-8, but some of it is not. Save it as UTF-8.")
    return str(text).replace("\r\n", "\n").replace("\r", "\n")


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def other_format(head: bytes) -> str | None:
    """Name the format and the remedy, if a file's first bytes show a format that is not read."""
    return next((advice for signature, advice in _OTHER_FORMATS.items() if re.match(signature, head)), None)
