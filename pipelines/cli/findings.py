"""Print what `check` found, in words and tables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from typing import Any

from rich.table import Table
from rich.text import Text

from allocator.analysis.checking.declared import ConflictMember, Findings, FloorChange, PoolFindings, ResourceFindings
from allocator.contracts.pool import Pool
from allocator.contracts.resource import ratio_and_base
from allocator.errors import printable
from allocator.formats.wording import count_of, limit_name, naming, number
from pipelines.cli import terminal
from pipelines.cli.status_table import MOST_POOLS, MOST_ROWS, new_table

_DATES_NAMED = 5


def print_findings(found: Findings, pools: Mapping[str, Pool], wanted: Collection[str]) -> None:
    console = terminal.output()
    troubled_first = sorted(found["pools"], key=lambda name: found["pools"][name]["feasible"] is not False)
    for name in troubled_first[:MOST_POOLS]:
        pool, result = pools[name], found["pools"][name]
        for part in _describe_check(pool, result, wanted) if result["requests"] else _describe_contracts(pool, result):
            console.print(part)
        for note in result["notes"]:
            console.print(printable(note), style="yellow")
        console.print()
    if len(pools) > MOST_POOLS:
        console.print(f"… and {count_of(len(pools) - MOST_POOLS, 'more pool')}, which --json lists.")
    for warning in found["warnings"]:
        terminal.warning(warning)


def _describe_contracts(pool: Pool, result: PoolFindings) -> Iterator[Text | Table | str]:
    """Describe the contracts of a pool for which there is no log."""
    horizon = f"each {pool.period}" if pool.period else f"until {pool.end}" if pool.end else None
    horizon = horizon or (count_of(pool.requests, "request") if pool.requests else "as many requests as its log has")
    yield Text.assemble((printable(pool.name), "bold"), f": {count_of(len(pool.resources), 'resource')}, {horizon}")
    table = new_table("resource", "floor", "cap", "other terms", left=(0, 3))
    for name, terms in islice(result["contracts"]["resources"].items(), MOST_ROWS):
        others = _format_terms(terms, "floor", "cap")
        cells = name, _format_term(terms.get("floor")), _format_term(terms.get("cap")), others
        table.add_row(*(Text(printable(cell)) for cell in cells))
    yield from _with_omitted_count(table, len(pool.resources))
    if result["feasible"] is False:
        yield Text("The floors cannot all be met.", "bold red")


def _describe_check(pool: Pool, result: PoolFindings, wanted: Collection[str]) -> Iterator[Text | Table | str]:
    """Describe what the log shows about a pool. The `wanted` resources are listed first."""
    extent = count_of(result["requests"], "request")
    if result["horizon"] != result["requests"]:
        extent += f", taken as a sample of {result['horizon']:,}"
    if pool.period:
        extent += f" in {count_of(len(result['periods']), pool.period)}"
    yield Text.assemble((printable(pool.name), "bold"), f": {extent}")
    yield from _describe_feasible(pool, result) if result["feasible"] else _describe_infeasible(pool, result)
    if any(resource["price"] is not None for resource in result["resources"].values()):
        yield ""
        yield from _describe_prices(pool, result, wanted)
    if guarantee := result["guarantee"].get(pool.policy):
        yield printable(guarantee["summary"])
    elif guarantee := result["guarantee"].get("staged"):
        brief = "The paper's guarantee does not hold for this pool, and --json says why."
        yield Text(printable(f"With --policy staged: {guarantee['summary'] if guarantee['holds'] else brief}"), "dim")


def _describe_feasible(pool: Pool, result: PoolFindings) -> Iterator[Text | str]:
    if result["headroom"] is None and result["margin"] is not None:  # Only shares of other resources have no limit.
        yield Text("The floors can all be met, if need be by using less of what they are shares of.", "bold green")
    elif result["headroom"] is None:
        yield Text("There is no floor that must be met, and the caps can be kept.", "bold green")
    else:
        where = f" on the tightest {pool.period}, {result['period']}" if pool.period else ""
        verdict = f"The floors can all be met{f', every {pool.period}' if pool.period else ''}."
        room = (
            f"Together they could rise by {result['headroom']:.2%}"
            if result["headroom"]
            else "There is no room to spare"
        )
        if any(each["floor"] and each["floor"] == each["cap"] for each in result["resources"].values()):
            room, where = "A floor equals its cap, so they cannot all rise", ""
        yield Text.assemble((verdict, "bold green"), f"\n{room}{where} (margin ξ* = {result['margin']:.3g}).")
    bound = result["bound"] or 0
    yield f"With hindsight, {'the cost' if bound < 0 else 'revenue'} would be {number(abs(bound))}."
    for earned, words in ((True, "That includes the rebate of"), (False, "Hindsight forgoes the rebate of")):
        names = [name for name, each in result["resources"].items() if each.get("rebate_earned") is earned]
        if names and pool.period:
            words = f"In {result['period']}, hindsight {'earns' if earned else 'forgoes'} the rebate of"
        yield from [Text(printable(naming(words, names)))] * bool(names)


def _describe_infeasible(pool: Pool, result: PoolFindings) -> Iterator[Text | Table | str]:
    lacking = f"{number(result['lacking'])} {'is' if result['lacking'] == 1 else 'are'} lacking"
    unassigned = f"the caps have no room for {number(result['unassigned'])} of the requests"
    problems = " and ".join([lacking] * bool(result["lacking"]) + [unassigned] * bool(result["unassigned"]))
    verdict = "The floors cannot all be met" if result["lacking"] else "Not every request can be assigned"
    if pool.period:
        failing = [period["period"] or "" for period in result["periods"] if not period["feasible"]]
        dates = ", ".join(failing[:_DATES_NAMED]) + ", …" * (len(failing) > _DATES_NAMED)
        yield Text.assemble((f"{verdict} in {count_of(len(failing), pool.period)}", "bold red"), f": {dates}")
        yield f"In {'the first' if result['margin'] is None else 'the worst'}, {result['period']}, {problems}."
    else:
        margin = "" if result["margin"] is None else f" (margin ξ* = {result['margin']:.3g})"
        yield Text.assemble((f"{verdict}: {problems}", "bold red"), f"{margin}.")

    requests = _requests_shown(result)
    mendable = any(member["mended_at"] is not None or member.get("mended_share") for member in result["conflict"])
    table = new_table("in conflict", "limit", *("now", "would mend it alone")[: 1 + mendable], left=(0, 1))
    for member in result["conflict"][:MOST_ROWS]:
        table.add_row(*(Text(printable(cell)) for cell in _member_cells(pool, member, requests)[: 3 + mendable]))
    yield ""
    yield from _with_omitted_count(table, len(result["conflict"]))
    yield ""
    changes = [_describe_change(pool, change, requests) for change in result["mend"][:MOST_ROWS]]
    if len(result["mend"]) > MOST_ROWS:
        changes.append(f"{count_of(len(result['mend']) - MOST_ROWS, 'other')} that --json lists")
    if {change["resource"] for change in result["mend"]} - {member["resource"] for member in result["conflict"]}:
        yield "That is not the only conflict."
    if changes:
        yield "The least change of floors: lower" + (" " if len(changes) == 1 else "\n  ") + "\n  ".join(changes)
    if result["unassigned"]:
        yield "To assign every request, raise a cap of the conflict. Or drop `must_assign`."
    elif result["headroom"] is not None and result["headroom"] > -1:
        yield f"Or lower every floor by {-result['headroom'] + 5e-5 - 1e-9:.2%}."  # This rounds up.


def _member_cells(pool: Pool, member: ConflictMember, requests: float) -> list[str]:
    """Return a conflict's resource, its limit, that limit's level, and the level that would mend the conflict."""
    name = member["resource"] or "(the pool)"
    limit = limit_name(member["limit"], member["period"] or "horizon") if "period" in member else member["limit"]
    if "share" in member:
        return [name, limit, member["share"], member["mended_share"] or number(None)]
    if "per" in member:
        limit = f"{limit_name('cap', member['period'])} per {member['per']}"
    amounts = member["amount"], member["mended_at"]
    return [name, limit, *(_format_level(pool, member["resource"], limit, amount, requests) for amount in amounts)]


def _describe_prices(pool: Pool, result: PoolFindings, wanted: Collection[str]) -> Iterator[Text | Table | str]:
    resources, requests = result["resources"], _requests_shown(result)
    names = list(resources)
    if wanted or len(names) > MOST_ROWS:
        names.sort(key=lambda n: (n not in wanted, resources[n]["highest_floor"] is None, resources[n]["price"] or 0))
    table = new_table("resource", "floor", "cap", "best use", "highest floor", "price")
    for name in names[:MOST_ROWS]:
        table.add_row(*(Text(printable(cell)) for cell in _price_cells(pool, name, resources[name], requests)))
    yield from _with_omitted_count(table, len(names))
    yield Text("Price: what one unit more of a floor costs (below 0), or of a cap earns.", "dim")
    if pool.period:
        yield Text(f"Amounts are those of {result['period']}. A price is the mean of every {pool.period}'s.", "dim")
    yield ""


def _price_cells(pool: Pool, name: str, resource: ResourceFindings, requests: float) -> list[str]:
    highest = number(resource["highest_floor"])
    if (share := ratio_and_base(resource.get("floor_share"))) and "highest_share" in resource:
        highest = f"{(resource['highest_share'] or 0) * 100:g}% of {share[1]}"
    elif "highest_share" in resource:
        highest = _format_level(pool, name, "floor", resource["highest_floor"], requests)
    floor, cap = (
        resource.get("floor_share", number(resource["floor"])),
        resource.get("cap_share", number(resource["cap"])),
    )
    return [name, floor, cap, number(resource["used"]), highest, number(resource["price"])]


def _with_omitted_count(table: Table, rows: int) -> Iterator[Table | str]:
    if rows:
        yield table
    if rows > MOST_ROWS:
        yield f"… and {rows - MOST_ROWS:,} more, which --json lists."


def _requests_shown(result: PoolFindings) -> float:
    """Return the number of requests in the horizon or period whose floors and caps are shown."""
    if "periods" not in result:
        return result["horizon"]
    (requests,) = (period["requests"] for period in result["periods"] if period["period"] == result["period"])
    return requests * result["horizon"] / result["requests"]


def _format_level(pool: Pool, name: str | None, limit: str, amount: float | None, requests: float) -> str:
    """Format an amount, adding its share if the contract gives one. The share is rounded towards feasibility."""
    written = getattr(pool.resources.get(name or ""), limit, None)
    if amount is None or not requests or not isinstance(written, str) or ratio_and_base(written):
        return number(amount)
    share = amount / requests + (-1 if limit == "floor" else 1) * (5e-5 - 1e-7)
    return f"{number(amount)} ({f'{max(share, 0) * 100:.2f}'.rstrip('0').rstrip('.')}%)"


def _describe_change(pool: Pool, change: FloorChange, requests: float) -> str:
    name, floor = (
        change["resource"],
        limit_name("floor", change["period"] or "horizon") if "period" in change else "floor",
    )
    levels = [_format_level(pool, name, floor, level, requests) for level in (change["floor"], change["mended_at"])]
    if "share" in change:
        levels = [printable(change["share"]), printable(change["mended_share"])]
    return f"{f'the {floor} of ' * ('period' in change)}{printable(name)} from {' to '.join(levels)}"


def _format_terms(terms: Mapping[str, Any], *left_out: str) -> str:
    return ", ".join(f"{key} {_format_term(value)}" for key, value in terms.items() if key not in left_out)


def _format_term(value: float | str | list[Mapping[str, Any]] | None) -> str:
    if isinstance(value, list):
        return " ".join(f"({_format_terms(limit)})" for limit in value)
    return value if isinstance(value, str) else number(value)
