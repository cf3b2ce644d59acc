"""The encodings that editors and spreadsheets save text in."""

import codecs

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"BZh91AY": "packed with bzip2. Unpack it",
    b"\xfd7zXZ": "packed with xz. Unpack it",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it",
}


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 by its byte-order mark, or UTF-16 by the zeros in every other byte."""
    for mark, encoding in _MARKS.items():
        # Any table or record has some ASCII, and so some zeros. Without them the mark is only noise.
        if head.startswith(mark) and head[:4096].count(0) >= len(head[:4096]) // 64:
            return encoding
    even, odd = head[:512:2], head[1:512:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return encoding
    return None


def shows_utf8(data: bytes) -> bool:
    """Whether some line has a character beyond ASCII in valid UTF-8, which Windows-1252 hardly ever imitates."""
    if data.isascii():
        return False
    return data.startswith(codecs.BOM_UTF8) or any(not line.isascii() and is_utf8(line) for line in data.splitlines())


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def decode_text(data: bytes) -> str:
    """A whole file's text, with "\\n" between its lines. Raises UnicodeDecodeError."""
    encoding = wide_encoding(data) or ("utf-8-sig" if is_utf8(data) or shows_utf8(data) else "cp1252")
    return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def other_format(head: bytes) -> str | None:
    """What a file is, and what to do about it, if it is of a kind that is easily taken for text."""
    return next((advice for mark, advice in _OTHER_FORMATS.items() if head.startswith(mark)), None)


def lenient_text(data: bytes) -> str:
    """One line or cell, as UTF-8 or else Windows-1252, with U+FFFD for a byte that is neither."""
    return data.decode("utf-8-sig" if is_utf8(data) else "cp1252", "replace")
