"""Store what a savepoint holds of one pool, and go on from it, without a runner."""

from allocator.policies.estimation import estimate_stage
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from allocator.sequencing.stages import Sample
from allocator.state.journal import Journal
from allocator.state.packing import pack, unpack
from pipelines.transforms.decide import OrderedDecider
from pipelines.transforms.elements import DeciderInput, Instructions, PoolBlock
from pipelines.transforms.sequence import OrderedSequencer

DECIDED = 30  # The decider has had this many records. What the sequencer made of the later ones is still on its way.


class Steps:
    """One pool's two stateful steps."""

    def __init__(self, pool):
        self._pool, self.sequencer, self.decider = pool, OrderedSequencer(pool, 0), OrderedDecider(pool, False, None)

    def sequence(self, records):
        blocks = (block for each in decode_any(records, Decoder.for_pools({"p": self._pool})) for block in each.blocks)
        return [element for block in blocks for element in self.sequencer.push(PoolBlock(block, None, 0, None, False))]

    def decide(self, elements):
        policy = self.decider.decider.policy
        inputs = (
            DeciderInput(None, estimate_stage(policy, each)) if isinstance(each, Sample) else DeciderInput(each)
            for each in elements
        )
        return [result for each in inputs for result in self.decider.push(each)]


def beam_state(pool, records):
    """Return both steps' journals, with the samples and the instructions that are between the steps."""
    steps = Steps(pool)
    steps.decide(steps.sequence(records[:DECIDED]))
    later = steps.sequence(records[DECIDED:])
    journals = [Journal().record(step.state())[1] for step in (steps.sequencer, steps.decider)]
    return pack([journals, *([each for each in later if isinstance(each, kind)] for kind in (Sample, Instructions))])


def restored(pool, state):
    """Return the steps as `beam_state` stored them, and the elements between them, with the samples last."""
    journals, samples, instructions = unpack(state, tuple[list[list[bytes]], list[Sample], list[Instructions]])
    steps = Steps(pool)
    for step, entries in zip((steps.sequencer, steps.decider), journals, strict=True):
        step.load(Journal(entries).parts)
    return steps, [*instructions, *samples]
