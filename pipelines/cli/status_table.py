"""Print the tables that show each contract against its floor and cap, and each policy against hindsight."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from heapq import nlargest, nsmallest
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from allocator.errors import printable
from allocator.formats.files import AnyFiles
from allocator.formats.wording import (
    NO_MUST_ASSIGN,
    actual_entry,
    as_written,
    count_of,
    current_window,
    describe_limit,
    describe_resource,
    describe_revenue,
    estimate,
    is_cost,
    is_over_cap,
    money,
    net_revenue,
    number,
    price_that_matters,
    trouble_first,
    use_as_written,
    who_is_behind,
)
from allocator.reporting.gain import both_results, gain_caveats, gain_headline, gain_size, has_gaps, is_incomparable
from allocator.reporting.shortcomings import (
    against_hindsight,
    failures,
    gravity,
    listed,
    share_of_hindsight,
    shortcomings,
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
    print_statuses(summary["pools"], summary["dead_letters"])
    for warning in summary["warnings"]:
        terminal.warning(warning)
    if summary["dead_letters"]:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in summary["dead_letters_by_reason"].items())
        terminal.warning(f"{count_of(summary['dead_letters'], 'dead letter')} ({reasons}). See {dead_letters}.")


def print_statuses(pools: Mapping[str, Mapping[str, Any]], dead_letters: int = 0) -> None:
    """Print the pools' statuses from `summary.json`, those in trouble first. Of many pools, a few get a row each."""
    console = terminal.output()
    shown = nlargest(MOST_POOLS, pools, key=lambda name: gravity(pools[name]))
    if len(pools) <= MOST_POOLS:
        for name in shown:
            _print_pool(console, name, pools[name], dead_letters)
        return
    console.print(_pools_table({name: pools[name] for name in shown}, dead_letters))
    warned = sum(bool(pools[name]["warnings"]) for name in pools.keys() - shown)
    more = count_of(len(pools) - MOST_POOLS, "more pool")
    console.print(f"… and {more}, {warned:,} with warnings. `allocator status --json` has every pool's contracts.")
    clauses = shortcomings(pools.values(), dead_letters)
    verdict = listed(clauses) or "no floor was missed and no cap was broken"
    console.print(f"In all {len(pools):,} pools, {verdict}.", style="red" if clauses else "green")
    for name in shown:
        for warning in pools[name]["warnings"]:
            terminal.warning(f"{name}: {warning}")


def _pools_table(pools: Mapping[str, Mapping[str, Any]], dead_letters: int) -> Table:
    costs, gains = is_cost(*pools.values()), _gain_heading(pools.values())
    total = "net " * bool(_beside_revenue(pools.values())) + ("cost" if costs else "revenue")
    headings = "pool", *gains, "requests", "assigned", total, _hindsight_heading(costs), "but"
    table = new_table(*headings, left=(0, len(headings) - 1))
    for name, status in pools.items():
        clauses = shortcomings([status], dead_letters)
        figures = number(status["requests"]), number(status["assigned"]), money(net_revenue(status), costs)
        share = share_of_hindsight(status["ratio"], clauses, costs) or "–"
        if "actual" in status and gain_caveats(status):
            clauses.append("the gain is not like for like")
        gain = [_gain_cell(status) for _ in gains]
        table.add_row(Text(printable(name)), *gain, *figures, share, Text(listed(clauses), "red"))
    return table


