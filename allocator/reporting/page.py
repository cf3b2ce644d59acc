"""Put the figures, the style and the script into one page of bounded size."""

from __future__ import annotations

import zlib
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from html import escape
from pathlib import Path
from string import Template

import msgspec

from allocator.decision.decider import Decider, Reading
from allocator.decision.pool_status import Status
from allocator.formats.wording import count_of, number
from allocator.reporting.figures import Figures, pool_figures
from allocator.reporting.summary import Summary
from allocator.requests.dead_letters import DeadLetter

CHARTED_POINTS = 250_000  # in all pools; more would chart more contracts, and slow every replay that has so many
LEAST_POINTS = 5_000  # for a pool that is charted at all
MOST_PLAIN_BYTES = 1_000_000  # larger figures are compressed
MOST_BYTES = 4_800_000
_SCRIPTS = ("words.js", "chart.js", "contracts.js", "page.js")
_WARNINGS = 100  # about the logs, of which there may be thousands
_EXAMPLES, _LONGEST_TEXT = 3, 300  # of dead letters, for each reason


class Report:
    """Gathers what the page shows, a pool at a time."""

    def __init__(self, pools: int) -> None:
        self._share = max(CHARTED_POINTS // pools, LEAST_POINTS)
        self._room = {True: CHARTED_POINTS, False: CHARTED_POINTS}  # pools in trouble have their own
        self._pools: list[Figures] = []
        self._examples: dict[str, list[tuple[str, str]]] = {}

    def add_pool(self, status: Status, decider: Decider, readings: Sequence[Reading]) -> None:
        troubled = _trouble(status) > 0
        self._room[troubled] -= self._share
        self._pools.append(pool_figures(status, decider, readings, self._share * (self._room[troubled] >= 0)))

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


def _trouble(status: Status | Figures) -> int:
    return status["floors_missed"] + status["caps_broken"]


def _page(summary: Summary, data: Mapping[str, object], pools: Sequence[Figures]) -> bytes:
    troubled_first = sorted(pools, key=_trouble, reverse=True)
    kept, headline = _verdict(pools)
    folder = Path(__file__).with_name("static")
    script = "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        kept="kept" if kept else "broken",
        headline=escape(headline),
        outcome=escape(_outcome(summary, pools)),
        style=(folder / "page.css").read_text("utf-8"),
        data=_embedded(data, troubled_first),
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )
    return page.encode()


def _verdict(pools: Sequence[Figures]) -> tuple[bool, str]:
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
    outcome = count_of(summary["requests"], "request")
    if len(pools) > 1:  # revenues of different pools need not be in one currency
        troubled = sum(_trouble(pool) > 0 for pool in pools)
        outcome += f" in {len(pools):,} pools, of which {len(pools) - troubled:,} kept every contract."
    else:
        (pool,) = pools
        outcome += f" {'cost' if pool['revenue'] < 0 else 'earned'} {number(abs(pool['revenue']))}"
        outcome += "." if pool["ratio"] is None else f": {pool['ratio']:.2%} of the best result in hindsight."
    if summary["dead_letters"]:
        outcome += f" {count_of(summary['dead_letters'], 'record')} could not be used."
    return outcome


def _embedded(data: Mapping[str, object], pools: list[Figures]) -> str:
    """JSON that cannot end its element, or else that deflated in Base64, without the last rows if it must be."""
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
