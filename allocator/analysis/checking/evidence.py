"""Read logs as evidence about each pool's horizon: either as that horizon itself, or as a sample of it."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from allocator.analysis.hindsight_log import reduced
from allocator.analysis.horizon_programs import HorizonProgram, hindsight_programs
from allocator.contracts.local_time import DAY
from allocator.contracts.pool import UNCOUNTED, Pool, span_of
from allocator.contracts.resource import resource_from, resource_table
from allocator.contracts.values import LARGEST
from allocator.errors import shown
from allocator.formats.files import Files
from allocator.formats.logs import Progress, decode_chunk, read_logs
from allocator.formats.wording import NO_MUST_ASSIGN, count_of
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from allocator.requests.record import Amend
from allocator.sequencing.sequencer import Sequencer
from allocator.sequencing.standing_steps import standing_steps
from allocator.sequencing.steps import Notice, SequencedBlock, Step

# A log that spans less than this share of a pool's dates is a sample of the horizon, and not the horizon.
LEAST_COVERAGE = 0.9
_NO_CHOICE = "No request has more than one option. If the log holds only what was chosen, see `allocator prepare`."
_AMOUNTS = ("floor", "cap", "daily_cap", "rebate")

_TermsChange = Callable[[dict[str, Any]], dict[str, Any]]  # It rewrites one resource's table from `pools.toml`.


@dataclass
class Evidence:
    """One pool's sequenced log. Each of its requests stands for `weight` requests of the horizon."""

    pool: Pool
    log: list[list[Step]] = field(default_factory=list)
    weight: float = 1.0
    notes: list[str] = field(default_factory=list)

    @property
    def blocks(self) -> list[SequencedBlock]:
        return [step for *_, step in standing_steps(self.log) if isinstance(step, SequencedBlock)]

    @property
    def requests(self) -> int:
        return sum(len(block.requests) for block in self.blocks if not block.closed)

    def horizons(self) -> list[HorizonProgram]:
        """Return the program of each horizon, with every contract scaled down to the size of the log."""

        def shrunk(terms: dict[str, Any]) -> dict[str, Any]:
            if terms.get("per"):  # More requests bring more values too, by a factor that the log does not tell.
                return terms if self.weight >= 1 else terms | {"cap": LARGEST}
            amounts = (key for key in _AMOUNTS if isinstance(terms.get(key), int | float))
            further = {"limits": list(map(shrunk, terms["limits"]))} if terms.get("limits") else {}
            return terms | {key: terms[key] / self.weight for key in amounts} | further

        pool = self.pool if self.weight == 1 else _with_terms(self.pool, shrunk)
        log = [
            reduced(_amended(step, shrunk) if isinstance(step, Amend) else step for step in steps) for steps in self.log
        ]
        return list(hindsight_programs(pool if pool.timed else replace(pool, requests=self.requests), log))


class LogEvidence(NamedTuple):
    """The evidence for every pool, with the count of dead letters and the input warnings."""

    pools: dict[str, Evidence]
    dead_letters: int
    warnings: list[str]


def gather(
    pools: Mapping[str, Pool], logs: Sequence[str], files: Files, share: float | None, progress: Progress
) -> LogEvidence:
    """Read the logs for every pool. `share` is the share of all requests that they hold, if the user gave it."""
    gathered = _read(pools, logs, files, progress)
    undated = {name: found for name, each in gathered.pools.items() if (found := _undated(each, share or 1.0))}
    if undated:
        again = _read({**pools, **{name: each.pool for name, each in undated.items()}}, logs, files, lambda _: None)
        gathered = again._replace(
            pools=again.pools | {n: replace(e, log=again.pools[n].log) for n, e in undated.items()}
        )
    for name, evidence in gathered.pools.items():
        if evidence.requests:
            _weigh(
                evidence, share, counted=name in undated and bool(evidence.pool.requests) and not evidence.pool.timed
            )
            evidence.notes += [*_unchecked_frequency_caps(evidence), *_likely_mistakes(evidence)]
        evidence.notes += [step.warning for *_, step in standing_steps(evidence.log) if isinstance(step, Notice)]
    return gathered


def _read(pools: Mapping[str, Pool], logs: Sequence[str], files: Files, progress: Progress) -> LogEvidence:
    sequencers = {
        name: Sequencer(replace(pool, requests=pool.requests if pool.timed else UNCOUNTED, history=None))
        for name, pool in pools.items()
    }
    evidence, decoder = {name: Evidence(pool) for name, pool in pools.items()}, Decoder.for_pools(pools)
    warnings: dict[str, None] = {}
    first: list[DeadLetter] = []
    bad_records = 0
    for chunk in read_logs(logs, files, progress):
        decoded = decode_chunk(chunk, decoder)
        letters = list(decoded.dead_letters)
        for block in decoded.blocks:
            steps, _, dead_letters = sequencers[block.pool].push(block)
            evidence[block.pool].log.append(steps)
            letters += dead_letters
        warnings |= dict.fromkeys(decoded.warnings)
        first, bad_records = first or letters[:1], bad_records + len(letters)
    for letter in first:
        warnings[f"{count_of(bad_records, 'bad record')} left out, such as {letter.source}: {letter.detail}"] = None
    return LogEvidence(evidence, bad_records, list(warnings))


