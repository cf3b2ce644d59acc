"""Measure speed and memory beside the peers, and print a Markdown table. Run it on an idle machine."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.speed.cases import Cases, rows_of
from testkit.markdown import header, row

# Each measure is the function of its name in the module given here.
MEASURES = {
    "local": "replays",
    "beam": "replays",
    "beam-long": "replays",
    "plain-beam": "replays",
    "table": "library",
    "decide": "library",
    "hindsight": "programs",
    "resources": "library",
    "growth": "replays",
    "start": "replays",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=f"any of {', '.join(MEASURES)}; by default all")
    parser.add_argument(
        "--cases",
        type=Path,
        metavar="DIR",
        help="outside logs, each in a folder with pools.toml and requests.jsonl that is named after the one that it "
        "replaces: carriers-100000, carriers-1000000, carriers-10000000 or campaigns-100000",
    )
    parser.add_argument("--shrink", type=int, default=1, metavar="N", help="a quick trial, on logs N times as short")
    args = parser.parse_args()
    for name in set(args.measures) - set(MEASURES):
        parser.error(f"there is no measure {name!r}; choose from {', '.join(MEASURES)}")
    header("what", "measured", "peer", "ratio", "goal", "met")
    with (
        tempfile.TemporaryDirectory(prefix="speed-") as work,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh_process,
    ):
        for name in args.measures or MEASURES:
            function = f"{__package__}.{MEASURES[name]}:{name.replace('-', '_')}"
            for each in fresh_process.submit(rows_of, function, Cases(Path(work), args.cases, args.shrink)).result():
                row(*each[:-1], each.goal and ("yes" if each.met else "**no**"))


if __name__ == "__main__":
    main()
