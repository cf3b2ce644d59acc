"""Run several policies on one log, and set each against the best in hindsight."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import Any

from rich.text import Text

from allocator.contracts.policy_names import BUILT_IN, check_policy_name
from allocator.errors import printable
from allocator.formats.wording import count_of
from pipelines.cli import arguments, shift, terminal
from pipelines.cli.status_table import MOST_POOLS, print_policies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_logs_argument(parser)
    arguments.add_pools_argument(parser)
    arguments.add_history_argument(parser)
    shift.add_argument(parser)
    parser.add_argument("--policy", action="append", metavar="NAME", help=f"repeats; default: {', '.join(BUILT_IN)}")
    parser.add_argument("--json", action="store_true", help="print each policy's result as summary.json holds it")


def run(args: argparse.Namespace) -> int:
    pools = arguments.pools_of(args.pools, history=args.history)
    policies = list(dict.fromkeys(args.policy or [*BUILT_IN, *(pool.policy for pool in pools.values())]))
    for policy in policies:
        check_policy_name(policy)

    from allocator.reporting.comparison import compare
    from pipelines.embedded.replay_config import with_counts

    with arguments.opened_logs(args.logs) as logs:
        weeks, moves = shift.weeks_to_move(pools, logs) if args.shift else ({}, [])
        with terminal.progress("Counting requests", logs.size) as advance:
            pools = with_counts(pools, logs.paths, logs.files, advance)
        with terminal.progress("Comparing", logs.size) as advance:
            results = compare(pools, policies, logs.paths, logs.files, advance, weeks)
    results["warnings"][:0] = moves
    if not args.shift:
        shift.suggest({name: next(iter(each["policies"].values())) for name, each in results["pools"].items()})
    if args.json:
        terminal.print_json(results)
        return 0
    for name, comparison in list(results["pools"].items())[:MOST_POOLS]:
        _print_pool(name, comparison, results["dead_letters"], reasons=bool(args.policy))
    if len(pools) > MOST_POOLS:
        terminal.output().print(f"… and {count_of(len(pools) - MOST_POOLS, 'more pool')}, which --json lists.")
    for warning in results["warnings"]:
        terminal.warning(warning)
    if results["dead_letters"]:
        terminal.warning(f"{count_of(results['dead_letters'], 'bad record')} left out. A replay lists them.")
    return 0


def _print_pool(name: str, comparison: Mapping[str, Any], dead_letters: int, *, reasons: bool) -> None:
    console, statuses = terminal.output(), list(comparison["policies"].values())
    console.print(Text.assemble((printable(name), "bold"), f": {count_of(statuses[0]['requests'], 'request')}"))
    print_policies(statuses, dead_letters)
    for warning in statuses[0]["warnings"]:
        if not warning.startswith("Floor ") and all(warning in status["warnings"] for status in statuses):
            terminal.warning(f"{name}: {warning}")
    if reasons:
        for policy, reason in comparison["refused"].items():
            terminal.warning(f"{policy} was left out: {reason}")
    elif comparison["refused"]:
        console.print(
            f"Not for this pool: {', '.join(comparison['refused'])}. Name one with --policy to see why.", style="dim"
        )
    console.print()
