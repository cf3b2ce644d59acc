"""Measure how cost grows with each shape of input, and print a Markdown table. Run it on an idle machine."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.growth import rows_of
from testkit.markdown import header, row

# Each measure is the function `rows` of the module of its name.
MEASURES = ["stream-pools", "many-pools", "stream-periods", "many-options", "additions", "stateful-steps"]
MEASURES += ["stream-late-pool", "frequency-caps"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=f"any of {', '.join(MEASURES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a trial on tiny shapes, whose figures mean nothing")
    args = parser.parse_args()
    for name in set(args.measures) - set(MEASURES):
        parser.error(f"there is no measure {name!r}; choose from {', '.join(MEASURES)}")
    header("shape", "measured", "goal")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh_process:
        for name in args.measures or MEASURES:
            for each in fresh_process.submit(rows_of, name, args.quick).result():
                row(*each)


if __name__ == "__main__":
    main()
