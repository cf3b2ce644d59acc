"""Build `report.html`: one self-contained page of bounded size, with its figures, style and script."""

from __future__ import annotations

import zlib
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from html import escape
from pathlib import Path
from string import Template

import msgspec

from allocator.decision.decider import Decider, Measurement
from allocator.decision.pool_status import Status
from allocator.formats.wording import count_of, number
from allocator.reporting.figures import Figures, pool_figures
from allocator.reporting.summary import Summary
from allocator.requests.dead_letters import DeadLetter

CHARTED_POINTS = 250_000  # All pools share this many points. More would chart more contracts, but slow a large replay.
LEAST_POINTS = 5_000  # A pool that is charted at all gets at least this many.
MOST_PLAIN_BYTES = 1_000_000  # Figures larger than this are compressed.
MOST_BYTES = 4_800_000
_SCRIPTS = ("words.js", "chart.js", "contracts.js", "page.js")
_WARNINGS = 100  # The page shows at most this many input warnings, of which there may be thousands.
_EXAMPLES, _LONGEST_TEXT = 3, 300  # Each reason shows this many dead letters, cut to this length.


class Report:
    """Collect what the page shows, one pool at a time."""

    def __init__(self, pools: int) -> None:
        self._share = max(CHARTED_POINTS // pools, LEAST_POINTS)
        # Pools with violations have a separate budget.
        self._points_left = {True: CHARTED_POINTS, False: CHARTED_POINTS}
        self._pools: list[Figures] = []
        self._examples: dict[str, list[tuple[str, str]]] = {}

    def add_pool(self, status: Status, decider: Decider, measurements: Sequence[Measurement]) -> None:
        violating = _violations(status) > 0
        self._points_left[violating] -= self._share
        self._pools.append(
            pool_figures(status, decider, measurements, self._share * (self._points_left[violating] >= 0))
        )

    def add_dead_letters(self, letters: Iterable[DeadLetter]) -> None:
        for letter in letters:
            if len(examples := self._examples.setdefault(letter.reason, [])) < _EXAMPLES:
                examples.append((letter.source.rpartition("/")[2], letter.detail[:_LONGEST_TEXT]))

    def page(self, summary: Summary) -> bytes:
        data = {
            "dead_letters_by_reason": summary["dead_letters_by_reason"],
            "warnings": summary["warnings"][:_WARNINGS],
        }
        return _page(summary, data | {"examples": self._examples, "pool_count": len(self._pools)}, self._pools)


def _violations(status: Status | Figures) -> int:
    return status["floors_missed"] + status["caps_broken"]


def _page(summary: Summary, data: Mapping[str, object], pools: Sequence[Figures]) -> bytes:
    violating_first = sorted(pools, key=_violations, reverse=True)
    kept, headline = _verdict(pools)
    folder = Path(__file__).with_name("static")
    script = "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        kept="kept" if kept else "broken",
        headline=escape(headline),
        outcome=escape(_outcome(summary, pools)),
        style=(folder / "page.css").read_text("utf-8"),
        data=_embedded(data, violating_first),
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )
    return page.encode()


def _verdict(pools: Sequence[Figures]) -> tuple[bool, str]:
    """Return whether every contract was kept, and the headline that says so."""
    missed, broken = (sum(pool[key] for pool in pools) for key in ("floors_missed", "caps_broken"))
    if not missed and not broken:
        if not any(pool["requests"] for pool in pools):
            return False, "No request was decided."
        return True, "Every floor was met, and no cap was broken."
    floors = (
        f"{count_of(missed, 'floor')} {'was' if missed == 1 else 'were'} missed" if missed else "Every floor was met"
    )
    caps = f"{count_of(broken, 'cap')} {'was' if broken == 1 else 'were'} broken" if broken else "No cap was broken"
    return False, f"{floors}. {caps}."


def _outcome(summary: Summary, pools: Sequence[Figures]) -> str:
    """Return the sentence under the headline, which gives the requests and the revenue."""
    outcome = count_of(summary["requests"], "request")
    if len(pools) > 1:  # Different pools' revenues need not be in one currency.
        violating = sum(_violations(pool) > 0 for pool in pools)
        outcome += f" in {len(pools):,} pools, of which {len(pools) - violating:,} kept every contract."
    else:
        (pool,) = pools
        outcome += f" {'cost' if pool['revenue'] < 0 else 'earned'} {number(abs(pool['revenue']))}"
        outcome += "." if pool["ratio"] is None else f": {pool['ratio']:.2%} of the best result in hindsight."
    if early := sum(pool["missed_with_time_left"] for pool in pools):
        outcome += f" Of the missed floors, {early:,} still had time when the log ended."
    if summary["dead_letters"]:
        outcome += f" {count_of(summary['dead_letters'], 'record')} could not be used."
    return outcome


def _embedded(data: Mapping[str, object], pools: list[Figures]) -> str:
    """Encode the figures for a script element: as JSON with `<` escaped, or deflated in Base64 if they are large.

    If they are still too large, the last resources or pools are dropped.
    """
    while True:
        text = msgspec.json.encode({**data, "pools": pools})
        if len(text) <= MOST_PLAIN_BYTES and len(plain := text.replace(b"<", rb"\u003c")) <= MOST_PLAIN_BYTES:
            return plain.decode()
        if len(packed := b64encode(zlib.compress(text, 4))) <= MOST_BYTES:
            return packed.decode()
        share = 0.95 * MOST_BYTES / len(packed)
        rows = int(share * max(len(pool["resources"]["name"]) for pool in pools))
        if rows >= len(pools):
            pools = [
                pool | {"resources": {key: each[:rows] for key, each in pool["resources"].items()}} for pool in pools
            ]
        else:
            pools = pools[: int(share * len(pools))]
