import pytest

from allocator.errors import InputError
from allocator.parsing.encodings import decode_text

WORDS = ["a", "é", "café", "Größe", "São Paulo", "€5", "£", "°C", "Zoë’s", "„Gruß“ ", "ÉTÉ", "½ kg", "x\u00a0y", "• a"]
FILES = [
    "{}",
    "{}\nresource\na\n",
    "resource,cap\n{},5\n",
    '{{"id":"{}","options":[]}}',
    "# coding: {}\n" + "1,,\n" * 999,
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_short_western_text_is_read_in_every_encoding(encoding):
    texts = [file.format(word) + end for file in FILES for word in WORDS for end in ("", "\n")]
    assert [decode_text(text.encode(encoding)) for text in texts] == texts


@pytest.mark.parametrize("word", ["北京", "Москва", "Łódź", "😀"])
def test_valid_utf8_is_never_taken_for_windows_1252(word):
    assert [decode_text(file.format(word).encode()) for file in FILES] == [file.format(word) for file in FILES]


def test_a_file_that_is_marked_as_utf8_and_damaged_is_refused():
    with pytest.raises(InputError, match="marked as UTF-8"):
        decode_text("café,".encode("utf-8-sig") + b"\xe9")
