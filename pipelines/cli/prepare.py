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
    from allocator.analysis.preparing.offers import Offers
    from allocator.analysis.preparing.past_decisions import PastDecision


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A request is offered each channel that has served similar ones, at an estimate that is tested on held-out "
        "rows. If you have a rate card, give it as the pool's `channels` instead, and replay the export itself."
    )
    add = parser.add_argument
    add("export", metavar="EXPORT", help="a CSV file, perhaps gzipped, or a workbook: FILE.xlsx or FILE.xlsx#SHEET")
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
    add("--date-format", metavar="PATTERN", help="how the dates are written, for strptime, such as %%m/%%d/%%y")


def run(args: argparse.Namespace) -> int:
    from allocator.analysis.preparing.coverage import TooManyCellsError
    from allocator.analysis.preparing.offers import estimate_offers, requests_from
    from allocator.analysis.preparing.past_decisions import Columns, read_history
    from allocator.analysis.preparing.verdict import judge
    from allocator.parsing.dates import date_format_fault
    from allocator.parsing.workbooks import split_sheet

    if Path(args.out).resolve() in {Path(path).resolve() for path in (args.export, split_sheet(args.export)[0])}:
        raise InputError(f"{args.out}: the export would be replaced by the log. Choose another --out.")
    if args.date_format is not None and (fault := date_format_fault(args.date_format)):
        raise InputError(f"--date-format: {fault}.")
    money = args.revenue if args.cost is None else args.cost
    optional = args.like, args.per, args.use, args.id, args.time, args.on_time, args.date_format
    columns = Columns(args.channel, money, args.cost is not None, *optional)
    history = read_history(args.export, columns)
    try:
        offers = estimate_offers(history.decisions, columns.resources)
    except TooManyCellsError as error:
        raise InputError(f"{args.export}: {error}") from None
    sentences, doubts = judge(history, offers, columns)
    terminal.tidy_up_on_signals()
    with writing(args.out, flag="--out"), replacing(Path(args.out)) as log:
        for request in requests_from(history.decisions, offers):
            log.write(msgspec.json.encode(request) + b"\n")
    _print_resources(history.decisions, offers, columns.per)
    for sentence in sentences:
        terminal.output().print(sentence)
    for warning in [*history.warnings, *doubts]:
        terminal.warning(warning)
    written = count_of(len(history.decisions), "request")
    terminal.note(f"Wrote {written} to {args.out}; {offers.with_a_choice:,} have a choice.")
    terminal.note("Declare each resource above in the contracts, even one with no floor or cap.")
    terminal.note("These prices are estimates. If you have a rate card, give it as the pool's `channels` instead.")
    return 0


def _print_resources(history: Sequence[PastDecision], offers: Offers, per: str | None) -> None:
    coverage, channel, size = offers.coverage, offers.channel, offers.size
    by_size = ["sizes served", "ruled out by size"] * bool(per)
    table = new_table("resource", "as it went", "share", "could have served", *by_size)
    could = coverage.requests * coverage.offered
    for place, count in Counter(channel.tolist()).most_common(MOST_ROWS):
        took = channel == place
        cells = [f"{could[coverage.channel == place].sum() + (~coverage.offered[coverage.taken[took]]).sum():,}"]
        cells += [f"{size[took].min():,g} to {size[took].max():,g}", f"{coverage.out_of_range[place]:,}"] * bool(per)
        table.add_row(Text(printable(offers.channels[place])), f"{count:,}", f"{count / len(history):.1%}", *cells)
    for place, name in enumerate(offers.uses):
        amount = sum(past.uses[place] for past in history)
        table.add_row(Text(printable(name)), number(amount), f"{amount / len(history):.1%}")
    console = terminal.output()
    console.print(table)
    if len(offers.channels) > MOST_ROWS:
        console.print(f"… and {count_of(len(offers.channels) - MOST_ROWS, 'more channel')}.")
