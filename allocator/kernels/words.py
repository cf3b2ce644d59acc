"""Search, hash and compare text inside kernels, one 64-bit word at a time."""

import numpy as np

from allocator.kernels.compilation import inlined, wide

_ONES, _HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)
_QUOTES, _BACKSLASHES, _SPACES = (np.uint64(0x0101010101010101 * byte) for byte in b'"\\ ')
_BYTE_NUMBERS = np.uint64(0x0001020304050607)  # Shifted left by k bytes, it has k in its top byte.
_MIX = np.uint64(0x9E3779B97F4A7C15)


@inlined
def word_at(data: bytes, at: int, stop: int) -> np.uint64:
    """Return up to eight bytes before `stop` as one little-endian number, padded with zeros."""
    word = np.uint64(0)
    if at + 8 > len(data):
        for place in range(stop - at):
            word |= np.uint64(data[np.uint64(at + place)]) << np.uint64(8 * place)
        return word
    for place in range(8):  # The compiler makes one load of this loop.
        word |= np.uint64(data[np.uint64(at) + np.uint64(place)]) << np.uint64(8 * place)
    return word if stop - at >= 8 else word & ((np.uint64(1) << np.uint64(8 * (stop - at))) - np.uint64(1))


@inlined
def plain_until(data: bytes, at: int, stop: int) -> int:
    """Return where the next quote, backslash or control character is, or `stop`."""
    while True:
        word = word_at(data, at, stop)
        # A subtraction sets the high bit of the first byte that is too small for it, and of none before that.
        marks = (((word ^ _QUOTES) - _ONES) | ((word ^ _BACKSLASHES) - _ONES) | (word - _SPACES)) & ~word & _HIGH_BITS
        if marks:
            lowest = (marks & (~marks + np.uint64(1))) >> np.uint64(7)
            return at + wide(lowest * _BYTE_NUMBERS >> np.uint64(56))
        at += 8


@inlined
def text_code(data: bytes, start: int, stop: int, salt: int) -> int:
    """Return a hash of 31 bits. Nothing that is stored or decided depends on it."""
    code = np.uint64(salt)
    for at in range(start, stop, 8):
        code = (code ^ word_at(data, at, stop)) * _MIX
        code ^= code >> np.uint64(32)
    return wide(code * _MIX >> np.uint64(33))


@inlined
def same_text(data: bytes, start: int, stop: int, other: bytes, other_start: int, other_stop: int) -> bool:
    if stop - start != other_stop - other_start:
        return False
    for at in range(start, stop, 8):
        if word_at(data, at, stop) != word_at(other, other_start + (at - start), other_stop):
            return False
    return True
