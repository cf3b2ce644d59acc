"""Say what `check` assumed about a log, what the log cannot show, and what looks like a mistake."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from allocator.analysis.checking.evidence import Evidence
from allocator.analysis.checking.layout import Layout
from allocator.contracts.channels import USES, cells_of
from allocator.contracts.local_time import local
from allocator.contracts.pool import Pool, span_of
from allocator.contracts.resource import Resource
from allocator.errors import shown
from allocator.forecast.traffic import PRIOR_ERROR, WEEK
from allocator.formats.wording import NO_MUST_ASSIGN, count_of, some_names

_NO_CHOICE = "No request has more than one option. If the log holds only what was chosen, see `allocator prepare`."
_IF_A_SAMPLE = "If the log is a sample, give its share with --sample."


def unknown_supply(evidence: Evidence) -> list[str]:
    """Return the resources that begin past the dates that were examined, or that a log from other dates never lists.

    A table of channels offers a resource whatever its dates, so the log does tell that one in the table has no supply.
    If the table decides every option, it tells that of any resource.
    """
    pool, layout = evidence.pool, evidence.layout
    if not layout:
        return []
    first, last = layout.log.span if layout.log.counts else (-math.inf, -math.inf)
    used, in_table, unknown = _used_columns(evidence), _named_by_channels(pool), []
    for column, (name, terms) in enumerate(pool.resources.items()):
        opens, closes = span_of(terms, pool.zone)
        was_live = max(opens, layout.dates.opens) <= last and first < min(closes, layout.dates.closes)
        if opens >= layout.dates.closes or not (column in used or was_live or name in in_table or evidence.is_raw):
            unknown.append(name)
    return unknown


def has_hard_floor(terms: Resource) -> bool:
    own = bool(terms.floor) and terms.penalty is None and terms.rebate is None
    return own or any(limit.floor and limit.penalty is None for limit in terms.limits or ())


def evidence_notes(evidence: Evidence) -> Iterator[str]:
    pool, requests = evidence.pool, round(evidence.requests * evidence.weight)
    if evidence.layout:
        yield from _layout_notes(evidence, evidence.layout)
    is_short = pool.requests and requests < pool.requests / 2 and (not evidence.layout or evidence.layout.traffic.own)
    if pool.timed and not pool.period and is_short:
        yield f"The log gives {requests:,} requests, and the forecast is {pool.requests:,}. {_IF_A_SAMPLE}"
    if any(len(block.values) for block in evidence.blocks):
        yield from _frequency_cap_notes(evidence)


def _layout_notes(evidence: Evidence, layout: Layout) -> Iterator[str]:
    pool, log, traffic = evidence.pool, layout.log, layout.traffic
    what, dates = "history" if layout.is_history else "log", " to ".join(examined_days(layout))
    if not log.counts:
        how = "by `profile`" if pool.profile else "evenly"
        yield f"The log has no times, so its requests are spread {how} over {dates}."
    elif traffic.own:
        rest = "The rest is forecast from it by weekday and hour."
        rest = rest if round(traffic.forecast) else "By its weekdays and hours, the rest has no request."
        yield f"The {what}, of {log.dates}, does not cover {dates}. {rest}"
    else:
        yield f"The {what}, of {log.dates}, is laid over {dates} by weekday and hour."
    if log.counts and len(traffic.recent) <= WEEK - 24:
        unseen = "hours" if len(traffic.recent) < 24 else "weekdays"
        yield f"It is shorter than a week, so the {unseen} that it lacks are a guess. Four weeks would tell more."
    if traffic.declared and traffic.by_log and abs(traffic.by_log / traffic.declared - 1) > PRIOR_ERROR / 2:
        yield (
            f"The traffic is scaled to the pool's `requests`, {traffic.declared:,}. "
            f"At the {what}'s own rate it would be {round(traffic.by_log):,}."
        ) + f" {_IF_A_SAMPLE}" * (traffic.by_log < traffic.declared / 2)
    if layout.dates.closes < log.closes:
        yield f"Each later {pool.period} is taken to be like these."
    if layout.thinning > 1:
        yield f"One request in {layout.thinning:,} stands for the others, so a short window's supply is less sure."
    if layout.late:
        yield f"The {what} lists {some_names(list(layout.late))} only from some day on. Earlier days count as alike."
    if layout.events_left_out:
        yield f"The forecast leaves out {count_of(layout.events_left_out, 'event')} of the log's own time."
    if any(limit.floor and limit.period for each in pool.resources.values() for limit in each.limits or ()):
        yield "The forecast is of usual days. A limit's floor needs room for the quiet ones too."
    unknown = [name for name in evidence.unknown if has_hard_floor(pool.resources[name])]
    if far := [name for name in unknown if span_of(pool.resources[name], pool.zone)[0] >= layout.dates.closes]:
        yield f"The dates of {some_names(far)} lie too far ahead to be checked. Give the pool a later `start`."
    if unlisted := [name for name in unknown if name not in far]:
        yield (
            f"The {what} tells nothing about the supply of {some_names(unlisted)}, whose floors are not checked. "
            "List each as an option in the requests that suit it, or give it a row in a table of `channels`."
        )


def examined_days(layout: Layout) -> tuple[str, str]:
    """Return the first and the last local day that the log is laid over."""
    zone = layout.log.pool.zone
    return str(local(layout.dates.opens, zone).date()), str(local(layout.dates.closes - 1, zone).date())


def _frequency_cap_notes(evidence: Evidence) -> Iterator[str]:
    layout = evidence.layout
    if evidence.weight < 1:
        yield "Frequency caps are not checked, since the log has more requests than the horizon."
    elif evidence.weight > 1 and not (layout and layout.sampled == 1 and layout.whole_values):
        yield "Frequency caps are checked only on the sample's own requests, and may bind more over all of them."
    elif layout:
        yield "Frequency caps are checked on the log's own values. Over longer dates, new ones may ease them."


def likely_mistakes(evidence: Evidence) -> Iterator[str]:
    """Yield a note for each sign that the log or the contracts are not what the user meant."""
    pool, parts = evidence.pool, [block.requests.options for block in evidence.blocks]
    has_choice = any(np.diff(options.first_option).max(initial=0) > 1 for options in parts)
    if pool.must_assign and not (has_choice or evidence.is_raw):
        yield _NO_CHOICE
    if not pool.must_assign and -math.inf < max(options.revenue.max(initial=-math.inf) for options in parts) < 0:
        yield NO_MUST_ASSIGN
    used, floors = _used_columns(evidence), enumerate(pool.resources.items())
    unused = [name for k, (name, terms) in floors if terms.floor and k not in used and name not in evidence.unknown]
    in_table = _named_by_channels(pool)
    if rowless := [name for name in unused if evidence.is_raw and name not in in_table]:
        floors_of = "their floors" if rowless[1:] else "its floor"
        yield f"The channels have no row for {some_names(rowless)}, so no request counts toward {floors_of}. Add one."
    if unused := [name for name in unused if not evidence.is_raw or name in in_table]:
        others = f" or {count_of(len(unused) - 1, 'other floor')}" * (len(unused) > 1)
        yield f"No option in the log counts toward the floor of {shown(unused[0])}{others}."


def _named_by_channels(pool: Pool) -> set[str]:
    cells = (cell for rows in pool.channel_rows.values() for row in rows for cell in cells_of(row))
    return {*pool.channel_rows, *(name for kind, name, _ in cells if kind == USES)}


def _used_columns(evidence: Evidence) -> set[int]:
    return set(np.concatenate([np.unique(block.requests.options.resource) for block in evidence.blocks]).tolist())
