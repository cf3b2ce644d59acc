"""Time the amendments that add a resource each, in a pool of 100,000 resources against one of 100."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from allocator import Allocator, Pool, Resource
from benchmarks.speed.measuring import duration

FEW, MANY, ADDITIONS, EARLIER = 100, 100_000, 1000, 3000
# Each kind has the pool's horizon, and every resource's terms.
KINDS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "counted horizon": ({"requests": 10_000_000}, {"cap": 1000}),
    "daily pool": ({"period": "day"}, {"cap": 1000}),
}


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    resources, additions = (2000, 10) if quick else (MANY, ADDITIONS)
    for kind in list(KINDS)[: 1 if quick else None]:
        cost(kind, FEW, 2)  # This loads the kernels.
        many, few = (cost(kind, count, additions) for count in (resources, FEW))
        yield (
            f"Adding a resource by `amend`, and a request for it, {resources:,} resources against {FEW}, {kind}",
            f"{duration(many)} against {duration(few)}: {many / few:.1f}×",
            "at most 3×",
        )


def cost(kind: str, resources: int, additions: int) -> float:
    """Return the mean CPU time of an addition, with the request after it, on which any deferred work would fall."""
    (horizon, terms), rng = KINDS[kind], np.random.default_rng(0)
    allocator = Allocator(Pool("p", {f"r{number}": Resource(**terms) for number in range(resources)}, **horizon))

    def request(number: int, columns: list[int]) -> dict[str, Any]:
        options = [{"channel": f"r{each}", "revenue": rng.random(), "uses": {f"r{each}": 1}} for each in columns]
        return {"id": str(number), "time": 1_772_409_600 + number, "options": options}

    allocator.decide_many(request(number, rng.choice(resources, 5).tolist()) for number in range(EARLIER))
    began = time.process_time()
    for column in range(resources, resources + additions):
        allocator.decide({"id": f"add-{column}", "amend": {f"r{column}": terms}})
        allocator.decide(request(EARLIER + column - resources, [0, column]))
    return (time.process_time() - began) / additions