def print_policies(statuses: Sequence[Mapping[str, Any]], dead_letters: int = 0) -> None:
    """Print one pool's result under each policy, ordered by failures and then by net revenue."""
    console, bound, actual = terminal.output(), statuses[0]["bound"], statuses[0].get("actual")
    costs, beside, gains = is_cost(*statuses), _beside_revenue(statuses), _gain_heading(statuses)
    has_penalties, word = "penalties" in beside, "cost" if costs else "revenue"
    parts = ["revenue", *beside] if beside and not gains else []  # There is no room for both the parts and the gain.
    sums = [word, *beside, "net"] if parts else ["net " * bool(beside) + word]
    counts = [_hindsight_heading(costs), "assigned", "floors missed", "caps broken"]
    table = new_table("policy", *gains, *sums, *(each.replace(" ", "\n") if gains else each for each in counts))
    table.columns[1].no_wrap = not gains  # In a narrow terminal, a gain's share goes under its amount.
    if bound is not None:
        table.add_row("hindsight", *[""] * len(gains + parts), money(bound, costs), "", "", "0", "0", style="dim")

    def add_row(name: str, result: Mapping[str, Any], gain: list[Text], total: str, ratio: str) -> None:
        amounts = [money(result.get(key, 0), costs and key == "revenue") for key in parts]
        broken = (
            Text(f"{result[key]:,}", "red" if result[key] else "green") for key in ("floors_missed", "caps_broken")
        )
        table.add_row(name, *gain, *amounts, total, ratio, f"{result['assigned']:,}", *broken)

    def rank(status: Mapping[str, Any]) -> tuple[float, ...]:
        failed = Counter(failures(status))
        return (
            failed["stopped"],
            0 if has_penalties else failed["floors_missed"],
            failed["unassigned"],
            -net_revenue(status),
        )

    ranked = sorted(statuses, key=rank)
    # Not every floor need have a penalty, so the best net revenue may be no fair gain to lead with.
    leader = min(ranked, key=lambda status: gravity(status)[:-1])
    footnotes: dict[str, list[str]] = {}
    for status in ranked:
        clauses = shortcomings([status], dead_letters)
        notes = [f"{listed(clauses)}."] * bool(clauses)
        if actual and status is not leader:  # The leader's caveats stand above the table.
            notes += [each for each in gain_caveats(status) if each not in gain_caveats(leader)]
        if notes:
            footnotes.setdefault(" ".join(notes), []).append(status["policy"])
        ratio = (share_of_hindsight(status["ratio"], clauses, costs) or "–") + ("*" if notes else " ")
        add_row(status["policy"], status, [_gain_cell(status) for _ in gains], money(net_revenue(status), costs), ratio)
    if actual:  # With gaps, its total is of fewer requests than the policies' are.
        add_row("actual", actual, [Text()], "–" if has_gaps(leader) else money(net_revenue(actual), costs), "")
        _print_gain(console, leader)
    console.print(table)
    for footnote, policies in footnotes.items():
        console.print(Text(printable(f"* {', '.join(policies)}: {footnote}"), "yellow"))
    if any(status["floors_missed"] and (status["ratio"] or 0) > 1 for status in statuses):
        better = "cost less" if costs else "earn more"
        console.print(f"Hindsight meets every floor, so a policy that misses some can {better}.", style="dim")


def _print_gain(console: Console, status: Mapping[str, Any]) -> None:
    caveats = gain_caveats(status)
    colour = "red" if status["actual"]["gain"] < 0 else "yellow" if caveats else "green"
    console.print(Text(gain_headline(status), f"bold {colour}"))
    for sentence in both_results(status):
        console.print(Text(printable(sentence)))
    for sentence in caveats:
        console.print(Text(printable(sentence), "yellow"))
    console.print()


def _gain_heading(statuses: Collection[Mapping[str, Any]]) -> list[str]:
    """Return the heading of the column of gains, or none if no pool has an actual routing."""
    return ["saved" if is_cost(*statuses) else "gained"] * any("actual" in status for status in statuses)


def _gain_cell(status: Mapping[str, Any]) -> Text:
    if "actual" not in status or is_incomparable(status):
        return Text("–")
    return Text(f"lost {gain_size(status)}", "red") if status["actual"]["gain"] < 0 else Text(gain_size(status))


def _hindsight_heading(costs: bool) -> str:
    return "above hindsight" if costs else "of hindsight"


def _beside_revenue(statuses: Collection[Mapping[str, Any]]) -> list[str]:
    """Return the kinds of money that any of these pools has beside its revenue."""
    return [key for key in ("penalties", "rebates") if any(key in status for status in statuses)]


