"""Put figures and statuses into words, the same in the terminal and in the report.

A summary from an earlier release has no `planned`, `behind` or `limits`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from allocator.errors import shown

NO_MUST_ASSIGN = "Requests that only cost are rejected. If each must go somewhere, set `must_assign = true`."
_MOST_NAMED = 5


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


def describe_resource(resource: Mapping[str, Any]) -> str:
    """Describe one entry of a status's `resources` against its floor and cap, as in "at cap" or "5 short"."""
    floor, used, cap = resource["floor"] or 0, resource["used"], resource["cap"]
    if resource["at_risk"]:
        words = f"{number(floor - used)} short" if resource["projected"] == used else "at risk"
    elif used < floor * (1 - 1e-9):
        words = f"{number(floor - used)} to go"
    else:
        return _against_cap(used, cap)
    if resource.get("behind"):
        return f"{words}, {estimate(resource['planned'] - used)} behind plan"
    return f"{words}, not begun" if _not_begun(resource) else words


def describe_limit(limit: Mapping[str, Any]) -> str:
    """Describe one of a resource's further `limits`, as in "missed 2 of 13 weeks" or "5 to go"."""
    if limit["floors_missed"]:
        return f"missed {limit['floors_missed']:,} of {count_of(limit['windows'], limit['period'] or 'window')}"
    to_go = (limit["current_floor"] or 0) - limit["used"]
    return f"{number(to_go)} to go" if to_go > 1e-9 * limit["used"] else _against_cap(limit["used"], limit["cap"])


def who_is_behind(resources: Mapping[str, Mapping[str, Any]]) -> str:
    """Return a sentence that names the first few of a status's `resources` that are behind plan, or "" if none is."""
    return naming("Behind plan", [name for name, resource in resources.items() if resource.get("behind")])


def naming(problem: str, names: Sequence[str]) -> str:
    """Return a sentence that names the first few who have a problem, or "" if there are no names."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f"{problem}: {', '.join(map(shown, names[:_MOST_NAMED]))}{more}." if names else ""


def trouble_first(resource: Mapping[str, Any]) -> tuple[bool, ...]:
    """Return a key that sorts a status's resources: at risk, behind plan, with missed windows, and not begun last."""
    missed_windows = any(limit["floors_missed"] for limit in resource.get("limits", ()))
    return not resource["at_risk"], not resource.get("behind"), not missed_windows, _not_begun(resource)


def _not_begun(resource: Mapping[str, Any]) -> bool:
    return resource.get("planned") == 0 == resource["used"]


def _against_cap(used: float, cap: float | None) -> str:
    if cap is not None and used >= cap * (1 - 1e-9):
        return "at cap" if used <= cap * (1 + 1e-9) else "over cap"
    return "ok"


def rounded_amount(amount: float) -> float:
    """Drop the rounding noise that summing leaves, and return a whole amount as an int."""
    if not amount.is_integer():
        amount = float(f"{amount:.11g}")
    return int(amount) if amount.is_integer() and abs(amount) < 2**53 else amount


def limit_name(noun: str, period: str | None) -> str:
    """Put a limit's period before a noun, as in "weekly floor". One that lasts a "horizon" is a "further floor"."""
    adjective = {None: "", "horizon": "further ", "day": "daily "}.get(period, f"{period}ly ")
    return adjective + noun
