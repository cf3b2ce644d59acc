"""Put figures and statuses into words, the same in the terminal and in the report.

A summary from an earlier release has no `planned`, `behind` or `limits`, and none of the further terms.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from allocator.errors import shown

NO_MUST_ASSIGN = "Requests that only cost are rejected. If each must go somewhere, set `must_assign = true`."
_MOST_NAMED = 5
_MOST_DECIMALS = 6
_NEGLIGIBLE = 1e-4  # A price that moves an option's worth by less than this share is noise.


def number(amount: float | None) -> str:
    if amount is None:
        return "–"
    if amount == round(amount) and abs(amount) < 1e15:
        return f"{round(amount):,}"
    return f"{amount:,.2f}" if 1 <= abs(amount) < 1e15 else f"{amount:.3g}"


def estimate(amount: float) -> str:
    """Write an amount that is only expected, so without the fractions that would suggest it is exact."""
    return number(round(amount) if abs(amount) >= 10 else float(f"{amount:.2g}"))


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def net_revenue(status: Mapping[str, Any]) -> float:
    """Return a pool's revenue less its penalties and plus its rebates, which is what the hindsight bound measures."""
    return status["revenue"] - status.get("penalties", 0) + status.get("rebates", 0)


def is_cost(*statuses: Mapping[str, Any]) -> bool:
    """Tell whether these results are costs: something is spent, and no policy, actual routing or hindsight earns."""
    routings = [each for status in statuses for each in (status, status.get("actual")) if each]
    amounts = [amount for each in routings for amount in (each["revenue"], each.get("bound") or 0)]
    return min(amounts) < 0 and max(*amounts, *map(net_revenue, routings)) <= 0


def money(revenue: float | None, costs: bool) -> str:
    """Write a revenue, or in a pool of `costs` the cost that it stands for."""
    return number(-revenue if costs and revenue else revenue)


def describe_revenue(status: Mapping[str, Any]) -> str:
    """Write a pool's money as a sum, as in "Revenue 900 less penalties of 50 plus rebates of 300 is 1,150 net"."""
    costs = is_cost(status)
    signs = {"penalties": "plus", "rebates": "less"} if costs else {"penalties": "less", "rebates": "plus"}
    terms = "".join(f" {sign} {key} of {number(status[key])}" for key, sign in signs.items() if status.get(key))
    gross = f"{'Cost' if costs else 'Revenue'} {money(status['revenue'], costs)}"
    return gross + (terms and f"{terms} is {money(net_revenue(status), costs)} net")


def price_that_matters(status: Mapping[str, Any], name: str) -> float:
    """Return a resource's shadow price, or 0 if it is negligible beside the revenue of a request."""
    resource, horizon = status["resources"][name], (status.get("periods") or [status])[-1]
    weight = abs(resource["price"]) * max(resource["used"], horizon["assigned"])
    return 0.0 if weight < _NEGLIGIBLE * abs(horizon["revenue"]) else resource["price"]


def describe_resource(resource: Mapping[str, Any]) -> str:
    """Describe one entry of a status's `resources`, as in "5 short" or "ok, priority 1"."""
    lacking = _lacking(resource)
    if resource["at_risk"]:  # The floor at risk may be that of a further limit.
        words = [f"{number(lacking)} short" if lacking and resource["projected"] == resource["used"] else "at risk"]
    elif lacking and resource.get("rebate_status") == "not earned":
        words = [against for against in [_against_cap(resource)] if against != "ok"]
    else:
        words = [_standing(resource)]
    if resource.get("behind"):
        words.append(f"{estimate(resource['planned'] - resource['used'])} behind plan")
    elif lacking and words and _not_begun(resource):
        words.append("not begun")
    words += shares_beside_use(resource)
    if "rebate" in resource:
        words.append(f"rebate of {number(resource['rebate'])} {resource['rebate_status']}")
    if "priority" in resource:
        words.append(f"priority {resource['priority']}")
    return ", ".join(words)


def describe_limit(limit: Mapping[str, Any]) -> str:
    """Describe one of a resource's further `limits`, as in "missed 2 of 13 weeks" or "5 to go"."""
    window = current_window(limit)
    missed = f"missed {limit['floors_missed']:,} of {count_of(limit['windows'], limit['period'] or 'window')}"
    return ", ".join([missed if limit["floors_missed"] else _standing(window), *shares_beside_use(window)])


def current_window(limit: Mapping[str, Any]) -> dict[str, Any]:
    """Return a limit with the `floor` and `cap` that its `used` stands against. A frequency cap is `cap_per_value`."""
    window = {**limit, "floor": limit["current_floor"]}
    return window | {"cap": None, "cap_per_value": limit["cap"]} if "per" in limit else window


def as_written(entry: Mapping[str, Any], side: str) -> str:
    """Write the "floor" or "cap" of a resource or a current window, as in "93% of west" or "3 per user a day"."""
    if side == "cap" and "per" in entry:
        each = {None: "", "hour": " an hour"}.get(entry["period"], f" a {entry['period']}")
        return f"{number(entry['cap_per_value'])} per {entry['per']}{each}"
    if share := entry.get("share_of_requests", {}).get(side):
        return f"{100 * share:g}%"
    return entry.get(f"{side}_share") or number(entry[side])


def use_as_written(entry: Mapping[str, Any]) -> str:
    """Write the use of a resource or a current window as its floor and cap are written: as a share or an amount."""
    return _sole_share(entry) or number(entry["used"]) + " in total" * ("per" in entry)