def _undated(evidence: Evidence, share: float) -> Evidence | None:
    """Return empty evidence for the pool without its dates if the log is from other days, and otherwise None.

    That is the case when last month's export is used to check next month's contracts.
    """
    pool, blocks = evidence.pool, evidence.blocks
    if not pool.timed or not blocks:
        return None
    if pool.period:
        if evidence.requests:
            return None
        note = "The log lies outside the pool's dates, so its own periods stand for the pool's. Dates are not checked."
        return Evidence(replace(_with_terms(pool, _without("start", "end")), start=None, end=None), notes=[note])

    first, last = float(blocks[0].clock[0]), float(blocks[-1].clock[-1])
    opens, closes = span_of(pool, pool.zone)
    opens, step = max(opens, first) if pool.start is None else opens, min(DAY, last - first)
    if opens < closes and min(last + step, closes) - max(first - step, opens) >= LEAST_COVERAGE * (closes - opens):
        return None
    count = sum(len(block.requests) for block in blocks) / share
    horizon: int | None
    if pool.requests:
        horizon, source = pool.requests, "the forecast in `requests`"
    elif opens < closes and first < last:
        spanned = last - first if last - first < DAY / 2 else math.ceil((last - first + 1) / DAY) * DAY
        horizon, source = max(round(count * (closes - opens) / spanned), 1), "the log's own rate"
    else:
        horizon, source = None, "the log's length"
    note = (
        f"The log does not cover the pool's dates, so the horizon's length comes from {source}. "
        "Dates, further limits and pacing are not checked."
    )
    plain = _with_terms(pool, _without("start", "end", "daily_cap", "limits", "pacing"))
    return Evidence(replace(plain, start=None, end=None, profile=None, history=None, requests=horizon), notes=[note])


def _weigh(evidence: Evidence, share: float | None, *, counted: bool) -> None:
    """Set how many requests each logged one stands for. `counted` says that the horizon already allows for `share`."""
    pool, requests = evidence.pool, evidence.requests
    if share and not counted:
        evidence.weight = 1 / share
    elif pool.requests and not pool.timed:
        evidence.weight = pool.requests / requests
    elif pool.requests and not pool.period and requests < pool.requests / 2:
        evidence.notes.append(
            f"The log has {requests:,} requests, and the forecast is {pool.requests:,}. "
            "If the log is a sample, give its share with --sample."
        )
    if not pool.timed:
        evidence.pool = replace(pool, requests=max(round(requests * evidence.weight), 1))


def _unchecked_frequency_caps(evidence: Evidence) -> Iterator[str]:
    if evidence.weight != 1 and any(len(block.values) for block in evidence.blocks):
        if evidence.weight < 1:
            yield "Frequency caps are not checked, since the log has more requests than the horizon."
        else:
            yield "Frequency caps are checked only on the sample's own requests, and may bind more over all of them."


def _likely_mistakes(evidence: Evidence) -> Iterator[str]:
    """Yield a note for each sign that the log or the contracts are not what the user meant."""
    pool, parts = evidence.pool, [block.requests.options for block in evidence.blocks]
    if pool.must_assign and all(np.diff(options.first_option).max(initial=0) < 2 for options in parts):
        yield _NO_CHOICE
    if not pool.must_assign and -math.inf < max(options.revenue.max(initial=-math.inf) for options in parts) < 0:
        yield NO_MUST_ASSIGN
    used = set(np.concatenate([np.unique(options.resource) for options in parts]).tolist())
    if unused := [
        name for column, (name, terms) in enumerate(pool.resources.items()) if terms.floor and column not in used
    ]:
        others = f" or {count_of(len(unused) - 1, 'other floor')}" * (len(unused) > 1)
        yield f"No option in the log counts toward the floor of {shown(unused[0])}{others}."


def _without(*keys: str) -> _TermsChange:
    return lambda terms: {key: value for key, value in terms.items() if key not in keys}


def _with_terms(pool: Pool, change: _TermsChange) -> Pool:
    changed = {name: resource_from(change(resource_table(each))) for name, each in pool.resources.items()}
    return replace(pool, resources=changed, requests=pool.requests if pool.timed else None)


def _amended(event: Amend, change: _TermsChange) -> Amend:
    changes = {name: change(terms) for name, terms in json.loads(event.changes).items()}
    return msgspec.structs.replace(event, changes=json.dumps(changes))
