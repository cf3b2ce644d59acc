"""Print the tables that show each contract against its floor and cap, and each policy against hindsight."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from heapq import nsmallest
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from allocator.errors import printable
from allocator.formats.files import AnyFiles
from allocator.formats.wording import (
    NO_MUST_ASSIGN,
    count_of,
    describe_limit,
    describe_resource,
    estimate,
    number,
    trouble_first,
    who_is_behind,
)
from pipelines.cli import terminal

MOST_ROWS = 25
MOST_POOLS = 12


def print_run(summary: Mapping[str, Any], folder: str) -> None:
    folder = folder.rstrip("/")
    print_summary(summary, letters := f"{folder}/dead_letters.jsonl")
    if summary["dead_letters"]:
        with AnyFiles().open(letters) as file:
            first = json.loads(file.readline())
        terminal.note(f"The first is {first['source']}: {first['detail']}")
    terminal.note(f"Results are in {folder or '/'}. Open {folder}/report.html to see how it went.")


def print_summary(summary: Mapping[str, Any], dead_letters: str) -> None:
    """Print a run's statuses and warnings. `dead_letters` says where its dead letters can be found."""
    print_statuses(summary["pools"])
    for warning in summary["warnings"]:
        terminal.warning(warning)
    if summary["dead_letters"]:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in summary["dead_letters_by_reason"].items())
        terminal.warning(f"{count_of(summary['dead_letters'], 'dead letter')} ({reasons}). See {dead_letters}.")


def print_statuses(pools: Mapping[str, Mapping[str, Any]]) -> None:
    """Print the pools' statuses from `summary.json`. Pools in trouble come first, since a long list is cut."""
    console = terminal.output()
    troubled_first = sorted(pools, key=lambda name: not (pools[name]["floors_missed"] or pools[name]["caps_broken"]))
    for name in troubled_first[:MOST_POOLS]:
        _print_pool(console, name, pools[name])
    if len(pools) > MOST_POOLS:
        console.print(f"… and {count_of(len(pools) - MOST_POOLS, 'more pool')}.")


def print_policies(statuses: Sequence[Mapping[str, Any]]) -> None:
    """Print one pool's result under each policy, ordered by floors missed and then by revenue."""
    console, bound = terminal.output(), statuses[0]["bound"]
    table = new_table("policy", "revenue", "of hindsight", "assigned", "floors missed", "caps broken")
    if bound is not None:
        table.add_row("hindsight", number(bound), "100.00%", "", "0", "0", style="dim")
    has_penalties = any("penalties" in status for status in statuses)
    for status in sorted(statuses, key=lambda each: (not has_penalties and each["floors_missed"], -_net_revenue(each))):
        ratio = "–" if status["ratio"] is None else f"{status['ratio']:.2%}"
        broken = (
            Text(f"{status[key]:,}", "red" if status[key] else "green") for key in ("floors_missed", "caps_broken")
        )
        table.add_row(status["policy"], number(_net_revenue(status)), ratio, f"{status['assigned']:,}", *broken)
    console.print(table)
    if has_penalties:
        console.print("Revenue is net of penalties.", style="dim")
    if any(status["floors_missed"] and (status["ratio"] or 0) > 1 for status in statuses):
        console.print("Hindsight meets every floor, so a policy that misses some can earn more.", style="dim")


def _net_revenue(status: Mapping[str, Any]) -> float:
    return status["revenue"] - status.get("penalties", 0)


def new_table(*headings: str, left: tuple[int, ...] = (0,)) -> Table:
    """Return an empty table. The columns in `left` hold text, which may fold; the others hold figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for place, heading in enumerate(headings):
        table.add_column(
            heading, justify="left" if place in left else "right", overflow="fold", no_wrap=place not in left
        )
    return table


def _print_pool(console: Console, name: str, status: Mapping[str, Any]) -> None:
    requests = count_of(status["requests"], "request")
    title = Text.assemble(
        (printable(name), "bold"), f" ({status['policy']}): {requests}, {status['assigned']:,} assigned"
    )
    if status.get("periods"):
        title.append(f" in {count_of(len(status['periods']), 'period')}. The latest, {status['period']}:")
    console.print(title)
    if status["resources"]:
        console.print(_contracts_table(status["resources"]))
    if len(status["resources"]) > MOST_ROWS:
        console.print(f"… and {count_of(len(status['resources']) - MOST_ROWS, 'more resource')}.")
    if behind := who_is_behind(status["resources"]):
        console.print(behind, style="yellow")
    elif _under_way(status["resources"]):
        console.print("No floor is behind plan.")
    revenue = f"Revenue {number(status['revenue'])}"
    if status.get("penalties"):
        revenue += f" less penalties of {number(status['penalties'])}"
    if status["ratio"] is not None:
        revenue += f", {status['ratio']:.2%} of the best in hindsight ({number(status['bound'])})"
        revenue += ", which misses no floor" * (status["floors_missed"] > 0 and status["ratio"] > 1)
    trouble = status["floors_missed"] or status["caps_broken"]
    verdict = f"{count_of(status['floors_missed'], 'floor')} missed, {count_of(status['caps_broken'], 'cap')} broken."
    console.print(Text.assemble(f"{revenue}.\n", (verdict, "red" if trouble else "green")))
    if rejections := [f"{count:,} {reason}" for reason, count in status["rejections"].items() if count]:
        console.print(f"Rejected: {', '.join(rejections)}.")
    for warning in status["warnings"]:
        terminal.warning(f"{name}: {warning}")
    if status["revenue"] <= 0 and status["rejections"].get("priced_out"):
        terminal.warning(f"{name}: {NO_MUST_ASSIGN}")
    console.print()


def _under_way(resources: Mapping[str, Mapping[str, Any]]) -> bool:
    """Tell whether any unmet floor is not yet due in full. Only then does the plan say more than the floors do."""
    return any(
        max(each["used"], each.get("planned", math.inf)) < 0.99 * (each["floor"] or 0) for each in resources.values()
    )


def _contracts_table(resources: Mapping[str, Mapping[str, Any]]) -> Table:
    def urgency(name: str) -> tuple[float, ...]:
        """Sort those in trouble first. The rest keep the contracts' order, or go by price times use if rows are cut."""
        resource = resources[name]
        return *trouble_first(resource), -abs(resource["price"] * resource["used"]) * (len(resources) > MOST_ROWS)

    with_plan = _under_way(resources)
    headings = ["resource", "floor", *["planned"] * with_plan, "used", "cap", "price", ""]
    table = new_table(*headings, left=(0, len(headings) - 1))

    def add_row(label: Text, entry: Mapping[str, Any], price: str, words: str, failing: bool) -> None:
        planned = [estimate(entry["planned"]) if "planned" in entry else ""] * with_plan
        floor, used, cap = (number(entry[key]) for key in ("floor", "used", "cap"))
        colour = "red" if failing or words == "over cap" else "yellow" if entry.get("behind") else "green"
        table.add_row(label, floor, *planned, used, cap, price, Text(words, colour))

    for name in nsmallest(MOST_ROWS, resources, key=urgency):
        resource = resources[name]
        add_row(
            Text(printable(name)), resource, number(resource["price"]), describe_resource(resource), resource["at_risk"]
        )
        for limit in resource.get("limits", ()):
            window = {None: "in all", "day": "today"}.get(limit["period"], f"this {limit['period']}")
            label = Text(f"  {window}", "dim")
            current = limit | {"floor": limit["current_floor"]}
            add_row(label, current, "", describe_limit(limit), limit["floors_missed"] > 0)
    return table
