"""Put a pool's gain over its actual routing into words, the same in the terminal and in the report.

Every function takes a pool's status that has an `actual`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from allocator.errors import shown
from allocator.formats.wording import count_of, is_cost, money, number, some_names
from allocator.reporting.shortcomings import listed

_MOST_NAMED = 3


def gain_size(status: Mapping[str, Any]) -> str:
    """Write the size of the gain or loss, as in "1,200 (4.5%)"."""
    gain, share = abs(status["actual"]["gain"]), abs(status["actual"]["gain_share"] or 0)
    percent = f"{share:,.1%}" if share >= 0.001 else "under 0.1%"
    return number(gain) + f" ({percent})" * bool(share)


def gain_headline(status: Mapping[str, Any]) -> str:
    """Return a sentence such as "Saved 1,200 (4.5%) against the actual routing."."""
    if is_incomparable(status):
        return "No request can be compared with the actual routing."
    gain = status["actual"]["gain"]
    verb = "Lost" if gain < 0 else "Saved" if is_cost(status) else "Gained"
    result = f"{verb} {gain_size(status)}" if gain else "No gain or loss"
    return f"{result} against the actual routing{', but not like for like' * bool(gain_caveats(status))}."


def is_incomparable(status: Mapping[str, Any]) -> bool:
    return not status["actual"]["assigned"] or _requests_compared(status) <= 0


def has_gaps(status: Mapping[str, Any]) -> bool:
    """Tell whether the actual routing's totals lack some requests, because where those went is not known."""
    return bool(status["actual"]["not_offered"] or (status["actual"]["not_named"] and "unassigned" in status))


def both_results(status: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each routing, with the floors that it missed. Their two amounts differ by the gain."""
    actual = status["actual"]
    sentences = [
        _result(f"The {status['policy']} policy", _money(status, "policy"), status, actual["missed_by_policy"]),
        _result("The actual routing", _money(status, "actual"), actual, actual["missed"]),
    ]
    if actual["not_named"] and "unassigned" not in status:
        sentences.append(f"The gain counts {count_of(actual['not_named'], 'request')} with no `actual` as unfilled.")
    return sentences


def gain_caveats(status: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each way in which the comparison is not like for like."""
    actual, must_assign, caveats = status["actual"], "unassigned" in status, []
    also_missed = set(actual["missed"])
    if only_here := [name for name in actual["missed_by_policy"] if name not in also_missed]:
        caveats.append(f"The policy missed floors that the actual routing met: {some_names(only_here)}.")
    elif status["floors_missed"] > actual["floors_missed"]:
        caveats.append("The policy missed more floors than the actual routing.")
    gaps = {"no `actual`": actual["not_named"] * must_assign, "an `actual` that was not offered": actual["not_offered"]}
    if unknown := [f"{count_of(count, 'request')} with {words}" for words, count in gaps.items() if count]:
        caveats.append(f"The gain leaves out {listed(unknown)}.")
        if names := actual.get("not_offered_by_name"):
            caveats.append(_not_offered(names, actual["not_offered"]))
        if actual["floors_missed"]:
            caveats.append("The actual routing may have missed floors only because of those gaps.")
        if _terms_left_out(status):
            caveats.append("With gaps, doing better in penalties and rebates does not count as a gain.")
    if dropped := actual["left_out"] - sum(gaps.values()):
        caveats.append(f"The gain leaves out {count_of(dropped, 'request')} that the policy left unassigned.")
    if windows := actual.get("windows_not_judged"):
        caveats.append(f"The actual routing is not judged in {count_of(windows, 'window')} before the first `actual`.")
    if is_cost(status) and not must_assign and (fewer := actual["assigned"] - status["assigned"]) > 0:
        caveats.append(f"The policy served {count_of(fewer, 'request')} fewer, and their cost counts as saved.")
    return caveats


def _requests_compared(status: Mapping[str, Any]) -> int:
    return status["requests"] - status.get("outside_dates", 0) - status["actual"]["left_out"]


def _terms_left_out(status: Mapping[str, Any]) -> bool:
    """Tell whether the gain leaves out penalties and rebates, as it does where gaps may make them favour the policy."""
    own, actual = (each.get("rebates", 0) - each.get("penalties", 0) for each in (status, status["actual"]))
    return has_gaps(status) and own > actual


def _not_offered(names: Mapping[str, Mapping[str, Any]], requests: int) -> str:
    commonest = sorted(names.items(), key=lambda item: -item[1]["requests"])[:_MOST_NAMED]
    parts = [
        f"{shown(name)} in {count_of(each['requests'], 'request')} (first {shown(each['first_id'])})"
        for name, each in commonest
    ]
    rest = requests - sum(each["requests"] for _, each in commonest)
    return f"Not offered: {listed(parts + [f'others in {rest:,}'] * bool(rest))}."


def _money(status: Mapping[str, Any], routing: str) -> str:
    """Write what the "policy" or the "actual" routing cost or earned on the requests that count in the gain."""
    if is_incomparable(status):
        return ""
    actual, costs = status["actual"], is_cost(status)
    words = f"{'cost' if costs else 'earned'} {money(actual['compared'][routing], costs)}"
    if beside := [key for key in ("penalties", "rebates") if (actual if routing == "actual" else status).get(key)]:
        words += f" {'before' if _terms_left_out(status) else 'after'} {listed(beside)}"
    if actual["left_out"]:
        compared = count_of(_requests_compared(status), "request")
        words += " on the same" if routing == "actual" else f" on the {compared} compared"
    return words


def _result(who: str, earned: str, result: Mapping[str, Any], missed: Sequence[str]) -> str:
    floors = count_of(result["floors_missed"], "floor") if result["floors_missed"] else "no floor"
    clauses = [earned, f"missed {floors}" + f" ({some_names(missed)})" * bool(missed and result["floors_missed"])]
    if result["caps_broken"]:
        clauses.append(f"broke {count_of(result['caps_broken'], 'cap')}")
    if too_frequent := result.get("over_frequency_caps"):
        clauses.append(f"passed a frequency cap in {count_of(too_frequent, 'request')}")
    return f"{who} {listed(list(filter(None, clauses)))}."
