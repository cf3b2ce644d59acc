"""Lay the sample of past requests over the time that is left, as weighted requests for the planning LP."""

from typing import NamedTuple

import numpy as np

from allocator.contracts.local_time import HOUR
from allocator.contracts.terms import TermsArray
from allocator.forecast.traffic import TrafficForecast
from allocator.forecast.weekly_sample import GOLDEN, DrawTooLargeError, WeeklySample
from allocator.kernels.compilation import Flags, Floats, Longs
from allocator.requests.options import Options, join_options, offsets


class Scenario(NamedTuple):
    """Requests in order of time, each of which stands for `weight` real ones."""

    options: Options
    time: Floats
    weight: Floats
    repeats: Floats  # The past request behind each one stands for this many in all, which makes the supply less sure.
    sampled_at: Floats  # This is its local hour, or -inf if it stands in for another hour of the week.

    @property
    def unseen(self) -> float:
        """Return the share of the weight that lies in hours of the week with no sample of their own."""
        seen, unseen = np.bincount(np.isinf(self.sampled_at), self.weight, 2)
        return float(unseen / (seen + unseen or 1))


class Guess(NamedTuple):
    """For each resource, an option that stands in for it in requests from before it was listed."""

    before: Floats  # Sampled requests from before this local hour could not have offered it.
    share: Floats  # This share of requests offers it.
    is_rare: Flags  # The sample has too few of its offers to speak for it, however often they are drawn.
    amount: Floats
    revenue: Floats


def lay_out(
    sample: WeeklySample, forecast: TrafficForecast, end: float, size: int, turn: float, terms: TermsArray, guess: Guess
) -> Scenario:
    """Return about `size` requests from now until `end`, without the options that will be paused or out of dates."""
    # The requests lie closer together at first, because the next hours are planned for good and later ones again.
    steps = np.arange(size + 1) / max(size, 1)
    edges = float(forecast.until(np.array(end))) * steps * steps
    weight = np.diff(edges)
    time = np.clip(forecast.time_of(edges[:-1] + weight * (np.arange(size) * GOLDEN % 1)), forecast.opens, end - 1)
    hourly = np.minimum(forecast.in_hour_of(time), edges[-1] + 1)
    try:
        (options, hours, *_), choices, same_weekday = sample.draw((time + forecast.offset) / HOUR, hourly, turn)
    except DrawTooLargeError as error:
        return lay_out(sample, forecast, end, error.fitting, turn, terms, guess)
    options = _with_guesses(options, hours, time, terms, guess)
    use_time = time[options.request_of_use()]
    opens = np.where(terms["paused"], np.inf, terms["opens"])
    closed = (use_time < opens[options.resource]) | (use_time >= terms["closes"][options.resource])
    options = options.keeping(options.without_any(closed)) if closed.any() else options
    repeats = np.maximum(weight, hourly / np.maximum(choices, 1))
    return Scenario(options, time, weight, repeats, np.where(same_weekday, hours, -np.inf))


def _with_guesses(options: Options, hours: Floats, time: Floats, terms: TermsArray, guess: Guess) -> Options:
    """Offer each resource to its share of the requests that were sampled before it could be listed."""
    resource = np.flatnonzero((guess.before > hours.min(initial=np.inf)) & ~guess.is_rare)
    first, last = (np.searchsorted(time, terms[key][resource]) for key in ("opens", "closes"))
    counts = np.round(guess.share[resource] * (last - first)).astype(np.int64)
    if not counts.any():
        return options
    place = np.arange(counts.sum()) - np.repeat(offsets(counts)[:-1], counts)
    resource, first, last, counts = (np.repeat(each, counts) for each in (resource, first, last, counts))
    request: Longs = first + ((place + (place + resource) * GOLDEN % 1) * (last - first) / counts).astype(np.int64)
    request, resource = (each[hours[request] < guess.before[resource]] for each in (request, resource))
    each = np.arange(len(request) + 1, dtype=np.int32)
    guessed = Options(each, guess.revenue[resource], each, resource.astype(np.int32), guess.amount[resource])
    owner = np.append(np.repeat(np.arange(len(time)), np.diff(options.first_option)), request)
    first_listed = offsets(np.bincount(owner, minlength=len(time)))
    return join_options([options, guessed]).gathered(first_listed, np.argsort(owner, kind="stable"))