def shares_beside_use(entry: Mapping[str, Any]) -> list[str]:
    """Return the shares achieved that `use_as_written` does not show, as in "93.0% of west"."""
    return [] if _sole_share(entry) else [f"{share} of {base}" for base, share in _shares_achieved(entry).items()]


class Share(NamedTuple):
    """A floor or cap of the form "N% of NAME", and the share of NAME that was used. Both are fractions of 1."""

    base: str
    agreed: float
    achieved: float | None  # This is None while NAME has had nothing, and for a share of 0%.


def share_of(entry: Mapping[str, Any], side: str) -> Share | None:
    """Return the share that is the "floor" or "cap" of a resource or a current window, or None if that is no share."""
    if not (written := entry.get(f"{side}_share")):
        return None
    percent, _, base = written.partition("% of ")
    agreed = float(f"{percent}e-2")
    return Share(base, agreed, agreed * entry["used"] / entry[side] if entry[side] else None)


def _share_of_requests(entry: Mapping[str, Any], side: str) -> Share | None:
    if not (agreed := (shares := entry.get("share_of_requests", {})).get(side)):
        return None
    return Share("the requests", agreed, entry["used"] / shares["requests"] if shares["requests"] else None)


def _sole_share(entry: Mapping[str, Any]) -> str | None:
    """Return the share achieved, if every floor and cap of the entry is a share of one base."""
    shares = list(_shares_achieved(entry).values())
    sides = (side for side in ("floor", "cap") if entry[side] is not None)
    only_shares = all(share_of(entry, side) or _share_of_requests(entry, side) for side in sides)
    return shares[0] if len(shares) == 1 and only_shares else None


def _shares_achieved(entry: Mapping[str, Any]) -> dict[str, str]:
    """Write the use as a percentage of each base. A failure never rounds to the agreed share."""
    by_base = {}
    for side, failing in (("floor", _lacking(entry) > 0), ("cap", is_over_cap(entry))):
        share = share_of(entry, side) or _share_of_requests(entry, side)
        if share and share.achieved is not None and (failing or share.base not in by_base):
            agreed, achieved = round(100 * share.agreed, _MOST_DECIMALS), 100 * share.achieved
            enough = (
                places
                for places in range(1, _MOST_DECIMALS)
                if round(agreed, places) == agreed and not (failing and round(achieved, places) == agreed)
            )
            by_base[share.base] = f"{achieved:,.{next(enough, _MOST_DECIMALS)}f}%"
    return by_base


def is_over_cap(entry: Mapping[str, Any]) -> bool:
    """Tell whether a resource or a current window has broken its cap."""
    return entry["cap"] is not None and entry["used"] > entry["cap"] * (1 + 1e-9) and not entry.get("cap_kept")


def who_is_behind(resources: Mapping[str, Mapping[str, Any]]) -> str:
    """Return a sentence that names the first few of a status's `resources` that are behind plan, or "" if none is."""
    return naming("Behind plan", [name for name, resource in resources.items() if resource.get("behind")])


def naming(problem: str, names: Sequence[str]) -> str:
    """Return a sentence that names the first few who have a problem, or "" if there are no names."""
    return f"{problem}: {some_names(names)}." if names else ""


def some_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(shown, names[:_MOST_NAMED])) + more


def actual_entry(status: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return a resource's entry as it stands under the actual routing."""
    actual = status["actual"]["resources"][name]
    return {**status["resources"][name], **actual, "met": False, "cap_kept": not actual["cap_broken"]}


def trouble_first(resource: Mapping[str, Any]) -> tuple[bool, ...]:
    """Return a key that sorts a status's resources: at risk, behind plan, with missed windows, and not begun last."""
    missed_windows = any(limit["floors_missed"] for limit in resource.get("limits", ()))
    return not resource["at_risk"], not resource.get("behind"), not missed_windows, _not_begun(resource)


def _not_begun(resource: Mapping[str, Any]) -> bool:
    return resource.get("planned") == 0 == resource["used"]


def _lacking(entry: Mapping[str, Any]) -> float:
    floor = entry["floor"] or 0
    return floor - entry["used"] if entry["used"] < floor * (1 - 1e-9) and not entry.get("met") else 0


def _standing(entry: Mapping[str, Any]) -> str:
    if lacking := _lacking(entry):  # A share's floor grows with its base, so more than this may be needed.
        return f"{number(lacking)} {'below its share so far' if 'floor_share' in entry else 'to go'}"
    words = _against_cap(entry)
    return "met to within one use" if entry.get("met") and words == "ok" else words


def _against_cap(entry: Mapping[str, Any]) -> str:
    if is_over_cap(entry):
        return "over cap"
    return "at cap" if entry["cap"] is not None and entry["used"] >= entry["cap"] * (1 - 1e-9) else "ok"


def rounded_amount(amount: float) -> float:
    """Drop the rounding noise that summing leaves, and return a whole amount as an int."""
    if not amount.is_integer():
        amount = float(f"{amount:.11g}")
    return int(amount) if amount.is_integer() and abs(amount) < 2**53 else amount


def limit_name(noun: str, period: str | None) -> str:
    """Put a limit's period before a noun, as in "weekly floor". One that lasts a "horizon" is a "further floor"."""
    adjective = {None: "", "horizon": "further ", "day": "daily "}.get(period, f"{period}ly ")
    return adjective + noun
