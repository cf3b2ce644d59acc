"""Offer `--shift`, which moves a log onto the pools' dates, to the commands that decide a log."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import Any

from allocator.contracts.pool import Pool
from allocator.formats.wording import count_of, some_names
from pipelines.cli import arguments, terminal
from pipelines.cli.status_table import MOST_POOLS


def add_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--shift", action="store_true", help="move the log by whole weeks onto each pool's dates")


def weeks_to_move(pools: Mapping[str, Pool], logs: arguments.Logs) -> dict[str, int]:
    """Return the weeks by which each pool's records move, and tell the user."""
    from allocator.analysis.shift import find_shift

    with terminal.progress("Finding the log's dates", logs.size) as advance:
        weeks, notes, warnings = find_shift(pools, logs.paths, logs.files, advance)
    for say, lines in ((terminal.note, notes), (terminal.warning, warnings)):
        for line in lines[:MOST_POOLS]:
            say(line)
        if len(lines) > MOST_POOLS:
            say(f"… and {count_of(len(lines) - MOST_POOLS, 'more line')} like these.")
    return weeks


def suggest(statuses: Mapping[str, Mapping[str, Any]]) -> None:
    """Point to the flag if none of a pool's requests came within its dates."""
    if missed := [name for name, each in statuses.items() if each.get("outside_dates") == each["requests"]]:
        terminal.warning(
            f"The log lies wholly outside the dates of {some_names(missed)}. "
            "Add --shift to move it onto them by whole weeks."
        )
