"""Run one pool's sequencer, estimator and decider in a single process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from allocator.contracts.pool import Pool, require_horizon
from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Decider
from allocator.decision.measurement import Measurement
from allocator.policies.adaptive.planned import Planned
from allocator.policies.estimation import Estimate, estimate_stage
from allocator.policies.registry import make_policy
from allocator.requests.blocks import Block
from allocator.requests.dead_letters import DeadLetter
from allocator.sequencing.sequencer import Sequencer
from allocator.sequencing.steps import Step
from allocator.state.pool_snapshot import PoolState, read_snapshot, write_snapshot
from allocator.state.snapshot import loading

Prices = Mapping[str, Mapping[str, float]]  # The prices are keyed by pool, and then by resource.


def new_sequencer(pool: Pool) -> Sequencer:
    """Return a sequencer that collects the samples that the pool's policy asks for."""
    require_horizon(pool)
    policy = make_policy(pool)
    return Sequencer(pool, policy.stage, planning=isinstance(policy, Planned))


class DecidedBlock(NamedTuple):
    """Everything that deciding one block produced."""

    steps: list[Step]
    assignments: list[AssignmentBlock]
    measurements: list[Measurement]
    dead_letters: list[DeadLetter]


class PendingSteps(NamedTuple):
    """The steps, estimates and dead letters of one block.

    They depend on no decision, so they can be computed while an earlier block is being decided.
    """

    steps: list[Step]
    estimates: list[Estimate]
    dead_letters: list[DeadLetter]


class Engine(NamedTuple):
    """One pool's sequencer and decider. Each estimate is computed as soon as its sample is complete."""

    sequencer: Sequencer
    decider: Decider

    @classmethod
    def start(cls, pool: Pool, *, explain: bool = False, prices: Mapping[str, float] | None = None) -> Engine:
        engine = cls(new_sequencer(pool), Decider(pool, explain=explain))
        engine.sequencer.start()
        engine.decider.start(prices)
        return engine

    @classmethod
    def restore(cls, snapshot: bytes, *, explain: bool = False) -> Engine:
        state = read_snapshot(snapshot)
        with loading():
            sequencer, decider = new_sequencer(state.pool), Decider(state.pool, explain=explain)
            sequencer.load(state.sequencer)
            decider.load(state.decider)
            decider.check_follows(sequencer.seq, sequencer.estimates_due, sequencer.marks)
        return cls(sequencer, decider)

    def snapshot(self) -> bytes:
        return write_snapshot(PoolState(self.decider.pool, self.sequencer.state(), self.decider.state()))

    def push(self, block: Block) -> DecidedBlock:
        """Sequence and decide a block of this pool's records."""
        return self.decide(self.sequence(block))

    def sequence(self, block: Block) -> PendingSteps:
        """Turn a block into steps, and compute the estimate of each stage that ends in it."""
        steps, samples, dead_letters = self.sequencer.push(block)
        return PendingSteps(steps, [estimate_stage(self.decider.policy, sample) for sample in samples], dead_letters)

    def decide(self, pending: PendingSteps, *, measure: bool = True) -> DecidedBlock:
        """Carry out the steps of one block. Blocks must be decided in the order in which they were sequenced."""
        steps, estimates, dead_letters = pending
        for estimate in estimates:
            self.decider.receive(estimate)
        results = [self.decider.take(step, measure=measure) for step in steps]
        assignments = [result for result in results if isinstance(result, AssignmentBlock)]
        return DecidedBlock(
            steps, assignments, [result for result in results if isinstance(result, Measurement)], dead_letters
        )
