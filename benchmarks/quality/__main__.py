"""Print Markdown tables of the default policy's ratio: over many seeds, beside its peers, and in other units."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from benchmarks.quality.peers import PEERS
from benchmarks.quality.plot import draw
from testkit.generators import GENERATORS
from testkit.judging import Result, bound_of, run
from testkit.markdown import header, row
from testkit.market import Market
from testkit.rescaling import rescaled

SEEDS = {10_000: 20, 100_000: 20, 1_000_000: 3}
USUAL = 100_000


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("cases", nargs="*", type=Path, help="outside folders, with pools.toml and requests.jsonl")
    parser.add_argument("--only", choices=("seeds", "peers", "units"))
    parser.add_argument("--requests", type=int, metavar="N", help="one length and one seed, for a quick trial")
    parser.add_argument("--plot", type=Path, default=Path("runs/quality.png"), metavar="IMAGE")
    args = parser.parse_args(arguments)
    if args.only in (None, "seeds") and not args.cases:
        over_seeds({args.requests: 1} if args.requests else SEEDS)
    if args.only in (None, "peers"):
        beside_peers(_markets(args.cases, args.requests or USUAL), args.plot)
    if args.only in (None, "units"):
        in_other_units(_markets(args.cases, args.requests or USUAL))


def over_seeds(seeds: dict[int, int]) -> None:
    header("market", "requests", "runs", "mean ratio", "worst", "runs that missed a floor", "caps broken")
    for requests, count in seeds.items():
        for name, generate in GENERATORS.items():
            markets = (generate(requests, seed).held() for seed in range(1, count + 1))
            results = [run(market, bound) for market in markets if (bound := bound_of(market))]
            ratios, missed = [result.ratio for result in results], sum(result.floors_missed > 0 for result in results)
            figures = (f"{fmean(ratios):.4f}", f"{min(ratios):.4f}") if ratios else ("–", "–")
            row(name, f"{requests:,}", len(results), *figures, missed, sum(result.caps_broken for result in results))


def beside_peers(markets: Iterator[tuple[str, Market, float]], plot: Path) -> None:
    header("market", *PEERS)
    results = {}
    for name, market, bound in markets:
        results[name] = {peer: decide(market, bound) for peer, decide in PEERS.items()}
        row(name, *map(_cell, results[name].values()))
    draw(results, plot)
    print(f"\nIn brackets: floors missed. The plot is {plot}.")


def in_other_units(markets: Iterator[tuple[str, Market, float]]) -> None:
    header("market", "largest change of the ratio, with units × 1e-6 or 1e6", "floors missed")
    for name, market, bound in markets:
        first, *_, last = market.pool.resources
        results = [run(market, bound)]
        for factor in (1e-6, 1e6):
            results.append(run(rescaled(market, money=factor), bound * factor))
            results += [run(rescaled(market, resource=resource, factor=factor), bound) for resource in (first, last)]
        change = max(abs(result.ratio - results[0].ratio) for result in results)
        row(name, f"{change:.5f}", sum(result.floors_missed for result in results))


def _markets(cases: list[Path], requests: int) -> Iterator[tuple[str, Market, float]]:
    for name in cases or GENERATORS:
        market = Market.read(name) if isinstance(name, Path) else GENERATORS[name](requests, 1).held()
        if bound := bound_of(market):
            yield Path(name).name, market, bound


def _cell(result: Result | None) -> str:
    if result is None:
        return "refuses"
    broken = " CAP BROKEN" * bool(result.caps_broken)
    return f"{result.ratio:.4f}{f' ({result.floors_missed})' if result.floors_missed else ''}{broken}"


if __name__ == "__main__":
    main()
