"""Random mixes of every term, with their program written out in full and their caps recounted, from the records alone.

Times are hours since MONDAY. Nothing here uses the allocator's own reading of the contracts.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from allocator import Pool
from tests.unit.sequencing.logs import at

CHANNELS, POLICIES = ("a", "b", "c"), ("adaptive", "greedy", "dual-descent")
END, FIRST_END = 96, 48  # A pool that is extended has the second of these ends at first.


class Window(NamedTuple):
    """One window of a resource's own terms or of a limit, cut to the pool's dates and then to the resource's."""

    name: str
    terms: dict
    opens: float
    closes: float
    own_opens: float
    own_closes: float
    length: float | None  # The uncut window is this long, if its floor is in proportion to its time.


@dataclass
class Mix:
    resources: dict
    settings: dict
    records: list  # These are the requests and the events, in order.
    requests: list  # These lie in the pool's dates as they stood, and each has its `hour`.

    @property
    def pool(self):
        def dated(terms):
            return terms | {key: at(terms[key]) for key in ("start", "end") if key in terms}

        return Pool("p", {name: dated(terms) for name, terms in self.resources.items()}, **self.settings)

    @property
    def horizons(self):
        if "requests" in self.settings:
            return [(-math.inf, math.inf)]
        return list(pairwise(range(0, END + 1, 24 if "period" in self.settings else END)))

    def windows(self, first, last):
        for name, terms in self.resources.items():
            for line in (terms, *terms.get("limits", ())):
                shift = 6 * ("anchor" in line)
                edges = pairwise(range(shift - 24, END + 25, 24)) if "period" in line else [(first, last)]
                for opens, closes in ((max(low, first), min(high, last)) for low, high in edges):
                    own = max(opens, terms.get("start", -math.inf)), min(closes, terms.get("end", math.inf))
                    if own[0] < own[1]:
                        yield Window(name, line, opens, closes, *own, 24 if "period" in line else None)


