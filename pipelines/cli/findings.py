"""What `check` found, in words and tables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import islice

from rich.table import Table
from rich.text import Text

from allocator.analysis.checking.declared import Findings, PoolFindings
from allocator.contracts.pool import Pool
from allocator.errors import printable
from allocator.formats.wording import count_of, number
from pipelines.cli import terminal
from pipelines.cli.status_table import MOST_POOLS, MOST_ROWS, new_table

_DATES_NAMED = 5


def print_findings(found: Findings, pools: Mapping[str, Pool], wanted: Collection[str]) -> None:
    console = terminal.output()
    troubled_first = sorted(found["pools"], key=lambda name: found["pools"][name]["feasible"] is not False)
    for name in troubled_first[:MOST_POOLS]:
        pool, own = pools[name], found["pools"][name]
        for part in _checked(pool, own, wanted) if own["requests"] else _declared(pool, own):
            console.print(part)
        for note in own["notes"]:
            console.print(printable(note), style="yellow")
        console.print()
    if len(pools) > MOST_POOLS:
        console.print(f"… and {count_of(len(pools) - MOST_POOLS, 'more pool')}, which --json lists.")
    for warning in found["warnings"]:
        terminal.warning(warning)


def _declared(pool: Pool, own: PoolFindings) -> Iterator[Text | Table | str]:
    horizon = f"each {pool.period}" if pool.period else f"until {pool.end}" if pool.end else None
    horizon = horizon or (count_of(pool.requests, "request") if pool.requests else "as many requests as its log has")
    yield Text.assemble((printable(pool.name), "bold"), f": {count_of(len(pool.resources), 'resource')}, {horizon}")
    table = new_table("resource", "floor", "cap", "other terms", left=(0, 3))
    for name, terms in islice(own["contracts"]["resources"].items(), MOST_ROWS):
        others = ", ".join(f"{key} {_written(value)}" for key, value in terms.items() if key not in ("floor", "cap"))
        table.add_row(Text(printable(name)), _written(terms.get("floor")), _written(terms.get("cap")), others)
    yield from _with_the_rest(table, len(pool.resources))
    if own["feasible"] is False:
        yield Text("The floors cannot all be met.", "bold red")


def _checked(pool: Pool, own: PoolFindings, wanted: Collection[str]) -> Iterator[Text | Table | str]:
    extent = count_of(own["requests"], "request")
    if own["horizon"] != own["requests"]:
        extent += f", taken as a sample of {own['horizon']:,}"
    if pool.period:
        extent += f" in {count_of(len(own['periods']), pool.period)}"
    yield Text.assemble((printable(pool.name), "bold"), f": {extent}")
    yield from _promised(pool, own) if own["feasible"] else _broken(pool, own)
    if any(resource["price"] is not None for resource in own["resources"].values()):
        yield ""
        yield from _priced(pool, own, wanted)
    if promise := own["guarantee"].get(pool.policy):
        yield printable(promise["summary"])
    elif promise := own["guarantee"].get("staged"):
        brief = "The paper's guarantee does not hold for this pool, and --json says why."
        yield Text(printable(f"With --policy staged: {promise['summary'] if promise['holds'] else brief}"), "dim")


def _promised(pool: Pool, own: PoolFindings) -> Iterator[Text | str]:
    if own["headroom"] is None:
        yield Text("There is no floor that must be met, and the caps can be kept.", "bold green")
    else:
        where = f" on the tightest {pool.period}, {own['period']}" if pool.period else ""
        verdict = f"The floors can all be met{f', every {pool.period}' if pool.period else ''}."
        room = f"Together they could rise by {own['headroom']:.2%}" if own["headroom"] else "There is no room to spare"
        if any(each["floor"] and each["floor"] == each["cap"] for each in own["resources"].values()):
            room, where = "A floor equals its cap, so they cannot all rise", ""
        yield Text.assemble((verdict, "bold green"), f"\n{room}{where} (margin ξ* = {own['margin']:.3g}).")
    bound = own["bound"] or 0
    yield f"With hindsight, {'the cost' if bound < 0 else 'revenue'} would be {number(abs(bound))}."


def _broken(pool: Pool, own: PoolFindings) -> Iterator[Text | Table | str]:
    lacking = f"{number(own['lacking'])} {'is' if own['lacking'] == 1 else 'are'} lacking"
    unassigned = f"the caps have no room for {number(own['unassigned'])} of the requests"
    problems = " and ".join([lacking] * bool(own["lacking"]) + [unassigned] * bool(own["unassigned"]))
    verdict = "The floors cannot all be met" if own["lacking"] else "Not every request can be assigned"
    if pool.period:
        failing = [period["period"] or "" for period in own["periods"] if not period["feasible"]]
        dates = ", ".join(failing[:_DATES_NAMED]) + ", …" * (len(failing) > _DATES_NAMED)
        yield Text.assemble((f"{verdict} in {count_of(len(failing), pool.period)}", "bold red"), f": {dates}")
        yield f"In {'the first' if own['margin'] is None else 'the worst'}, {own['period']}, {problems}."
    else:
        margin = "" if own["margin"] is None else f" (margin ξ* = {own['margin']:.3g})"
        yield Text.assemble((f"{verdict}: {problems}", "bold red"), f"{margin}.")

    requests = _requests_shown(own)
    mendable = any(member["mended_at"] is not None for member in own["conflict"])
    table = new_table("in conflict", "limit", *("now", "would mend it alone")[: 1 + mendable], left=(0, 1))
    for member in own["conflict"][:MOST_ROWS]:
        amounts = (member["amount"], member["mended_at"])[: 1 + mendable]
        levels = (_level(pool, member["resource"], member["limit"], amount, requests) for amount in amounts)
        table.add_row(Text(printable(member["resource"] or "(the pool)")), member["limit"], *levels)
    yield ""
    yield from _with_the_rest(table, len(own["conflict"]))
    yield ""
    changes = [
        f"{printable(name)} from {' to '.join(_level(pool, name, 'floor', level, requests) for level in levels)}"
        for name, levels in ((each["resource"], (each["floor"], each["mended_at"])) for each in own["mend"][:MOST_ROWS])
    ]
    if len(own["mend"]) > MOST_ROWS:
        changes.append(f"{count_of(len(own['mend']) - MOST_ROWS, 'other')} that --json lists")
    if {change["resource"] for change in own["mend"]} - {member["resource"] for member in own["conflict"]}:
        yield "That is not the only conflict."
    if changes:
        yield "The least change of floors: lower" + (" " if len(changes) == 1 else "\n  ") + "\n  ".join(changes)
    if own["unassigned"]:
        yield "To assign every request, raise a cap of the conflict. Or drop `must_assign`."
    elif own["headroom"] is not None and own["headroom"] > -1:
        yield f"Or lower every floor by {-own['headroom'] + 5e-5 - 1e-9:.2%}."  # rounded up


def _priced(pool: Pool, own: PoolFindings, wanted: Collection[str]) -> Iterator[Text | Table | str]:
    resources, requests = own["resources"], _requests_shown(own)
    names = list(resources)
    if wanted or len(names) > MOST_ROWS:
        names.sort(key=lambda n: (n not in wanted, resources[n]["highest_floor"] is None, resources[n]["price"] or 0))
    table = new_table("resource", "floor", "cap", "best use", "highest floor", "price")
    for name in names[:MOST_ROWS]:
        resource = resources[name]
        highest = number(resource["highest_floor"])
        if "highest_share" in resource:
            highest = _level(pool, name, "floor", resource["highest_floor"], requests)
        figures = (number(resource[key]) for key in ("floor", "cap", "used"))
        table.add_row(Text(printable(name)), *figures, highest, number(resource["price"]))
    yield from _with_the_rest(table, len(names))
    yield Text("Price: what one unit more of a floor costs (below 0), or of a cap earns.", "dim")
    if pool.period:
        yield Text(f"Amounts are those of {own['period']}. A price is the mean of every {pool.period}'s.", "dim")
    yield ""


def _with_the_rest(table: Table, rows: int) -> Iterator[Table | str]:
    if rows:
        yield table
    if rows > MOST_ROWS:
        yield f"… and {rows - MOST_ROWS:,} more, which --json lists."


def _requests_shown(own: PoolFindings) -> float:
    """In the horizon whose floors and caps are shown."""
    if "periods" not in own:
        return own["horizon"]
    (requests,) = (period["requests"] for period in own["periods"] if period["period"] == own["period"])
    return requests * own["horizon"] / own["requests"]


def _level(pool: Pool, name: str | None, limit: str, amount: float | None, requests: float) -> str:
    """An amount, and its share where the contract is written as one, rounded so that it would still do."""
    resource = pool.resources.get(name or "")
    if amount is None or not requests or not isinstance(getattr(resource, limit, None), str):
        return number(amount)
    share = amount / requests + (-1 if limit == "floor" else 1) * (5e-5 - 1e-7)
    return f"{number(amount)} ({f'{max(share, 0) * 100:.2f}'.rstrip('0').rstrip('.')}%)"


def _written(value: float | str | None) -> str:
    return value if isinstance(value, str) else number(value)
