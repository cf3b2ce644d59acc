"""Say what keeps a run from being a success. The terminal, the report and `--strict` all go by this.

A summary from an earlier release has no `unassigned` or `outside_dates`.
"""

from collections.abc import Collection, Mapping
from typing import Any

from allocator.formats.wording import count_of, is_cost, money

AS_GOOD_AS_HINDSIGHT = 0.99995  # A ratio from here up is written as 100.00% or more.
_FAILURES = {
    "stopped": ("request", "rejected by a pool that had stopped"),
    "floors_missed": ("floor", "missed"),
    "caps_broken": ("cap", "broken"),
    "unassigned": ("request", "left unassigned"),
    "outside_dates": ("request", "outside the pool's dates"),
}


def failures(status: Mapping[str, Any]) -> dict[str, int]:
    """Count each kind of failure that a pool had. The result is empty if it had none."""
    counts = {"stopped": status["rejections"].get("stopped")} | {key: status[key] for key in _FAILURES if key in status}
    if "unassigned" in counts:  # A request outside the dates is told by that cause alone.
        counts["unassigned"] -= counts.get("outside_dates", 0)
    return {key: count for key, count in counts.items() if count}


def gravity(status: Mapping[str, Any]) -> tuple[int, ...]:
    """Return a key that is larger for a pool in more trouble."""
    failed = failures(status)
    return *(failed.get(key, 0) for key in _FAILURES), bool(status["warnings"])


def shortcomings(statuses: Collection[Mapping[str, Any]], dead_letters: int = 0) -> list[str]:
    """Return a clause for each way in which these pools, taken together, fell short. The gravest comes first."""
    of_each, clauses = list(map(failures, statuses)), []
    for key, (noun, words) in _FAILURES.items():
        if count := sum(each.get(key, 0) for each in of_each):
            clauses.append(f"{count_of(count, noun)} {'was' if count == 1 else 'were'} {words}")
    if dead_letters:
        clauses.append(f"{count_of(dead_letters, 'record')} could not be used")
    if not any(status["assigned"] for status in statuses):
        clauses.append("no request was assigned")
    elif idle := sum(status["requests"] > 0 == status["assigned"] for status in statuses):
        clauses.append(f"{count_of(idle, 'pool')} assigned no request")
    return clauses


def share_of_hindsight(ratio: float | None, clauses: Collection[str], costs: bool = False) -> str:
    """Write a ratio as a percentage: of hindsight's revenue, or for `costs` above hindsight's cost.

    Return "" if it has shortcomings and would yet read as perfect or better. Earlier releases wrote negative ratios.
    """
    if ratio is None or ratio < 0 or (clauses and ratio >= AS_GOOD_AS_HINDSIGHT) or (costs and not ratio):
        return ""
    return f"{max(1 / ratio - 1, 0) if costs else ratio:.2%}"


def against_hindsight(status: Mapping[str, Any], clauses: list[str]) -> str:
    """Set a result that has a bound against it, so that the ratio never stands without its shortcomings."""
    costs, but = is_cost(status), f", but {listed(clauses)}" * bool(clauses)
    best = f"the {'lowest cost' if costs else 'best'} in hindsight ({money(status['bound'], costs)})"
    if share := share_of_hindsight(status["ratio"], clauses, costs):
        return f"{share} {'above' if costs else 'of'} {best}{but}"
    return f"not comparable with {best}, since {listed(clauses)}" if clauses else f"against {best}"


def listed(clauses: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(clauses[:-1]), *clauses[-1:]]))
