"""Run each of the paper's policies on the shortest horizon on which its theorem holds, and count the failures."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from allocator import guarantee
from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES, Promise
from testkit.markdown import header, row
from testkit.paper_instances import Instance, roomy

EPSILON = 0.02  # This is about the largest ε at which `staged-auto` meets its condition on the margin.
COLUMNS = "policy", "T", "promised ratio", "mean ratio", "least ratio", "missed a floor", "reached a cap", "below ratio"


def shortest(instance: Instance, policy: str) -> tuple[int, Promise]:
    """Return the shortest horizon on which the policy's theorem holds, and its guarantee there."""
    pool = replace(instance.pool, epsilon=EPSILON)
    requests = guarantee(pool).promises[policy].requests_needed or 1
    promise = guarantee(replace(pool, requests=requests)).promises[policy]
    if not promise.holds:
        raise SystemExit(f"{policy}: {promise.summary}")
    return requests, promise


def measure(instance: Instance, policy: str, requests: int, promised: float, seeds: int) -> float:
    """Print the policy's row, and return the share of runs that failed in any way."""
    runs = [instance.run(requests, seed, policy=policy, epsilon=EPSILON) for seed in range(seeds)]
    ratios = [run.revenue / instance.optimum(requests) for run in runs]
    faults = [(run.shortfall > 0, run.near_cap, ratio < promised) for run, ratio in zip(runs, ratios, strict=True)]
    figures = [f"{ratio:.3f}" for ratio in (promised, sum(ratios) / seeds, min(ratios))]
    row(f"`{policy}`", f"{requests:,}", *figures, *map(sum, zip(*faults, strict=True)))
    return sum(map(any, faults)) / seeds


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="runs of each policy")
    seeds = parser.parse_args(arguments).seeds
    with TemporaryDirectory() as folder:
        instance, broken = roomy(Path(folder)), []
        print(f"ε = {EPSILON}, ξ* = {guarantee(instance.pool).margin:.3f}, {seeds} runs of each policy.")
        header(*COLUMNS)
        for policy in (*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES):
            requests, promise = shortest(instance, policy)
            if measure(instance, policy, requests, promise.ratio or 0.0, seeds) > EPSILON:
                broken.append(policy)
        requests, promise = shortest(instance, KNOWN_PARAMETER_POLICIES[0])
        # This control shows that the contracts bind.
        measure(instance, "greedy", requests, promise.ratio or 0.0, seeds)
    print(f"\nFailed more often than promised: {', '.join(broken) or 'none'}.")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main())
