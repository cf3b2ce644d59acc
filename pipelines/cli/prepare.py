"""Turn an export of past decisions, a row each, into a log of the options that each request had."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from rich.text import Text

from allocator.errors import InputError, printable
from allocator.formats.wording import count_of, number
from allocator.formats.writing import replacing, writing
from pipelines.cli import terminal
from pipelines.cli.status_table import MOST_ROWS, new_table

if TYPE_CHECKING:
    from allocator.analysis.preparing.past_decisions import PastDecision


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A request is offered each channel that has served similar ones, at its average for them."
    add = parser.add_argument
    add("export", metavar="EXPORT", help="a CSV file, perhaps gzipped")
    add("--out", required=True, metavar="FILE", help="the log to write, as JSON Lines")
    add("--channel", required=True, metavar="COLUMN", help="where each request went")
    money = parser.add_mutually_exclusive_group(required=True)
    money.add_argument("--revenue", metavar="COLUMN", help="what it earned")
    money.add_argument("--cost", metavar="COLUMN", help="what it cost")
    add("--like", action="append", default=[], metavar="COLUMN", help="what makes requests alike; repeats")
    add("--per", metavar="COLUMN", help="a size that revenue or cost grows with, such as a weight")
    add("--use", action="append", default=[], metavar="COLUMN", help="an amount of the resource of that name; repeats")
    add("--on-time", nargs=2, default=(), metavar=("DONE", "DUE"), help="two times; uses 1 of on_time unless late")
    add("--id", metavar="COLUMN", help="default: the row's line")
    add("--time", metavar="COLUMN", help="the log is sorted by it")


def run(args: argparse.Namespace) -> int:
    from allocator.analysis.preparing.offers import requests_from
    from allocator.analysis.preparing.past_decisions import Columns, read_history

    if Path(args.out).resolve() == Path(args.export).resolve():
        raise InputError(f"{args.out}: the export would be replaced by the log. Choose another --out.")
    money = args.revenue if args.cost is None else args.cost
    columns = Columns(
        args.channel, money, args.cost is not None, args.like, args.per, args.use, args.id, args.time, args.on_time
    )
    history, warnings = read_history(args.export, columns)
    offered, with_a_choice = Counter[str](), 0
    terminal.tidy_up_on_signals()
    with writing(args.out, flag="--out"), replacing(Path(args.out)) as log:
        for request in requests_from(history, columns.resources):
            log.write(msgspec.json.encode(request) + b"\n")
            offered.update(option["channel"] for option in request["options"])
            with_a_choice += len(request["options"]) > 1
    _print_history(history, columns.resources, offered)
    for warning in warnings:
        terminal.warning(warning)
    terminal.note(f"Wrote {count_of(len(history), 'request')} to {args.out}; {with_a_choice:,} have a choice.")
    terminal.note("Declare each resource above in the contracts, even one with no floor or cap.")
    return 0


def _print_history(history: Sequence[PastDecision], resources: Sequence[str], offered: Counter[str]) -> None:
    used: dict[str, float] = dict(Counter(past.channel for past in history).most_common(MOST_ROWS))
    used |= {name: sum(past.uses[place] for past in history) for place, name in enumerate(resources)}
    table = new_table("resource", "as it went", "share", "could have served")
    for name, amount in used.items():
        could = f"{offered[name]:,}" if name in offered else ""
        table.add_row(Text(printable(name)), number(amount), f"{amount / len(history):.1%}", could)
    console = terminal.output()
    console.print(table)
    if len(offered) > MOST_ROWS:
        console.print(f"… and {count_of(len(offered) - MOST_ROWS, 'more channel')}.")
    revenue = sum(past.revenue for past in history)
    console.print(f"As it went, {'the cost' if revenue < 0 else 'revenue'} was {number(abs(revenue))}.")
