"""The first stateful step: each pool's sequencer, behind a buffer that restores the log's order."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import apache_beam as beam
import msgspec
import numpy as np

from allocator.contracts.pool import Pool, binding_table
from allocator.engine import new_sequencer
from allocator.errors import InputError
from allocator.reporting.entries import Diagnostics
from allocator.requests.blocks import Block
from allocator.sequencing.stages import Sample
from allocator.sequencing.steps import Adopt, SequencedBlock, Step
from allocator.state.packing import Parts, nested, pack, unpack, within
from allocator.state.pool_snapshot import read_snapshot
from pipelines.transforms import counters
from pipelines.transforms.completeness import out_of_order, undecided
from pipelines.transforms.elements import DeciderInput, Instructions, PoolBlock
from pipelines.transforms.order import InOrder
from pipelines.transforms.pool_state import JOURNAL, VERSION, PoolStates

# A Flink savepoint depends on these tags, so they keep their first names.
SAMPLES, DIAGNOSTICS = "samples", "refusals"


class OrderedSequencer:
    """Turns one pool's blocks, in any order, into numbered instructions for its decider and samples for the LPs."""

    def __init__(self, pool: Pool, index: int) -> None:
        self._sequencer, self._index = new_sequencer(pool), index
        self.waiting = InOrder(PoolBlock)
        self._sent, self._begun = 0, False
        self._contracts = _fingerprint(pool)

    def push(self, element: PoolBlock) -> Iterator[Instructions | Sample | Diagnostics]:
        if not (self._begun or element.resume):
            self._sequencer.start()  # Only a new pool reads its history.
        self._begun = True
        if element.span is None:
            yield from self._take(element, element.block)
            return
        self.waiting.add(element.span, element)
        while due := self.waiting.pop(element.span.source):
            yield from self._take(due[0], _without_repeats(*due))

    def state(self) -> Parts:
        parts = nested("sequencer", self._sequencer.state()) | nested("waiting", self.waiting.state())
        return parts | {"sent": pack(self._sent), "contracts": self._contracts}

    def load(self, parts: Parts) -> None:
        if parts["contracts"] != self._contracts:
            raise InputError(
                f"pools.{self._sequencer.pool.name}: the saved state is of other contracts or another policy. "
                "Start with the earlier ones, and change them with an `amend` event."
            )
        self._sequencer.load(within("sequencer", parts))
        self.waiting.load(within("waiting", parts))
        self._sent, self._begun = unpack(parts["sent"], int), True

    def _take(self, element: PoolBlock, block: Block | None) -> Iterator[Instructions | Sample | Diagnostics]:
        if element.resume:
            state = read_snapshot(element.resume)
            self._sequencer = new_sequencer(self._sequencer.pool)
            self._sequencer.load(state.sequencer)
            yield self._instruct(self._sequencer.samples_given, resume=state.decider)
        dead_letters = []
        for steps, samples, refused in map(self._sequencer.push, self._sequencer.offers.parts(block) if block else ()):
            dead_letters += refused
            yield from samples
            for part in _cut_at_estimates(steps):
                yield self._instruct(part[0].stage + 1 if isinstance(part[0], Adopt) else 0, steps=part)
        if dead_letters:
            yield Diagnostics(element.number, self._index, dead_letters)
        if element.checkpoint:
            yield self._instruct(self._sequencer.samples_given, checkpoint=self._sequencer.state())

    def _instruct(self, estimates: int, **content: Any) -> Instructions:
        self._sent += 1
        return Instructions(self._sent - 1, estimates, **content)


def _fingerprint(pool: Pool) -> bytes:
    """Return a digest of the contracts, which savepoints store.

    It leaves out keys at their default, since a later release may add some, and a path, since files may move.
    """
    defaults = {field.name: field.default for field in fields(pool)} | {"distribution": pool.distribution}
    table = {key: value for key, value in binding_table(pool).items() if value != defaults[key]}
    return hashlib.sha256(msgspec.json.encode([list(pool.resources), table], order="sorted")).digest()


def _without_repeats(element: PoolBlock, passed: int) -> Block | None:
    """Drop the records before `passed`. After a restore, a source may cut its records into other spans."""
    if element.block is None or element.span is None or element.span.start == passed:
        return element.block
    return element.block.take(np.flatnonzero(element.block.sources.number >= passed))


def _cut_at_estimates(steps: list[Step]) -> Iterator[list[Step]]:
    """Start a new list of steps at each estimate, so that the requests before its position never wait for it."""
    starts = [place for place, step in enumerate(steps) if place == 0 or isinstance(step, Adopt)]
    return (steps[start:stop] for start, stop in zip(starts, [*starts[1:], len(steps)], strict=False))


class Sequence(beam.DoFn):
    """Runs an `OrderedSequencer` for each pool."""

    def __init__(self, pools: Mapping[str, Pool]) -> None:
        self._pools = {name: (pool, index) for index, (name, pool) in enumerate(pools.items())}
        self._states = PoolStates[OrderedSequencer]()

    def process(
        self,
        keyed: tuple[str, PoolBlock],
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        version: Any = beam.DoFn.StateParam(VERSION),
    ) -> Iterator:
        pool, element = keyed
        with self._states.open(pool, journal, version, lambda: OrderedSequencer(*self._pools[pool])) as sequencer:
            held = sequencer.waiting.held
            for result in sequencer.push(element):
                if isinstance(result, Instructions):
                    yield pool, DeciderInput(instructions=result)
                    yield undecided(pool, sum(len(s.requests) for s in result.steps if isinstance(s, SequencedBlock)))
                elif isinstance(result, Sample):
                    yield beam.TaggedOutput(SAMPLES, result)
                else:
                    counters.DEAD_LETTERS.inc(len(result.dead_letters))
                    yield beam.TaggedOutput(DIAGNOSTICS, result)
            if element.span:
                yield out_of_order(pool, sequencer.waiting.held - held, sequencer.waiting.passed[element.span.source])
