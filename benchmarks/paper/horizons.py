"""Measure each policy's ratio and floor shortfall against the horizon, and draw docs/horizons.png."""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from allocator.contracts.policy_names import BUILT_IN
from benchmarks.paper.plot import Point, draw
from testkit.paper_instances import parcels, roomy

FIGURES = Path(__file__).with_suffix(".csv")
PLOT = Path(__file__).parents[2] / "docs" / "horizons.png"
INSTANCES = {"roomy": roomy, "parcels": parcels}
SEEDS = {10**4: 5, 10**5: 3, 10**6: 1, 10**7: 1}  # Long runs vary little, so they need fewer seeds.


def measure(policies: list[str], horizons: list[int]) -> Iterator[Point]:
    for name, make in INSTANCES.items():
        with TemporaryDirectory() as folder:
            instance = make(Path(folder))
            for requests in horizons:
                bounds = [instance.bound(requests, seed) for seed in range(SEEDS[requests])]
                for policy in policies:
                    runs = [instance.run(requests, seed, policy=policy) for seed in range(len(bounds))]
                    ratio = fmean(run.revenue / bound for run, bound in zip(runs, bounds, strict=True))
                    point = Point(name, policy, requests, round(ratio, 6), round(fmean(r.shortfall for r in runs), 6))
                    print(*point, flush=True)
                    yield point


def read(path: Path) -> list[Point]:
    _, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return [Point(name, policy, int(count), float(ratio), float(short)) for name, policy, count, ratio, short in rows]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", action="append", choices=BUILT_IN, help="measure only this, and keep the others")
    parser.add_argument("--shortest", type=int, default=min(SEEDS), metavar="T", help="keep the figures below this")
    parser.add_argument("--longest", type=int, default=max(SEEDS), metavar="T", help="keep the figures beyond this")
    parser.add_argument("--figures", type=Path, default=FIGURES, metavar="CSV")
    parser.add_argument("--plot", type=Path, default=PLOT, metavar="IMAGE")
    args = parser.parse_args(arguments)
    kept = read(args.figures) if args.figures.exists() else []
    latest = {point[:3]: point for point in kept}
    horizons = [requests for requests in SEEDS if args.shortest <= requests <= args.longest]
    for point in measure(args.policy or list(BUILT_IN), horizons):
        latest[point[:3]] = point
        with args.figures.open("w", newline="", encoding="utf-8") as file:  # An interrupted run keeps its points.
            csv.writer(file, lineterminator="\n").writerows([Point._fields, *sorted(latest.values())])
    draw(sorted(latest.values()), args.plot)


if __name__ == "__main__":
    main()
