"""Find the manual's pages, and the fenced blocks in them.

A comment on the line above a fence says how it is treated: `<!-- not run: why -->`, `<!-- file: NAME -->` to save it
for later blocks, `<!-- exit: 3 -->`, or `<!-- output -->` for lines that the last block printed, with … for anything.
"""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")])]
FENCE = re.compile(r"^(?:<!-- ([a-z ]+?)(?:: (.*?))? -->\n)?( *)```(\w*)\n((?s:.*?))^\3```$", re.MULTILINE)


class Block(NamedTuple):
    where: str
    language: str
    text: str
    directive: str | None
    argument: str | None


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks_of(page):
    text = page.read_text("utf-8")
    for found in FENCE.finditer(text):
        directive, argument, indent, language, body = found.groups()
        where = f"{name_of(page)}:{text.count(chr(10), 0, found.start()) + 1}"
        assert directive in (None, "not run", "file", "exit", "output"), where
        yield Block(
            where, {"bash": "sh"}.get(language, language), re.sub(f"(?m)^{indent}", "", body), directive, argument
        )


def prose_of(page):
    return FENCE.sub("", page.read_text("utf-8"))
