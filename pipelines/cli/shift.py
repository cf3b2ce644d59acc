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


def weeks_to_move(pools: Mapping[str, Pool], logs: arguments.Logs) -> tuple[dict[str, int], list[str]]:
    """Return the weeks by which each pool's records move, and the warnings that say so, to keep with the results."""
    from allocator.analysis.shift import find_shift

    with terminal.progress("Finding the log's dates", logs.size) as advance:
        weeks, notes, warnings = find_shift(pools, logs.paths, logs.files, advance)
    return weeks, [*_first_few(notes), *_first_few(warnings)]


def _first_few(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_POOLS
    return lines if more <= 0 else [*lines[:MOST_POOLS], f"… and {count_of(more, 'more line')} like these."]


def suggest(statuses: Mapping[str, Mapping[str, Any]]) -> None:
    """Point to the flag if none of a pool's requests came within its dates."""
    if missed := [name for name, each in statuses.items() if each.get("outside_dates") == each["requests"]]:
        terminal.warning(
            f"The log lies wholly outside the dates of {some_names(missed)}. "
            "Add --shift to move it onto them by whole weeks."
        )
