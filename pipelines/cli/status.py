"""Show where each contract stands, from a run folder or a stream's state."""

from __future__ import annotations

import argparse
import json

from allocator.errors import InputError
from pipelines.cli import terminal
from pipelines.cli.status_table import print_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a replay's --out, or a stream's --state, even while it runs")
    parser.add_argument(
        "--json", action="store_true", help="print all pools, resources and periods, as in summary.json"
    )


def run(args: argparse.Namespace) -> int:
    from allocator.formats.files import AnyFiles
    from allocator.reporting.summary import SUMMARY, read_summary
    from pipelines.embedded.period_log import with_all_periods

    summary = read_summary(args.folder, AnyFiles())
    try:
        if args.json:
            summary["pools"] = with_all_periods(summary["pools"], args.folder, AnyFiles())
            print(json.dumps(summary, indent=2))
            return 0
        if stream := summary.get("stream"):
            moment = "as it stopped cleanly at" if stream["stopped"] else "running or crashed; last checkpoint at"
            terminal.note(f"Group {stream['group']} on topic {stream['input']}, {moment} {stream['time']}.")
        print_summary(summary, "its dead-letter topic" if stream else f"{args.folder.rstrip('/')}/dead_letters.jsonl")
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{args.folder}: its {SUMMARY} is not as a run wrote it ({error!r}). Restore it.") from None
    return 0
