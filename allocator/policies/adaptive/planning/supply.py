"""Add up what the scenario offers to each row of the planning LP."""

from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, Longs, kernel, unsigned
from allocator.policies.adaptive.planning.remainder import Remainder
from allocator.policies.adaptive.planning.scenario import Guess, Scenario
from allocator.requests.options import Options

FEWEST_OFFERS = 8  # The LP does not price a row that so few of the scenario's requests could have offered.


class Supply(NamedTuple):
    # These have one entry for each use in the scenario.
    request: Longs
    by_use: Floats
    variance_by_use: Floats
    # This has one for each row.
    covered: Flags  # A limit that the scenario hardly covers is given an even supply, and learns its own price.
    # These have one for each limit.
    total: Floats
    after: Floats  # This share of the requests ahead comes after the supply has ended.
    guessed: Floats  # This share of the supply lies in hours of the week in which the resource was never listed.
    unit: Floats  # This is the mean amount of an offer,
    weighted_unit: Floats  # and this is the mean if each counts by its amount, which sets the variance of a sum.


def supply_of(scenario: Scenario, rows: int, rest: Remainder, guess: Guess, owner: Longs) -> Supply:
    """Return the supply of a scenario whose uses name rows. `owner` is the resource of each limit."""
    options, limits = scenario.options, len(owner)
    request, largest = options.request_of_use(), np.zeros(len(options.amount))
    _keep_largest_offers(options, np.full(rows, -1), largest)
    by_use = largest * scenario.weight[request]
    offers, sums, squares = (
        np.bincount(options.resource, each, rows) for each in (by_use > 0, by_use, by_use * options.amount)
    )
    squares, share, unit = squares[:limits], guess.share[owner], guess.amount[owner]
    laid = np.searchsorted(scenario.time, rest.closes) - np.searchsorted(scenario.time, rest.opens)
    covered = offers >= FEWEST_OFFERS
    covered[:limits] = (covered[:limits] | (share * laid >= FEWEST_OFFERS)) & (rest.requests > 0)
    covered[:limits] &= ~guess.is_rare[owner]
    total = np.where(covered[:limits], sums[:limits], share * unit * rest.requests)

    # Chance varies the offers to come. It also chose those of the sample, whose number of requests is not in doubt.
    (chance, sampling), owed = np.ones((2, rows)), rest.floor_share
    # Any request may raise a share floor, so what counts is how much each offers beyond that share.
    chance[:limits] = np.where(squares > 0, 1 - (2 * total - owed * rest.ahead) * owed / squares, 1)
    sampling[:limits] = np.where(squares > 0, np.maximum(1 - total * total / (squares * rest.requests + 1), 0), 1)
    spread = chance[options.resource] + sampling[options.resource] * scenario.repeats[request]
    variance = by_use * options.amount * spread
    weighted_unit = np.where(covered[:limits] & (squares > 0), squares / total, unit)
    # A supply that is even while it lasts has its centre halfway to its end.
    centre = np.bincount(options.resource, by_use * np.cumsum(scenario.weight)[request], rows)[:limits]
    after = np.where(covered[:limits], np.maximum(1 - 2 * centre / (total * rest.ahead + 1e-300), 0), 0)
    listed_from = np.pad(np.maximum(guess.before[owner], -1e300), (0, rows - limits))
    unlisted = np.bincount(
        options.resource, by_use * (scenario.sampled_at[request] < listed_from[options.resource]), rows
    )
    guessed = unlisted[:limits] / (total + 1e-300) * (1 - share)
    return Supply(request, by_use, variance, covered, total, after, guessed, unit, weighted_unit)


@kernel
def _keep_largest_offers(options: Options, largest: Longs, offers: Floats) -> None:
    """Set each use's offer to its amount if that is the most that its request offers the row, as only one is taken."""
    for request in range(len(options.first_option) - 1):
        first = options.first_use[options.first_option[request]]
        for use in range(first, options.first_use[options.first_option[request + 1]]):
            row = unsigned(options.resource[use])
            if largest[row] >= first:
                if options.amount[use] <= offers[largest[row]]:
                    continue
                offers[largest[row]] = 0.0
            largest[row], offers[use] = use, options.amount[use]