def new_table(*headings: str, left: tuple[int, ...] = (0,)) -> Table:
    """Return an empty table. The columns in `left` hold text, which may fold; the others hold figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for place, heading in enumerate(headings):
        table.add_column(
            heading, justify="left" if place in left else "right", overflow="fold", no_wrap=place not in left
        )
    return table


def _print_pool(console: Console, name: str, status: Mapping[str, Any], dead_letters: int) -> None:
    requests = count_of(status["requests"], "request")
    title = Text.assemble(
        (printable(name), "bold"), f" ({status['policy']}): {requests}, {status['assigned']:,} assigned"
    )
    if status.get("cancelled"):
        title.append(f", {status['cancelled']:,} cancelled")
    if status.get("periods"):
        periods = len(status["periods"]) + status.get("earlier_periods", 0)
        title.append(f" in {count_of(periods, 'period')}.")
    if "actual" in status:
        console.print(title)
        _print_gain(console, status)
        title = Text()
    if status.get("periods"):
        title.append(f"{' ' * bool(title)}The latest{' period' * (not title)}, {status['period']}:")
    if title:
        console.print(title)
    if status["resources"]:
        console.print(_contracts_table(status))
    if len(status["resources"]) > MOST_ROWS:
        console.print(f"… and {count_of(len(status['resources']) - MOST_ROWS, 'more resource')}.")
    if behind := who_is_behind(status["resources"]):
        console.print(behind, style="yellow")
    elif _under_way(status["resources"]):
        console.print("No floor is behind plan.")
    revenue, clauses = describe_revenue(status), shortcomings([status], dead_letters)
    if status["bound"] is not None:
        revenue += f", {against_hindsight(status, clauses)}"
    elif clauses:
        revenue += f"; {listed(clauses)}"
    verdict = f"{count_of(status['floors_missed'], 'floor')} missed, {count_of(status['caps_broken'], 'cap')} broken"
    if "unassigned" in status:
        verdict += f", {count_of(failures(status).get('unassigned', 0), 'request')} unassigned"
        verdict += " within the dates" * ("outside_dates" in status)
    colour = "red" if failures(status) else "yellow" if clauses else "green"
    console.print(Text.assemble(f"{revenue}.\n", (f"{verdict}.", colour)))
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
        max(each["used"], each.get("planned", math.inf)) < 0.99 * (each["floor"] or 0)
        for each in resources.values()
        if each["at_risk"] or each.get("behind") or not (each.get("met") or each.get("rebate_status") == "not earned")
    )


def _contracts_table(status: Mapping[str, Any]) -> Table:
    resources, with_actual = status["resources"], "actual" in status

    def urgency(name: str) -> tuple[float, ...]:
        """Sort those in trouble first. The rest keep the contracts' order, or go by price times use if rows are cut."""
        resource = resources[name]
        return *trouble_first(resource), -abs(resource["price"] * resource["used"]) * (len(resources) > MOST_ROWS)

    with_plan = _under_way(resources)
    headings = ["resource", "floor", *["planned"] * with_plan, "used", *["actual"] * with_actual, "cap", "price", ""]
    table = new_table(*headings, left=(0, len(headings) - 1))

    def add_row(label: Text, entry: Mapping[str, Any], price: str, words: str, failing: bool, actual: Text) -> None:
        is_amount = not use_as_written(entry).endswith("%")
        planned = [estimate(entry["planned"]) if "planned" in entry and is_amount else ""] * with_plan
        floor, cap = (Text(printable(as_written(entry, side))) for side in ("floor", "cap"))
        for place, cell in ((1, floor), (-3, cap)):
            table.columns[place].no_wrap &= " " not in cell.plain  # Terms in words may fold, and figures may not.
        calm = "default" if entry.get("rebate_status") == "not earned" else "green"
        colour = "red" if failing or is_over_cap(entry) else "yellow" if entry.get("behind") else calm
        uses = [Text(use_as_written(entry)), *[actual] * with_actual]
        table.add_row(label, floor, *planned, *uses, cap, price, Text(printable(words), colour))

    for name in nsmallest(MOST_ROWS, resources, key=urgency):
        resource = resources[name]
        price, actual = number(price_that_matters(status, name)), _actual_cell(status, name) if with_actual else Text()
        add_row(Text(printable(name)), resource, price, describe_resource(resource), resource["at_risk"], actual)
        for limit in resource.get("limits", ()):
            window = {None: "in all", "day": "today"}.get(limit["period"], f"this {limit['period']}")
            label = Text(f"  {window}", "dim")
            add_row(label, current_window(limit), "", describe_limit(limit), limit["floors_missed"] > 0, Text())
    return table


def _actual_cell(status: Mapping[str, Any], name: str) -> Text:
    entry = actual_entry(status, name)
    return Text(use_as_written(entry), "red" if name in status["actual"]["missed"] or entry["cap_broken"] else "")
