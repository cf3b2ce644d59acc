"""Time one request through the sequencer's and the decider's DoFns, with 200,000 resources against 200."""

import time
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from allocator import Pool, Resource
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from benchmarks.speed.measuring import duration
from testkit.stateful_steps import StatefulSteps

FEW, MANY = 200, 200_000
EARLIER, TIMED = 3000, 300  # The earlier requests come in one block, and the timed ones each in its own.
HORIZONS: dict[str, dict[str, Any]] = {"counted": {"requests": 10_000_000}, "daily": {"period": "day"}}


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    resources, timed = (2000, 10) if quick else (MANY, TIMED)
    for kind in ("counted",) if quick else HORIZONS:
        (many, written), (few, few_written) = (cost(kind, count, timed) for count in (resources, FEW))
        yield (
            f"One request through the stateful DoFns, {resources:,} resources against {FEW}, {kind} horizon (median)",
            f"{duration(many)} against {duration(few)}: {many / few:.1f}×; {written:,} against {few_written:,} bytes",
            "at most 3×",
        )


def cost(kind: str, resources: int, timed: int) -> tuple[float, int]:
    """Return the median CPU time of a request, and the median of the bytes that it adds to the two journals."""
    names, rng = [f"r{number}" for number in range(resources)], np.random.default_rng(0)
    pool = Pool("p", dict.fromkeys(names, Resource(floor=1, cap=1000)), **HORIZONS[kind])
    records = [
        {
            "id": str(number),
            "time": f"{np.datetime64('2026-03-02T00:00:00') + number}Z",
            "options": [
                {"channel": names[column], "revenue": rng.random(), "uses": {names[column]: 1}}
                for column in rng.choice(resources, 5, replace=False).tolist()
            ],
        }
        for number in range(EARLIER + timed)
    ]
    steps, decoder, seconds, sizes = StatefulSteps(pool), Decoder.for_pools({"p": pool}), [], []
    for batch in [records[:EARLIER], *([record] for record in records[EARLIER:])]:
        (decoded,) = decode_any(batch, decoder)
        before, began = _written(steps), time.process_time()
        steps.push(decoded.blocks[0])
        seconds.append(time.process_time() - began)
        sizes.append(_written(steps) - before)
    return median(seconds[1:]), round(median(sizes[1:]))


def _written(steps: StatefulSteps) -> int:
    return steps.sequencer_state[0].written + steps.decider_state[0].written
