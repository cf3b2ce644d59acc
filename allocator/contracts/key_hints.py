"""Say what an unknown key of the contracts may have been meant as.

The nearest spelling alone would mislead: `weekly_cap` is near `daily_cap`, and `max_cap` is near `max_use`.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches

from allocator.errors import shown

# A spreadsheet's columns of these names hold no terms, and a last row of these names holds sums.
REMARKS = ("note", "notes", "comment", "comments", "description", "remark", "remarks")
TOTALS = ("total", "totals", "grandtotal", "sum")
_MISSPELT = 0.75  # A lower cutoff takes more words that mean something else for misspellings.
_PERIODS = {period: period for period in ("hour", "day", "week", "month", "quarter", "year")}
_PERIODS |= {f"{period}ly": period for period in _PERIODS} | {"daily": "day", "annual": "year"}
_SIDES = dict.fromkeys(("floor", "min", "minimum", "goal", "target", "quota"), "floor")
_SIDES |= dict.fromkeys(("cap", "max", "maximum", "limit", "budget", "capacity"), "cap")
_FREQUENCY = {"frequency", "freq", "fcap", "user", "page"}
_HOMES = {
    **dict.fromkeys(("period", "anchor"), "a pool, or one of a resource's `limits`"),
    **dict.fromkeys(("floor", "cap", "penalty", "rebate", "priority", "pacing", "limits", "max_use"), "a resource"),
    **dict.fromkeys(("start", "end"), "a pool or a resource"),
    **dict.fromkeys(("cancellable", "prorate", "requests", "max_revenue", "timezone", "must_assign"), "a pool"),
    "per": "one of a resource's `limits`",
}


def key_hint(key: str, keys: Collection[str], *, as_rows: bool = False) -> str:
    """Return a sentence with a leading space, or "". `as_rows` words it for a table that has a row for each limit."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+?ly(?=cap|floor)|[A-Z]?[a-z]+|[A-Z]+", key[:200])]
    words = [word for word in words if word not in ("date", "at")] if {"start", "end"} & {*words} else words
    joined, side = "_".join(words), next((_SIDES[word] for word in reversed(words) if word in _SIDES), None)
    period = next((_PERIODS[word] for word in words if word in _PERIODS), None)
    if joined in keys:
        return f" Did you mean {shown(joined)}?"
    if joined in _HOMES:
        return f" It belongs to {_HOMES[joined]}."
    if _FREQUENCY.intersection(words):
        return _as_limit({"per": "page" if "page" in words else "user", "period": period or "day"}, "cap", as_rows)
    if period and (period, side, len(words)) != ("day", None, 2):  # `daily_cpa` is a misspelling.
        return _as_limit({"period": period}, side or "cap", as_rows)
    if side in keys and joined != "limit" and all(word in _SIDES or word in ("total", "volume") for word in words):
        return f" Did you mean {shown(side)}?"
    near = get_close_matches(joined, keys, n=1, cutoff=_MISSPELT)
    # A key that shares one whole word with another, and differs in the rest, is not a slip of the fingers.
    pairs = zip(words, near[0].split("_"), strict=False) if near and len(words) == near[0].count("_") + 1 else ()
    if near and all(get_close_matches(word, [other], cutoff=0.6) for word, other in pairs):
        return f" Did you mean {shown(near[0])}?"
    return _as_limit({"period": period}, "cap", as_rows) if period else ""


def _as_limit(keys: dict[str, str], side: str, as_rows: bool) -> str:
    if as_rows:
        cells = " and ".join(f"`{key}` {value}" for key, value in keys.items())
        return f" Write it as one of the resource's `limits`: a further row with {cells}, and the `{side}`."
    written = ", ".join(f'{key} = "{value}"' for key, value in keys.items())
    return f" Write it as one of a resource's `limits`, as in limits = [{{ {written}, {side} = … }}]."
