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

from allocator.decision.decider import Decider
from allocator.decision.measurement import Measurement
from allocator.decision.pool_status import Status
from allocator.formats.wording import count_of, is_cost, money, net_revenue
from allocator.reporting.figures import Figures, pool_figures
from allocator.reporting.gain import gain_caveats, gain_headline
from allocator.reporting.shortcomings import (
    AS_GOOD_AS_HINDSIGHT,
    against_hindsight,
    failures,
    gravity,
    listed,
    shortcomings,
)
from allocator.reporting.summary import Summary
from allocator.requests.dead_letters import DeadLetter

CHARTED_POINTS = 250_000  # All pools share this many points. More would chart more contracts, but slow a large replay.
LEAST_POINTS = 5_000  # A pool that is charted at all gets at least this many.
CHARTED_MEASUREMENTS, LEAST_MEASUREMENTS = 2_000, 20  # The pools share these likewise, as each takes time to read.
MOST_PLAIN_BYTES = 1_000_000  # Figures larger than this are compressed.
MOST_BYTES = 4_800_000
_SCRIPTS = ("words.js", "chart.js", "contracts.js", "page.js")
_WARNINGS = 100  # The page shows at most this many input warnings, of which there may be thousands.
_EXAMPLES, _LONGEST_TEXT = 3, 300  # Each reason shows this many dead letters, cut to this length.


class Report:
    """Collect what the page shows, one pool at a time."""

    def __init__(self, pools: int) -> None:
        self._share = max(CHARTED_POINTS // pools, LEAST_POINTS)
        self._measurements = max(CHARTED_MEASUREMENTS // pools, LEAST_MEASUREMENTS)
        # Pools with violations have a separate budget.
        self._points_left = {True: CHARTED_POINTS, False: CHARTED_POINTS}
        self._pools: list[Figures] = []
        self._examples: dict[str, list[tuple[str, str]]] = {}

    def add_pool(self, status: Status, decider: Decider, measurements: Sequence[Measurement]) -> None:
        violating = bool(failures(status))
        self._points_left[violating] -= self._share
        step = -(-len(measurements) // self._measurements) or 1
        measurements = measurements[step - 1 :: step]
        self._pools.append(
            pool_figures(status, decider, measurements, self._share * (self._points_left[violating] >= 0))
        )

    def add_dead_letters(self, letters: Iterable[DeadLetter]) -> None:
        for letter in letters:
            if len(examples := self._examples.setdefault(letter.reason, [])) < _EXAMPLES:
                examples.append((letter.source.rpartition("/")[2], letter.detail[:_LONGEST_TEXT]))

    def page(self, summary: Summary) -> bytes:
        data = {
            "as_good_as_hindsight": AS_GOOD_AS_HINDSIGHT,
            "dead_letters": summary["dead_letters"],
            "dead_letters_by_reason": summary["dead_letters_by_reason"],
            "warnings": summary["warnings"][:_WARNINGS],
        }
        for pool in self._pools:
            pool["shortcomings"] = listed(shortcomings([summary["pools"][pool["name"]]], summary["dead_letters"]))
        return _page(summary, data | {"examples": self._examples, "pool_count": len(self._pools)}, self._pools)


def _page(summary: Summary, data: Mapping[str, object], pools: Sequence[Figures]) -> bytes:
    violating_first = sorted(pools, key=lambda pool: gravity(summary["pools"][pool["name"]]), reverse=True)
    clauses = shortcomings(summary["pools"].values(), summary["dead_letters"])
    gain, kept = _gain(list(summary["pools"].values())), _contracts_kept(summary)
    headline, untold = (gain, clauses) if gain else (_shortfall(summary, clauses) or kept, clauses[2:])
    outcome = f"{kept} " * (kept not in ("", headline)) + _outcome(summary, pools, clauses, untold)
    folder = Path(__file__).with_name("static")
    script = "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        kept="broken" if clauses or any(map(_is_doubtful, summary["pools"].values())) else "kept",
        headline=escape(headline),
        outcome=escape(outcome),
        style=(folder / "page.css").read_text("utf-8"),
        data=_embedded(data, violating_first),
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )
    return page.encode()


def _gain(statuses: Sequence[Status]) -> str:
    """Return the headline of a run with an actual routing, or "" if it has none. Pools may differ in currency."""
    compared = [status for status in statuses if "actual" in status]
    if len(statuses) == 1 or not compared:
        return "".join(map(gain_headline, compared))
    gains = [status["actual"]["gain"] for status in compared]
    counts = {"saved" if is_cost(*compared) else "gained": sum(gain > 0 for gain in gains)}
    counts |= {"lost": sum(gain < 0 for gain in gains), "broke even": gains.count(0)}
    results = listed([f"{count_of(count, 'pool')} {verb}" for verb, count in counts.items() if count])
    return f"Against the actual routing, {results}{', but not like for like' * any(map(gain_caveats, compared))}."


def _is_doubtful(status: Status) -> bool:
    return "actual" in status and bool(status["actual"]["gain"] < 0 or gain_caveats(status))


def _contracts_kept(summary: Summary) -> str:
    """Return a sentence that says so if requests were assigned and every pool kept its contracts, or else ""."""
    statuses = summary["pools"].values()
    failed = {key for status in statuses for key in failures(status)}
    if failed & {"stopped", "floors_missed", "caps_broken"} or not any(status["assigned"] for status in statuses):
        return ""
    if any("rebates" in status for status in statuses):
        return "No floor was missed, and no cap was broken."  # A rebate's floor may be unmet, and yet not missed.
    return "Every floor was met, and no cap was broken."


def _shortfall(summary: Summary, clauses: list[str]) -> str:
    """Return the run's two gravest shortcomings, or "" if it has none."""
    if not summary["requests"] and len(clauses) == 1:
        return "No request was decided."
    return " ".join(f"{clause.capitalize()}." for clause in clauses[:2])


def _outcome(summary: Summary, pools: Sequence[Figures], clauses: list[str], untold: list[str]) -> str:
    """Return sentences with the requests, the revenue, and the shortcomings that the headline left `untold`."""
    outcome = count_of(summary["requests"], "request")
    if len(pools) > 1:  # Different pools' revenues need not be in one currency.
        kept = sum(not pool["failures"] for pool in pools)
        outcome += f" in {len(pools):,} pools, of which {kept:,} kept every contract"
    else:
        (pool,) = pools
        status = summary["pools"][pool["name"]]
        outcome += f" {'cost' if pool['costs'] else 'earned'} {money(net_revenue(status), pool['costs'])}"
        if beside := [key for key in ("penalties", "rebates") if pool[key]]:
            outcome += f" after {listed(beside)}"
        if pool["bound"] is not None:
            outcome, untold = f"{outcome}, {against_hindsight(status, clauses)}", []
    outcome += f". Also, {listed(untold)}." if untold else "."
    if early := sum(pool["missed_with_time_left"] for pool in pools):
        outcome += f" Of the missed floors, {early:,} still had time when the log ended."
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
