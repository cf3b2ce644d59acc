"""Print Markdown tables of the default policy on contracts with dates, with and without history, beside its peers."""

from __future__ import annotations

import argparse
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from allocator.errors import InputError
from benchmarks.dated.even_pacing import even_pacing
from benchmarks.dated.high_water_mark import high_water_mark
from benchmarks.dated.line_items import LineItems, line_items_of
from benchmarks.quality.peers import dual_descent
from testkit.dated_markets import DATED_GENERATORS, DatedMarket
from testkit.judging import Result, dated_bound_of, run
from testkit.markdown import header, row

Method = Callable[[DatedMarket, float], Result | None]


def with_history(market: DatedMarket, bound: float) -> Result:
    with TemporaryDirectory() as folder:
        return run(market.with_history(Path(folder)), bound)


def of_an_ad_server(
    peer: Callable[[LineItems, float], Result | None], market: DatedMarket, bound: float
) -> Result | None:
    items = line_items_of(market)
    return None if items is None else peer(items, bound)


METHODS: dict[str, Method] = {
    "adaptive": with_history,
    "adaptive-no-history": run,
    "even-pacing": partial(of_an_ad_server, even_pacing),
    "high-water-mark": partial(of_an_ad_server, high_water_mark),
    "dual-descent": dual_descent,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dated", description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        type=Path,
        help="outside folders, with pools.toml, requests.jsonl and history.jsonl; those named NAME-SEED share a row",
    )
    parser.add_argument("--seeds", type=int, default=5, metavar="N", help="run the generated markets on seeds 1 to N")
    parser.add_argument("--requests", type=int, default=100_000, metavar="N", help="in a generated market's four weeks")
    parser.add_argument("--market", action="append", choices=DATED_GENERATORS, help="only this one; may be repeated")
    parser.add_argument("--method", action="append", choices=METHODS, help="only this one; may be repeated")
    args = parser.parse_args(arguments)
    if min(args.seeds, args.requests) < 1:
        parser.error("--seeds and --requests must be at least 1")

    markets: dict[str, list[Callable[[], DatedMarket]]] = defaultdict(list)
    for folder in args.cases:
        markets[re.sub(r"-\d+$", "", folder.resolve().name)].append(partial(DatedMarket.read, folder))
    for name in args.market or ([] if args.cases else DATED_GENERATORS):
        markets[name] += [partial(DATED_GENERATORS[name], args.requests, seed + 1) for seed in range(args.seeds)]
    header(
        "market", "method", "runs", "mean ratio", "worst", "floors missed", "in runs", "worst shortfall", "caps broken"
    )
    try:
        for name, makers in markets.items():
            _print_rows(name, (make() for make in makers), args.method or list(METHODS))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    print("\nA run that misses a floor can pass 1. A method has no row where it does not apply.")


def _print_rows(name: str, markets: Iterable[DatedMarket], methods: list[str]) -> None:
    results: dict[str, list[Result]] = defaultdict(list)
    floors = 0
    for market in markets:
        bound = dated_bound_of(market)
        floors += sum(bool(resource.floor) for resource in market.pool.resources.values())
        for method in methods:
            if result := METHODS[method](market, bound):
                results[method].append(result)
    for method, runs in results.items():
        ratios, missed, broken, shortfalls = zip(*runs, strict=True)
        of_floors = f"{sum(missed):,} of {floors:,}", sum(map(bool, missed)), f"{max(shortfalls):.1%}"
        row(name, method, len(runs), f"{fmean(ratios):.4f}", f"{min(ratios):.4f}", *of_floors, sum(broken))


if __name__ == "__main__":
    main()
