"""Put figures and statuses into words, the same in the terminal and in the report."""

from collections.abc import Mapping
from typing import Any

NO_MUST_ASSIGN = "Requests that only cost are rejected. If each must go somewhere, set `must_assign = true`."


def number(amount: float | None) -> str:
    if amount is None:
        return "–"
    if amount == round(amount) and abs(amount) < 1e15:
        return f"{round(amount):,}"
    return f"{amount:,.2f}" if 1 <= abs(amount) < 1e15 else f"{amount:.3g}"


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_resource(resource: Mapping[str, Any]) -> str:
    """Describe one entry of a status's `resources` against its floor and cap, as in "at cap" or "5 short"."""
    floor, used, cap = resource["floor"] or 0, resource["used"], resource["cap"]
    if resource["at_risk"]:
        return f"{number(floor - used)} short" if resource["projected"] == used else "at risk"
    if used < floor * (1 - 1e-9):
        return f"{number(floor - used)} to go"
    if cap is not None and used >= cap * (1 - 1e-9):
        return "at cap" if used <= cap * (1 + 1e-9) else "over cap"
    return "ok"
