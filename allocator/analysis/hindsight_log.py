"""Reduce a sequenced log to what the hindsight bound needs, so that its cost follows the requests and not the steps."""

from collections.abc import Iterable
from itertools import groupby
from typing import cast

import numpy as np

from allocator.requests.blocks import Requests
from allocator.requests.names import Names
from allocator.requests.options import join_options
from allocator.requests.texts import Texts
from allocator.sequencing.steps import Adopt, EndStage, Forecast, Review, SequencedBlock, Step

_FOR_THE_POLICY = Review, Forecast, EndStage, Adopt
_NO_IDS, _NO_NAMES = Texts.of([]), Names.of([])


def reduced(steps: Iterable[Step]) -> list[Step]:
    """Drop the steps that concern only the policy, and join the blocks that they had cut apart."""
    kept: list[Step] = []
    needed = (step for step in steps if not isinstance(step, _FOR_THE_POLICY))
    for closed, group in groupby(needed, lambda step: step.closed if isinstance(step, SequencedBlock) else None):
        run = list(group)
        kept += run if closed is None else [_joined(cast(list[SequencedBlock], run))]
    return kept


def _joined(blocks: list[SequencedBlock]) -> SequencedBlock:
    """Return the blocks as one, with only their options, their clock and the values of their attributes."""
    first, options = blocks[0], join_options([block.requests.options for block in blocks])
    time = np.concatenate([block.requests.time for block in blocks])
    requests = Requests(_NO_IDS, time, options, first.requests.channel[:0], _NO_NAMES)
    clock = np.concatenate([block.clock for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    return SequencedBlock(first.seq, requests, first.left[:0], clock, 0, first.period, first.closed, values)
