"""Run one pool through the two stateful DoFns without a runner, on state that is held in memory."""

from collections.abc import Iterable

import apache_beam as beam

from allocator.contracts.pool import Pool
from allocator.decision.assignments import AssignmentBlock
from allocator.policies.estimation import estimate_stage
from allocator.policies.registry import make_policy
from allocator.requests.blocks import Block
from allocator.sequencing.stages import Sample
from pipelines.transforms.decide import Decide
from pipelines.transforms.elements import DeciderInput, PoolBlock
from pipelines.transforms.sequence import Sequence


class Bag(list[bytes]):
    """Beam's bag state, which also counts the bytes that are written to it."""

    written = 0

    def read(self) -> Iterable[bytes]:
        return self

    def add(self, entry: bytes) -> None:
        self.append(entry)
        self.written += len(entry)


class Cell:
    """Beam's read-modify-write state."""

    value: bytes | None = None

    def read(self) -> bytes | None:
        return self.value

    def write(self, value: bytes) -> None:
        self.value = value


class StatefulSteps:
    def __init__(self, pool: Pool) -> None:
        self._pool, self._policy = pool, make_policy(pool)
        self.sequence, self.decide = Sequence({pool.name: pool}), Decide({pool.name: pool}, False, {})
        self.sequencer_state, self.decider_state = (Bag(), Cell()), (Bag(), Cell())

    def push(self, block: Block) -> list[AssignmentBlock]:
        name, element, inputs = self._pool.name, PoolBlock(block, None, 0, None, False), []
        for output in self.sequence.process((name, element), *self.sequencer_state):
            if not isinstance(output, beam.TaggedOutput):
                inputs.append(output)
            elif isinstance(output.value, Sample):
                inputs.append((name, DeciderInput(estimate=estimate_stage(self._policy, output.value))))
        results = (result for each in inputs for result in self.decide.process(each, *self.decider_state))
        return [result for result in results if isinstance(result, AssignmentBlock)]

    def forget(self) -> None:
        """Make both steps load their journals again, as after a move to another worker."""
        self.sequencer_state[1].value = self.decider_state[1].value = b"another"
