"""Print what `check` found, in words and tables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from itertools import compress, islice
from typing import Any

from rich.table import Table
from rich.text import Text

from allocator.analysis.checking.declared import ConflictMember, Findings, FloorChange, PoolFindings, ResourceFindings
from allocator.contracts.policy_names import OF_THE_PAPER
from allocator.contracts.pool import Pool
from allocator.contracts.resource import Resource, amount_and_share, ratio_and_base
from allocator.errors import printable
from allocator.formats.wording import count_of, estimate, limit_name, naming, number
from pipelines.cli import terminal
from pipelines.cli.status_table import MOST_POOLS, MOST_ROWS, new_table

_DATES_NAMED = 5
_NEARLY = 0.98  # In a large pool, a highest floor may be a little too low.


def print_findings(found: Findings, pools: Mapping[str, Pool], wanted: Collection[str]) -> None:
    console = terminal.output()
    for warning in found["warnings"]:  # They come first, since bad input may explain all that follows.
        terminal.warning(warning)
    troubled_first = sorted(found["pools"], key=lambda name: found["pools"][name]["feasible"] is not False)
    for name in troubled_first[:MOST_POOLS]:
        pool, result = pools[name], found["pools"][name]
        for part in _describe_check(pool, result, wanted) if result["requests"] else _describe_contracts(pool, result):
            console.print(part)
        said = result.get("causes", ()) if result["feasible"] is False else ()
        for note in (note for note in result["notes"] if note not in said):
            console.print(printable(note), style="yellow")
        console.print()
    if len(pools) > MOST_POOLS:
        console.print(f"… and {count_of(len(pools) - MOST_POOLS, 'more pool')}, which --json lists.")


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
    if _is_forecast(result):
        extent += f", from which {result['horizon']:,} ± {estimate(result['forecast']['error'])} are forecast"
    elif "forecast" in result:
        extent = count_of(result["horizon"], "request")
    elif result["horizon"] != result["requests"]:
        extent += f", taken as a sample of {result['horizon']:,}"
    if pool.period:
        extent += f" in {count_of(len(result['periods']), pool.period)}"
    yield Text.assemble((printable(pool.name), "bold"), f": {extent}")
    yield from _describe_infeasible(pool, result) if result["feasible"] is False else _describe_feasible(pool, result)
    yield from _describe_close_floors(pool, result)
    if any(each["price"] is not None or each["available"] is not None for each in result["resources"].values()):
        yield ""
        yield from _describe_resources(pool, result, wanted)
    if guarantee := result["guarantee"].get(pool.policy):
        yield printable(guarantee["summary"])


def _is_forecast(result: PoolFindings) -> bool:
    """Tell whether any traffic is forecast. None is if the log lacks only days that are always empty."""
    return "forecast" in result and result["forecast"]["error"] > 0


def _margin(pool: Pool, result: PoolFindings) -> str:
    """Give the margin only where the pool's policy needs it."""
    return (
        f" (margin ξ* = {result['margin']:.3g})" if pool.policy in OF_THE_PAPER and result["margin"] is not None else ""
    )