def random_mix(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, horizon = int(rng.integers(30, 70)), pick("counted", "dates", "dates", "period")
    timed, extended = horizon != "counted", horizon != "counted" and rng.random() < 0.4
    settings = {"policy": POLICIES[seed % 3], "must_assign": rng.random() < 0.35}
    settings |= {"start": at(0), "end": at(FIRST_END if extended else END)} if timed else {"requests": count}
    settings |= {"period": "day"} if horizon == "period" else {}
    settings |= {"cancellable": 100} if rng.random() < 0.5 else {}

    def line(name, size, may_have_floor):
        base = pick("offers", "value", *(other for other in CHANNELS if other != name))
        kind = pick(lambda share: round(share * size, 2), "{:.0%}".format, lambda share: f"{share:.0%} of {base}")
        floor, cap = {"floor": kind(rng.uniform(0.05, 0.3))}, {"cap": kind(rng.uniform(0.3, 0.6))}
        floor |= {"penalty": pick(0.2, 3)} if rng.random() < 0.4 else {}
        return pick(floor, cap, floor | cap) if may_have_floor else cap

    def resource(name):
        size = count / (4 if horizon == "period" else 1)
        terms, limits = line(name, size, True) if rng.random() < 0.8 else {}, []
        if "floor" in terms:
            terms |= pick({}, {"priority": pick(1, 2)}, {"rebate": pick(0.3, 2, 8)}, {"rebate": pick(0.3, 2, 8)})
        if timed and rng.random() < 0.3:
            terms |= pick({"start": 12}, {"end": 36}, {"start": 24, "end": 42})
        for _ in range(rng.integers(3)):
            anchored = {"period": "day"} | ({} if horizon == "period" else {"anchor": at(6)})
            window, per = pick({}, {"period": "day"}, anchored), {"per": pick("user", "page"), "cap": pick(1, 2, 2.5)}
            limits.append(window | pick(per, line(name, count / 4 if window else size, timed)))
        return terms | ({"limits": limits} if limits else {})

    def option(channel):
        uses = {channel: pick(1, 1, 0.5, 2), "value": round(rng.uniform(0.5, 1.5), 2)}
        uses |= {pick(*CHANNELS): 1} if rng.random() < 0.15 else {}
        return {"channel": channel, "revenue": round(rng.uniform(-0.5, 1.5), 3), "uses": uses}

    resources = {name: resource(name) for name in CHANNELS} | {"value": {}}
    records, requests, standing = [], [], []
    extends_at = rng.uniform(30, 46) if extended else None
    for number, hour in enumerate(np.sort(rng.integers(0, END * 4, count) / 4).tolist()):
        if extends_at and hour > extends_at:
            records.append({"id": "longer", "extend": at(END)})
            extends_at = None
        options = [option(channel) for channel in CHANNELS if rng.random() < 0.75]
        options += [{"channel": "plain", "revenue": 0.1, "uses": {"value": 1}}] * (rng.random() < 0.7)
        attributes = {"user": int(rng.integers(6))} | ({"page": f"p{number // 3}"} if rng.random() < 0.8 else {})
        records.append({"id": f"r{number}", "time": at(hour), "options": options, "attributes": attributes})
        requests.append(records[-1] | {"hour": hour})
        standing.append(f"r{number}")
        if "cancellable" in settings and rng.random() < 0.2:
            records.append({"id": f"c{number}", "cancel": standing.pop(rng.integers(len(standing)))})
    return Mix(resources, settings, records, requests)


def _share(level):
    """Return the ratio and the base of "N% of NAME", with the base None for a bare "N%"."""
    percent, _, base = level.partition("% of ")
    return float(percent.rstrip("%")) / 100, base or None


def _offers(request, name):
    return any(name in option["uses"] for option in request["options"])


def highs_optimum(mix, first, last, *, integral=False):
    """Return one horizon's optimum, or None. The columns are the options, the shortfalls and the rebates."""
    requests = [each for each in mix.requests if first <= each["hour"] < last]
    cancelled = {record["cancel"] for record in mix.records if "cancel" in record}

    def is_open(name, hour):
        return mix.resources[name].get("start", 0) <= hour < mix.resources[name].get("end", END)

    options = [
        (request, option)
        for request in requests
        for option in request["options"]
        if request["id"] not in cancelled and all(is_open(name, request["hour"]) for name in option["uses"])
    ]
    columns = [(option["revenue"], 1, integral) for _, option in options] + [(0, 0, False)]
    rows = []  # Each has the options' amounts, those of further columns, and its least and its most.
    for request in requests:
        if any(own := [each is request for each, _ in options]):
            rows.append((own, {}, mix.settings["must_assign"], 1))

    for name, terms, opens, closes, own_opens, own_closes, length in mix.windows(first, last):
        inside = [each for each in requests if own_opens <= each["hour"] < own_closes]
        use = {
            key: np.array([option["uses"].get(key, 0.0) * (request in inside) for request, option in options])
            for key in mix.resources
        }
        if per := terms.get("per"):
            for value in {each["attributes"].get(per) for each in inside} - {None}:
                same = [request["attributes"].get(per) == value for request, _ in options]
                rows.append((use[name] * same, {}, 0, terms["cap"]))
            continue
        for key in {"floor", "cap"} & set(terms):
            amounts, level, cut = use[name], terms[key], key == "floor" and length
            if not isinstance(level, str):
                level = owed = level * ((own_closes - own_opens) / length if cut else 1)
            elif (base := _share(level)[1]) is None:
                level = _share(level)[0] * sum(opens <= each["hour"] < closes for each in requests)
                level = owed = level * ((own_closes - own_opens) / (closes - opens) if cut else 1)
            elif base == "offers":
                level = owed = _share(level)[0] * sum(_offers(each, name) for each in inside)
            else:
                amounts, level = amounts - _share(level)[0] * use[base], 0
                owed = any(_offers(each, base) for each in inside)
            if key == "cap":
                rows.append((amounts, {}, -np.inf, level))
                continue
            penalty = terms.get("penalty", 0 if "rebate" in terms else None)
            columns.append((-(penalty or 0), 0 if penalty is None else np.inf, False))
            rows.append((amounts, {len(columns) - 1: 1}, level, np.inf))
            if "rebate" in terms and owed:
                columns.append((terms["rebate"], 1, True))
                reach = level - np.minimum(amounts, 0).sum()
                rows.append((amounts, {len(columns) - 1: -reach}, level - reach, np.inf))

    matrix = np.zeros((len(rows) + 1, len(columns)))
    for row, (amounts, further, *_) in zip(matrix, rows, strict=False):
        row[: len(options)], row[list(further)] = amounts, list(further.values())
    revenue, most, whole = np.array(columns, float).T
    least_and_most = np.array([row[2:] for row in rows] + [(0, 0)], float).T
    constraints, settings = LinearConstraint(matrix, *least_and_most), {"mip_rel_gap": 1e-9, "presolve": False}
    solved = milp(-revenue, constraints=constraints, integrality=whole, bounds=Bounds(0, most), options=settings)
    assert solved.status in (0, 2)
    return -solved.fun if solved.status == 0 else None


def broken_caps(mix, assignments):
    """Yield each request and window in which an assignment passed a cap, or a share of one by a whole use."""
    channel_of = {assignment.id: assignment.channel for assignment in assignments}
    open_requests = {request["id"]: request for request in mix.requests}
    windows = [window for horizon in mix.horizons for window in mix.windows(*horizon) if "cap" in window.terms]
    seen, given = [], {}
    for record in mix.records:
        given.pop(record.get("cancel"), None)
        if (request := open_requests.get(record["id"])) is None:
            assert channel_of.get(record["id"]) is None
            continue
        seen.append(request)
        if channel_of[request["id"]] is None:
            continue
        (uses,) = (option["uses"] for option in request["options"] if option["channel"] == channel_of[request["id"]])
        given[request["id"]], hour = uses, request["hour"]
        for window in windows:
            name, terms = window[:2]
            if name not in uses or not window.own_opens <= hour < window.own_closes:
                continue
            inside = [each for each in seen if each["hour"] >= window.own_opens]
            if per := terms.get("per"):
                value = request["attributes"].get(per)
                inside = [each for each in inside if value is not None and each["attributes"].get(per) == value]
            used = {key: sum(given.get(each["id"], {}).get(key, 0) for each in inside) for key in mix.resources}
            if isinstance(cap := terms["cap"], str):
                ratio, base = _share(cap)
                counted = (
                    len(mix.requests)
                    if window.closes == math.inf
                    else sum(each["hour"] >= window.opens for each in seen)
                )
                bases = used | {None: counted, "offers": sum(_offers(each, name) for each in inside)}
                cap = ratio * bases[base] + uses[name]
            if used[name] > cap + 1e-9:
                yield request["id"], window
