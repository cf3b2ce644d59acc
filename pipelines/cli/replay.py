"""Run logs through the allocator, and write the results to a folder."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from allocator.errors import InputError, shown, suggestion
from allocator.formats.files import AnyFiles
from allocator.reporting.shortcomings import failures, listed, shortcomings
from pipelines.cli import arguments, shift, terminal
from pipelines.cli.status_table import print_run

if TYPE_CHECKING:
    from allocator.formats.logs import Progress
    from allocator.reporting.summary import Summary
    from pipelines.embedded.replay_config import ReplayConfig

    ReplayFunction = Callable[[ReplayConfig, Progress], None]

NOT_CLEAN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Other flags go to Beam, such as --direct_num_workers=2 or --runner=PortableRunner."
    arguments.add_logs_argument(parser)
    arguments.add_pools_argument(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="the run folder; an earlier run's is replaced")
    parser.add_argument("--engine", choices=("beam", "local"), default="beam", help="both give the same assignments")
    arguments.add_deciding_arguments(parser)
    shift.add_argument(parser)
    parser.add_argument("--no-bound", action="store_true", help="skip the hindsight bound")
    parser.add_argument("--strict", action="store_true", help="exit with 3 on a missed floor or a dropped request")
    parser.set_defaults(beam_flags=[])


def run(args: argparse.Namespace) -> int:
    terminal.tidy_up_on_signals()
    # Beam's flags may say how to reach the contracts. With none, the contracts are checked before Beam's slow import.
    engine = choose_engine(args.engine, args.beam_flags, args.own_flags) if args.beam_flags else None
    pools = arguments.pools_of(args.pools, args.policy, args.history)

    from allocator.reporting.run_folder import RunFolder
    from allocator.reporting.warm_start import read_prices
    from pipelines.embedded.replay_config import ReplayConfig

    folder = RunFolder(args.out, AnyFiles())
    with folder.held(), arguments.opened_logs(args.logs) as logs:
        folder.refuse_to_replace(logs.paths)
        prices = read_prices(args.warm_start, pools, logs.files) if args.warm_start else {}
        weeks, moves = shift.weeks_to_move(pools, logs) if args.shift else ({}, [])
        config = ReplayConfig(pools, logs.paths, logs.files, folder, not args.no_bound, args.explain, prices, weeks)
        summary = replay(config, engine or choose_engine(args.engine, [], []), logs.size, moves)
    print_run(summary, args.out)
    if not args.shift:
        shift.suggest(summary["pools"])
    # A log may well be longer than a pool's dates, so the requests outside them fail a run only under `must_assign`.
    statuses = [each if "unassigned" in each else {**each, "outside_dates": 0} for each in summary["pools"].values()]
    stopped = any("stopped" in failures(status) for status in statuses)
    if (args.strict or stopped) and (clauses := shortcomings(statuses, summary["dead_letters"])):
        terminal.error(f"The run is written, but {listed(clauses)}.")
        return NOT_CLEAN
    return 0


def choose_engine(name: str, beam_flags: list[str], own_flags: list[str]) -> ReplayFunction:
    """Return the function that replays on the named engine, after checking the flags that are meant for Beam."""
    if name == "local":
        for flag in beam_flags:
            hint = suggestion(flag, own_flags) or " With --engine local no flags go to Beam."
            raise InputError(f"unknown argument {shown(flag.partition('=')[0])}.{hint}")
        from pipelines.embedded.local_replay import replay_locally

        return replay_locally
    from pipelines.jobs.beam_options import beam_options, runs_on_prism
    from pipelines.jobs.replay_job import replay_on_beam

    if runs_on_prism(options := beam_options(beam_flags, own_flags)):
        terminal.hide_worker_tracebacks()
    return partial(replay_on_beam, options=options)


def replay(config: ReplayConfig, engine: ReplayFunction, size: int, warnings: Sequence[str] = ()) -> Summary:
    """Run a replay of `size` bytes of logs with progress bars, and return its summary. Its folder must be held."""
    from pipelines.embedded.replay_config import with_horizons

    with terminal.progress("Counting requests", size) as advance:
        config = with_horizons(config, advance)
    with terminal.progress("Allocating", size) as advance:
        engine(config, advance)
    with terminal.progress("Comparing with hindsight" if config.bound else "Writing results"):
        return config.folder.finish(config.pools, bound=config.bound, warnings=warnings)