def _describe_feasible(pool: Pool, result: PoolFindings) -> Iterator[Text | str]:
    if result["feasible"] is None:
        unchecked = naming("It is not known whether all floors can be met. Not checked", result["unchecked"])
        yield Text.assemble((printable(unchecked), "bold yellow"), "\nThe other floors and the caps can be kept.")
    elif result["headroom"] is None and result["margin"] is not None:  # Only shares of other resources have no limit.
        yield Text("The floors can all be met, if need be by using less of what they are shares of.", "bold green")
    elif result["headroom"] is None:
        yield Text("There is no floor that must be met, and the caps can be kept.", "bold green")
    else:
        where = f" on the tightest {pool.period}, {result['period']}" if pool.period else ""
        verdict = f"The floors can all be met{f', every {pool.period}' if pool.period else ''}"
        verdict += ", if traffic comes as forecast." if _is_forecast(result) else "."
        room = (
            f"Together they could rise by {result['headroom']:.2%}"
            if result["headroom"]
            else "There is no room to spare"
        )
        if any(each["floor"] and each["floor"] == each["cap"] for each in result["resources"].values()):
            room, where = "A floor equals its cap, so they cannot all rise", ""
        yield Text.assemble((verdict, "bold green"), f"\n{room}{where}{_margin(pool, result)}.")
    bound = result["bound"] or 0
    yield f"With hindsight, {'the cost' if bound < 0 else 'revenue'} would be {number(abs(bound))}."
    for earned, words in ((True, "That includes the rebate of"), (False, "Hindsight forgoes the rebate of")):
        names = [name for name, each in result["resources"].items() if each.get("rebate_earned") is earned]
        if names and pool.period:
            words = f"In {result['period']}, hindsight {'earns' if earned else 'forgoes'} the rebate of"
        yield from [Text(printable(naming(words, names)))] * bool(names)


def _describe_infeasible(pool: Pool, result: PoolFindings) -> Iterator[Text | Table | str]:
    amount = estimate(result["lacking"])
    lacking = f"{amount} {'is' if amount == '1' else 'are'} lacking"
    unassigned = f"the caps have no room for {estimate(result['unassigned'])} of the requests"
    problems = " and ".join([lacking] * bool(result["lacking"]) + [unassigned] * bool(result["unassigned"]))
    verdict = "The floors cannot all be met" if result["lacking"] else "Not every request can be assigned"
    if pool.period:
        failing = [period["period"] or "" for period in result["periods"] if not period["feasible"]]
        dates = ", ".join(failing[:_DATES_NAMED]) + ", …" * (len(failing) > _DATES_NAMED)
        yield Text.assemble((f"{verdict} in {count_of(len(failing), pool.period)}", "bold red"), f": {dates}")
        yield f"In {'the first' if result['margin'] is None else 'the worst'}, {result['period']}, {problems}."
    else:
        yield Text.assemble((f"{verdict}: {problems}", "bold red"), f"{_margin(pool, result)}.")
    if result["causes"]:
        yield "\nBefore you change a contract, see whether this is why:"
        yield from (Text(printable(cause), "yellow") for cause in result["causes"])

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


def _describe_close_floors(pool: Pool, result: PoolFindings) -> Iterator[Text]:
    if close := [name for name, each in result["resources"].items() if _is_close(pool, name, each)]:
        words = (
            f"Too close to call, since {'each' if close[1:] else 'the'} floor is within the error of what is available"
        )
        yield Text(printable(naming(words, close)), "yellow")


def _is_close(pool: Pool, name: str, resource: ResourceFindings) -> bool:
    floor, available, error = resource["floor"], resource["available"], resource["available_error"]
    declared = getattr(pool.resources.get(name), "floor", None)
    if resource.get("available_share") and available:
        floor = amount_and_share(declared, 0)[1] * available / (resource["available_share"] or 1)
    elif pool.period and isinstance(declared, float):  # The period that is shown may lie outside its dates.
        floor = declared
    return bool(floor and error and available is not None and abs(available - floor) <= error)


def _describe_resources(pool: Pool, result: PoolFindings, wanted: Collection[str]) -> Iterator[Text | Table | str]:
    resources, requests = result["resources"], _requests_shown(result)
    names, conflict = list(resources), {member["resource"] for member in result["conflict"]}
    if wanted or len(names) > MOST_ROWS:
        names.sort(key=lambda n: (resources[n]["available"] is None, resources[n]["price"] or 0))
        names.sort(key=lambda n: (n not in wanted, n not in conflict, not _is_close(pool, n, resources[n])))
    rows = [_resource_cells(pool, name, resources, requests) for name in names[:MOST_ROWS]]
    # A highest floor that is the cap, or what is available, says nothing new.
    limited = any(map(_has_other_limit, (resources[name] for name in names[:MOST_ROWS])))
    priced = any(each["price"] is not None for each in resources.values())
    costs = (result["bound"] or 0) < 0
    columns = {"resource": True, "floor": True, "cap": True, "best use": priced, "available": True}
    columns |= {"highest floor": limited, "price": priced}
    table = new_table(*compress(columns, columns.values()))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in compress(row, columns.values())))
    yield from _with_omitted_count(table, len(names))
    error = " ± its likely error" * any(each["available_error"] for each in resources.values())
    yield Text(f"Available{error}: the most that a floor could be beside the others, whatever its cap.", "dim")
    if priced:
        yield Text(
            f"Price: what one unit more of a floor costs (below 0), or of a cap {'saves' if costs else 'earns'}.", "dim"
        )
    if pool.period:
        mean = f" A price is the mean of every {pool.period}'s." * priced
        yield Text(
            f"Amounts are those of {result['period']}, but what is available holds in every {pool.period}.{mean}", "dim"
        )
    yield ""


