"""Put into words what the estimates promise, and how far they can be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from allocator.analysis.preparing.confounders import Search, search_columns
from allocator.analysis.preparing.coverage import MIN_ROWS
from allocator.analysis.preparing.estimates import MIN_TESTED
from allocator.analysis.preparing.gain import MATERIAL, Gain, best_gain, relative_miss
from allocator.analysis.preparing.offers import Offers
from allocator.analysis.preparing.past_decisions import Columns, History
from allocator.errors import shown
from allocator.formats.wording import count_of, estimate, number, some_names
from allocator.kernels.compilation import Floats

_OUTLIER = 20  # An amount is named if it is so many times the 99th percentile. Real sizes seldom have such a tail.
_NOTICEABLE = 0.0005  # A smaller share is written as 0.0%.


def judge(history: History, offers: Offers, columns: Columns) -> tuple[list[str], list[str]]:
    """Return sentences about the estimates, and warnings about them."""
    total, held_out = float(offers.earned.sum()), offers.revenue.held_out
    money, verb, word = ("cost", "save", "saving") if columns.is_cost else ("revenue", "gain", "gain")
    sentences = [f"As it went, {'the cost' if total < 0 else 'revenue'} was {number(abs(total))}."]
    more_rows = f"Export more rows{', or use fewer --like columns' * bool(columns.like)}."
    if not offers.with_a_choice:
        return sentences, [f"No request has a choice, as no other channel served {MIN_ROWS} like it. {more_rows}"]
    gain = best_gain(offers.coverage, offers.earned, offers.revenue)
    sentences.append(f"With no floors or caps, each request's best channel would {verb} {_amount(gain.amount, total)}.")
    if held_out is None:
        untested = f"The estimates are untested, as fewer than {MIN_TESTED} rows can be held out."
        return sentences, [f"{untested} Any {word} may be chance. {more_rows}"]
    sentences.append(f"Allowing for the error, that is {_share(gain.low, total)} to {_share(gain.high, total)}.")
    if (miss := relative_miss(offers.earned, held_out.amount)) is not None:
        tested = count_of(int(np.isfinite(held_out.amount).sum()), "held-out row")
        sentences.append(f"On {tested}, the estimate of one row's {money} is off by {miss:.1%} on average.")
    warnings = [*_outlier(history, offers.earned, columns)]
    warnings += [
        f"The channels' differences in {name} are no more than chance would give, so all get the same estimate. "
        f"{more_rows}"
        for name, each in [(columns.money, offers.revenue), *offers.uses.items()]
        if each.by_chance
    ]
    if not offers.revenue.by_chance and (doubt := _doubt(gain, total)):
        warnings.append(f"The {word} is {doubt}. {more_rows}")
    search = search_columns(history.export, [past.line for past in history.decisions], offers)
    if search.confounders:
        warnings.append(f"The {word} cannot be trusted. {_explained_away(search, money)}")
    elif search.tested and not (columns.like or columns.per or offers.revenue.by_chance):
        warnings.append(
            f"The {word} assumes that all requests are alike. If the {money} depends on another column, such as "
            f"{some_names(search.tested)}, give it to --like or --per."
        )
    return sentences, warnings


def _explained_away(search: Search, money: str) -> str:
    names = " and ".join(shown(each.column) for each in search.confounders)
    remedies = " and ".join(
        f"add {flag} {shown(column)}" if flag else f"give --like a column of the bands of {shown(column)}"
        for column, flag in search.confounders
    )
    alone = len(search.confounders) == 1
    explains = f"column {names} explains" if alone else f"columns {names} together explain"
    return (
        f"The {explains} much of the {money}, and allowing for that takes about {100 * search.overstated:.0f} points "
        f"off. If {'it is' if alone else 'they are'} known before the channel is chosen, {remedies}."
    )


def _doubt(gain: Gain, total: float) -> str | None:
    if gain.low <= 0 and gain.amount - gain.low > _NOTICEABLE * abs(total):
        return "within the error of the estimates, so what a replay shows may be chance"
    if gain.amount - gain.corrected > max(gain.corrected, MATERIAL * abs(total)):
        return "likely overstated: held-out rows bear out less than half of it"
    return None


def _outlier(history: History, earned: Floats, columns: Columns) -> Iterator[str]:
    """Name an amount that is far above the rest, such as a typing error. One can spoil a least-squares fit."""
    amounts = np.abs(earned)
    row = int(amounts.argmax())
    if amounts[row] and amounts[row] > _OUTLIER * (usual := np.quantile(amounts[amounts > 0], 0.99, method="lower")):
        yield (
            f"{history.export.path}:{history.decisions[row].line}: {columns.money} is {number(amounts[row])}, and "
            f"nearly all others are at most {number(usual)}. If it is a mistake, correct it: it distorts the estimates."
        )


def _amount(amount: float, total: float) -> str:
    rounded = estimate(amount if amount > 1e-9 * abs(total) else 0)
    return f"{rounded} ({_share(amount, total)})" if total else rounded


def _share(amount: float, total: float) -> str:
    return f"{amount / abs(total):z,.1%}" if total else estimate(amount)
