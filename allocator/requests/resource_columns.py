"""Decide which of a table's other columns are resources.

An export has columns of its own, such as a weight or a comment. Read as undeclared resources they would have every
option passed over, so they are left out, with a warning. But leaving out a misspelt resource would lift its cap.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from allocator.errors import InputError, shown
from allocator.parsing.csv_rows import folded

NEAR = 0.8  # A lower cutoff takes more of an export's own columns for misspellings, and a higher one misses more.
MAX_COMPARISONS = 200_000  # These take about a second. With more, misspellings get only the warning.
NAMED_IN_WARNING = 10


class ResourceColumns(NamedTuple):
    """`resources` gives the resource of each column that is read; `ignored` has the rest."""

    resources: dict[int, str]
    ignored: dict[int, str]


def resource_columns(names: dict[int, str], declared: Collection[str] | None, where: str) -> ResourceColumns:
    """Match columns to resources. One nearly named after a resource with no column counts as an undeclared one."""
    found = {place: name for place, name in names.items() if declared is None or name in declared}
    if declared is not None and len(found) < len(names):
        taken = set(found.values())
        others = {place: name for place, name in names.items() if place not in found}
        meant = _near_matches(tuple(others.values()), tuple(name for name in declared if name not in taken))
        found |= {place: meant[name] for place, name in others.items() if name in meant}
    for name, count in Counter(found.values()).most_common(1):
        if count > 1:
            raise InputError(f"{where}: there are two columns for the resource {shown(name)}. Remove or rename one.")
    return ResourceColumns(dict(sorted(found.items())), {p: name for p, name in names.items() if p not in found})


def ignored_warning(names: Sequence[str], where: str) -> str:
    listed = ", ".join(map(shown, names[:NAMED_IN_WARNING]))
    more = f" and {len(names) - NAMED_IN_WARNING:,} more" if len(names) > NAMED_IN_WARNING else ""
    return (
        f"{where}: ignored the columns that name no declared resource: {listed}{more}. "
        "If one is a resource, declare it or mend its name."
    )


@lru_cache(maxsize=8)
def _near_matches(columns: tuple[str, ...], resources: tuple[str, ...]) -> dict[str, str]:
    """Map each column to the resource that differs only in case or spacing, or to itself if one is merely similar."""
    by_folded: dict[str, list[str]] = {}
    for name in resources:
        by_folded.setdefault(folded(name), []).append(name)
    affordable = len(columns) * len(resources) <= MAX_COMPARISONS
    meant = {}
    for column in columns:
        if len(same := by_folded.get(folded(column), [])) == 1:
            meant[column] = same[0]
        elif same or (affordable and get_close_matches(folded(column)[:200], by_folded, 1, NEAR)):
            meant[column] = column
    return meant