def _has_other_limit(resource: ResourceFindings) -> bool:
    highest, known = (
        resource["highest_floor"],
        [each for each in (resource["cap"], resource["available"]) if each is not None],
    )
    if "floor_share" in resource:
        return "highest_share" in resource
    return highest is not None and highest < _NEARLY * min(known, default=math.inf)


def _resource_cells(pool: Pool, name: str, resources: Mapping[str, ResourceFindings], requests: float) -> list[str]:
    resource, terms = resources[name], pool.resources.get(name) or Resource()
    used, highest = _amount(resource["used"]), _format_level(pool, name, "floor", resource["highest_floor"], requests)
    available, error = resource["available"], resource["available_error"]
    supply = _amount(available) if not error else f"{estimate(available or 0)} ± {estimate(error)}"
    if (share := resource.get("available_share")) and available:
        supply = _percent(share, down=True) + (f" ± {_percent(error * share / available)}" if error else "")
        highest = _percent(resource["highest_share"] or 0, down=True) if "highest_share" in resource else highest
    if ratio := ratio_and_base(resource.get("floor_share") or resource.get("cap_share")):
        if "highest_share" in resource and "floor_share" in resource:
            highest = f"{(resource['highest_share'] or 0) * 100:g}% of {ratio[1]}"
        if ratio[1] in resources and (base := resources[ratio[1]]["used"]) and resource["used"] is not None:
            used = f"{_percent(resource['used'] / base)} of {ratio[1]}"
    elif any(isinstance(each, str) for each in (terms.floor, terms.cap)) and requests and resource["used"] is not None:
        used = _percent(resource["used"] / requests)
    floor = resource.get("floor_share") or (terms.floor if isinstance(terms.floor, str) else number(resource["floor"]))
    cap = resource.get("cap_share") or (terms.cap if isinstance(terms.cap, str) else number(resource["cap"]))
    return [name, floor, cap, used, supply, highest, _price(resource["price"])]


def _price(price: float | None) -> str:
    """Write a price without an exponent. That of an impression is often a small part of a cent."""
    return f"{Decimal(number(price)):f}" if price and 1e-9 <= abs(price) < 1 else number(price)


def _amount(amount: float | None) -> str:
    """Write an amount, without the fractions of a large one."""
    return number(amount if amount is None or amount < 1000 else math.floor(amount + 0.01))


def _percent(share: float, *, down: bool = False) -> str:
    return f"{max(100 * share - down * (5e-3 - 1e-5), 0):.2f}".rstrip("0").rstrip(".") + "%"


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
    return requests if "forecast" in result else requests * result["horizon"] / result["requests"]


def _format_level(pool: Pool, name: str | None, limit: str, amount: float | None, requests: float) -> str:
    """Format an amount, adding its share if the contract gives one. The share is rounded towards feasibility."""
    written = getattr(pool.resources.get(name or ""), limit, None)
    if amount is None or not requests or not isinstance(written, str) or ratio_and_base(written):
        return number(amount)
    share = amount / requests + (limit != "floor") * (1e-4 - 2e-7)
    return f"{number(amount)} ({_percent(share, down=True)})"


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
