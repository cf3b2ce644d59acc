"""One pool from records to assignments in a single process, with each estimate made as soon as it can be."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from allocator.contracts.pool import Pool, require_horizon
from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Decider, Reading
from allocator.policies.estimation import Estimate, estimate_stage
from allocator.policies.registry import make_policy
from allocator.requests.blocks import Block
from allocator.requests.dead_letters import DeadLetter
from allocator.sequencing.sequencer import Sequencer
from allocator.sequencing.steps import Step
from allocator.state.pool_snapshot import PoolState, read_snapshot, write_snapshot
from allocator.state.snapshot import loading

Prices = Mapping[str, Mapping[str, float]]  # by pool, then by resource


def new_sequencer(pool: Pool) -> Sequencer:
    """Return a sequencer that collects the samples that the pool's policy asks for."""
    require_horizon(pool)
    return Sequencer(pool, make_policy(pool).stage)


class Outcome(NamedTuple):
    steps: list[Step]
    assignments: list[AssignmentBlock]
    readings: list[Reading]
    dead_letters: list[DeadLetter]


class Plan(NamedTuple):
    """All that follows from a block and needs no decision, so it can be made while an earlier one is followed."""

    steps: list[Step]
    estimates: list[Estimate]
    dead_letters: list[DeadLetter]


class Engine(NamedTuple):
    sequencer: Sequencer
    decider: Decider

    @classmethod
    def start(cls, pool: Pool, *, explain: bool = False, prices: Mapping[str, float] | None = None) -> Engine:
        engine = cls(new_sequencer(pool), Decider(pool, explain=explain))
        engine.decider.start(prices)
        return engine

    @classmethod
    def restore(cls, snapshot: bytes, *, explain: bool = False) -> Engine:
        state = read_snapshot(snapshot)
        with loading():
            sequencer, decider = new_sequencer(state.pool), Decider(state.pool, explain=explain)
            sequencer.load(state.sequencer)
            decider.load(state.decider)
            decider.check_follows(sequencer.seq, sequencer.estimates_due)
        return cls(sequencer, decider)

    def snapshot(self) -> bytes:
        return write_snapshot(PoolState(self.decider.pool, self.sequencer.state(), self.decider.state()))

    def push(self, block: Block) -> Outcome:
        return self.follow(self.plan(block))

    def plan(self, block: Block) -> Plan:
        steps, samples, dead_letters = self.sequencer.push(block)
        return Plan(steps, [estimate_stage(self.decider.policy, sample) for sample in samples], dead_letters)

    def follow(self, plan: Plan, *, read: bool = True) -> Outcome:
        steps, estimates, dead_letters = plan
        for estimate in estimates:
            self.decider.receive(estimate)
        results = [self.decider.take(step, measure=read) for step in steps]
        assignments = [result for result in results if isinstance(result, AssignmentBlock)]
        return Outcome(steps, assignments, [result for result in results if isinstance(result, Reading)], dead_letters)
