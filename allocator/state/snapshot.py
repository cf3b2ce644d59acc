"""The file format of stored state: a magic line, a format version, the named parts and a SHA-256 checksum."""

import hashlib
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from allocator.errors import InputError, described
from allocator.state.packing import Parts, pack, unpack

FORMAT = 5
_MAGIC = b"twosided-allocator\n"
_VERSION = struct.Struct("<I")
_DIGEST_BYTES = hashlib.sha256().digest_size


def seal(parts: Parts) -> bytes:
    """Return the parts as one byte string, with the header and the checksum."""
    body = _MAGIC + _VERSION.pack(FORMAT) + pack(dict(sorted(parts.items())))
    return body + hashlib.sha256(body).digest()


def unseal(snapshot: bytes) -> Parts:
    """Return the parts of what `seal` wrote. Raise InputError if it is damaged or comes from a later release."""
    header = len(_MAGIC) + _VERSION.size
    if len(snapshot) < header + _DIGEST_BYTES or not snapshot.startswith(_MAGIC):
        raise InputError("not an allocator's snapshot, or one cut short. Restore it from a whole copy.")
    (version,) = _VERSION.unpack_from(snapshot, len(_MAGIC))
    if version > FORMAT:
        raise InputError(
            f"the snapshot has format {version}, and this release reads up to format {FORMAT}. "
            "Upgrade to the release that wrote it."
        )
    body = snapshot[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != snapshot[-_DIGEST_BYTES:]:
        raise InputError("the snapshot is damaged: its checksum does not match. Restore it from a whole copy.")
    try:
        return unpack(body[header:], Parts)
    except ValueError as error:
        raise InputError(f"the snapshot is damaged: {error}. Restore it from a whole copy.") from None


@contextmanager
def loading() -> Iterator[None]:
    """Turn any failure while parts are loaded into an InputError.

    The parts have passed the checksum by then, so a failure means that they do not belong together.
    """
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = described(error)
        raise InputError(f"the snapshot's parts do not fit together ({cause}). Restore another copy.") from None
