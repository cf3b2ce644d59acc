"""Read logs, or the pools' histories, as evidence about each pool's horizon."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from allocator.analysis.checking.channels import ChannelAudit
from allocator.analysis.checking.coverage import uncovered_dates
from allocator.analysis.checking.evidence import Evidence
from allocator.analysis.checking.layout import Layout
from allocator.analysis.checking.notes import evidence_notes, likely_mistakes, unknown_supply
from allocator.analysis.survey import Survey, survey
from allocator.contracts.pool import UNCOUNTED, Pool
from allocator.errors import InputError
from allocator.formats.files import AnyFiles, Files
from allocator.formats.logs import Progress, decode_chunk, find_logs, read_logs
from allocator.formats.wording import count_of
from allocator.requests.blocks import Block
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from allocator.sequencing.history import check_history
from allocator.sequencing.sequencer import Sequencer
from allocator.sequencing.standing_steps import standing_steps
from allocator.sequencing.steps import Notice, SequencedBlock

MOST_REFUSED = 0.25  # If a larger share of a log's records is bad, the rest says too little about its traffic.
_NOT_LOST = ("duplicate", "unknown_pool")  # Leaving these out takes no traffic from the pools.
_NO_LEVEL = (
    "The log has no times, so it cannot tell how many requests the pool's dates bring. Add a `time` to each request, "
    "or give the pool `requests`."
)


class LogEvidence(NamedTuple):
    """The evidence for every pool, with the count of dead letters and the input warnings."""

    pools: dict[str, Evidence]
    dead_letters: int
    warnings: list[str]


def gather(
    pools: Mapping[str, Pool],
    logs: Sequence[str],
    files: Files,
    share: float | None,
    progress: Progress = lambda _: None,
    *,
    is_history: bool = False,
) -> LogEvidence:
    """Read the logs for every pool. `share` is the share of all requests that they hold, if the user gave it.

    Raise InputError if the requests that can be read are too few of them.
    """
    surveys, decoder = survey(pools, logs, files), Decoder.for_pools(pools)
    readers = {name: _PoolReader(pool, surveys.get(name), share, is_history) for name, pool in pools.items()}
    warnings: dict[str, None] = {}
    bad, records = _BadRecords(), 0
    for chunk in read_logs(logs, files, progress):
        decoded = decode_chunk(chunk, decoder)
        bad.add(letter for letter in decoded.dead_letters if not (is_history and letter.reason == "unknown_pool"))
        records += sum(letter.reason not in _NOT_LOST for letter in decoded.dead_letters)
        for block in decoded.blocks:
            bad.add(readers[block.pool].add(block))
            records += len(block.requests)
        warnings |= dict.fromkeys(decoded.warnings)
    for reader in readers.values():
        bad.add(reader.finish())
    if bad.lost > MOST_REFUSED * records and any(reader.evidence.requests for reader in readers.values()):
        problem = (
            f"{bad.lost:,} of {count_of(records, 'record')} cannot be read, which is too many to check the floors."
        )
        raise InputError(" ".join([problem, *warnings, f"The first is {bad.example}"]))
    if bad.count:
        warnings[f"{count_of(bad.count, 'bad record')} left out, such as {bad.example}"] = None
    return LogEvidence({name: reader.evidence for name, reader in readers.items()}, bad.count, list(warnings))


def gather_histories(pools: Mapping[str, Pool], share: float | None) -> LogEvidence:
    """Read each pool's `history` in place of a log. A bad one is no error, since a running pool needs none."""
    evidence, dead_letters, warnings, files = {}, 0, list[str](), AnyFiles()
    for name, pool in pools.items():
        try:
            check_history(pool)
            if pool.history:
                paths = [path for path, _ in find_logs(pool.history, files)]
                found = gather({name: pool}, paths, files, share, is_history=True)
                evidence[name], dead_letters = found.pools[name], dead_letters + found.dead_letters
                warnings += found.warnings
        except InputError as error:
            warnings.append(str(error))
    return LogEvidence(evidence, dead_letters, list(dict.fromkeys(warnings)))


class _BadRecords:
    """Count the bad records, and those that are lost traffic. The example is the first of those, if there is one."""

    def __init__(self) -> None:
        self.count, self.lost, self.example = 0, 0, ""

    def add(self, letters: Iterable[DeadLetter]) -> None:
        for letter in letters:
            is_lost = letter.reason not in _NOT_LOST
            if not self.count or (is_lost and not self.lost):
                self.example = f"{letter.source}: {letter.detail}"
            self.count, self.lost = self.count + 1, self.lost + is_lost


class _PoolReader:
    """Sequence one pool's log: as it comes if it is the horizon, and otherwise once it is laid over the dates."""

    def __init__(self, pool: Pool, log: Survey | None, share: float | None, is_history: bool) -> None:
        self.evidence, self._share = Evidence(pool, is_raw=pool.channels is not None), share
        self._sequencer = Sequencer(replace(pool, requests=pool.requests if pool.timed else UNCOUNTED, history=None))
        self._audit = None if pool.channels is None else ChannelAudit(pool)
        if log and log.examples:
            if not (log.counts or pool.requests or (share and not pool.period)):
                self.evidence.notes.append(_NO_LEVEL)
            elif dates := uncovered_dates(log, is_history=is_history):
                self.evidence.layout = Layout(log, dates, share, is_history=is_history)

    def add(self, block: Block) -> list[DeadLetter]:
        if self._audit:
            self._audit.add(block)
        self.evidence.is_raw &= not len(block.requests.options.revenue)
        return self.evidence.layout.add(block) if self.evidence.layout else self._sequence(block)

    def finish(self) -> list[DeadLetter]:
        """Complete the evidence, and return the bad records that only laying the log out has shown."""
        evidence, letters = self.evidence, dict[str, DeadLetter]()
        for block in evidence.layout.blocks() if evidence.layout else ():
            letters |= {letter.source: letter for letter in self._sequence(block)}
        evidence.causes += self._audit.causes() if self._audit else []
        if evidence.requests:
            self._weigh()
            evidence.unknown = dict.fromkeys(unknown_supply(evidence))
            evidence.notes += evidence_notes(evidence)
            evidence.causes += likely_mistakes(evidence)
        evidence.notes += [step.warning for *_, step in standing_steps(evidence.log) if isinstance(step, Notice)]
        if self._audit:
            evidence.causes += self._audit.untaken()  # This may be meant, or follow from the others, so it is last.
            evidence.notes += self._audit.notes()
        return list(letters.values())

    def _sequence(self, block: Block) -> list[DeadLetter]:
        steps, _, dead_letters = self._sequencer.push(block)
        self.evidence.log.append([step for step in steps if not (isinstance(step, SequencedBlock) and step.closed)])
        return dead_letters

    def _weigh(self) -> None:
        """Set how many requests each sequenced one stands for."""
        evidence, pool, requests = self.evidence, self.evidence.pool, self.evidence.requests
        if evidence.layout:
            evidence.weight = evidence.layout.weight
        elif self._share:
            evidence.weight = 1 / self._share
        elif pool.requests and not pool.timed:
            evidence.weight = pool.requests / requests
        if not pool.timed:
            evidence.pool = replace(pool, requests=max(round(requests * evidence.weight), 1))
