"""Check the contracts; with a log or a history, whether they can be kept, what each costs and what is available."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping
from typing import Any

from allocator.analysis.checking.declared import Findings, PoolFindings, findings, unchecked
from allocator.contracts.pool import Pool
from allocator.errors import InputError, shown, suggestion
from pipelines.cli import arguments, terminal
from pipelines.cli.findings import print_findings
from pipelines.cli.status_table import MOST_POOLS

CANNOT_BE_MET = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits with 3 if the floors cannot all be met."
    arguments.add_logs_argument(parser, nargs="*")
    arguments.add_pools_argument(parser)
    add = parser.add_argument
    add("--sample", type=_share, metavar="SHARE", help="the share of all requests that the log holds, such as 10%%")
    add(
        "--resource",
        action="append",
        default=[],
        metavar="NAME",
        help="find only its available amount and highest floor; repeats",
    )
    add("--json", action="store_true", help="print every finding, for every resource")


def run(args: argparse.Namespace) -> int:
    pools = arguments.pools_of(args.pools)
    declared = [name for pool in pools.values() for name in pool.resources]
    for name in set(args.resource).difference(declared):
        raise InputError(f"--resource: {args.pools} has no resource {shown(name)}.{suggestion(name, declared)}")
    if not (args.logs or any(pool.history for pool in pools.values())) and (args.sample or args.resource):
        raise InputError(f"{'--sample' if args.sample else '--resource'} needs a log. Name one after the flags.")
    found = _check_logs(pools, args) if args.logs else _check_without_logs(pools, args)
    if args.json:
        terminal.print_json(found)
    else:
        print_findings(found, pools, args.resource)
        if found["feasible"] is None and not any(pool["requests"] for pool in found["pools"].values()):
            terminal.note(f"{args.pools} is valid. Add a log to learn whether the floors can be met.")
    return CANNOT_BE_MET if found["feasible"] is False else 0


def _check_logs(pools: Mapping[str, Pool], args: argparse.Namespace) -> Findings:
    from allocator.analysis.checking.gathering import gather
    from allocator.analysis.checking.verdict import check_pools

    with arguments.opened_logs(args.logs) as logs, terminal.progress("Reading", logs.size) as advance:
        evidence, dead_letters, warnings = gather(pools, logs.paths, logs.files, args.sample, advance)
    if not any(each.requests for each in evidence.values()):
        causes = dict.fromkeys(note for each in evidence.values() for note in [*each.notes, *each.causes][:1])
        raise InputError(" ".join([f"{args.logs[0]}: it holds no request of these pools.", *causes, *warnings]))
    with terminal.progress("Checking"):
        checked = check_pools(evidence, args.resource, None if args.json else MOST_POOLS)
    return findings(checked, dead_letters, [*warnings, *_history_warnings(pools)])


def _check_without_logs(pools: Mapping[str, Pool], args: argparse.Namespace) -> Findings:
    """Check each pool on its history, or else by its contracts alone, which needs no heavy import but for channels."""
    checked: dict[str, PoolFindings] = {}
    evidence, dead_letters, warnings = dict[str, Any](), 0, list[str]()
    if any(pool.history for pool in pools.values()):
        from allocator.analysis.checking.gathering import gather_histories
        from allocator.analysis.checking.verdict import check_pools

        with terminal.progress("Reading the history"):
            evidence, dead_letters, warnings = gather_histories(pools, args.sample)
        with terminal.progress("Checking"):
            checked = check_pools(evidence, args.resource, None if args.json else MOST_POOLS) if evidence else {}
    checked |= {name: _check_contracts(pool) for name, pool in pools.items() if name not in evidence}
    return findings({name: checked[name] for name in pools if name in checked}, dead_letters, warnings)


def _check_contracts(pool: Pool) -> PoolFindings:
    found = unchecked(pool)
    if pool.channels is not None:
        from allocator.analysis.checking.channels import ChannelAudit

        found["notes"] += ChannelAudit(pool).causes()
    return found


def _history_warnings(pools: Mapping[str, Pool]) -> Iterator[str]:
    """Yield a warning for each history that cannot be used. That is no error, since a running pool needs none."""
    for pool in (pool for pool in pools.values() if pool.history):
        from allocator.sequencing.history import check_history

        try:
            check_history(pool)
        except InputError as error:
            yield str(error)


def _share(text: str) -> float:
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = 0.0
    if not 1e-9 <= share <= 1:
        raise argparse.ArgumentTypeError(f"expected a share above 0 and up to 100%, such as 10% or 0.1, got {text!r}")
    return share
