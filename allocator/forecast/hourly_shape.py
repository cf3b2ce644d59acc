"""Estimate how each weekday's requests are spread over its hours.

Tables have a row for each day, with the latest last, and a column for each hour. An hour's exposure is the share of it
that was observed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats, Longs

WEEKEND = np.arange(7) >= 5

DECAY = 0.93  # A day's weight decays by this factor each day. Higher is steadier, but slower to follow a change.
PROFILE_DAYS = 0.5  # A profile from the contracts counts as this many days of traffic.
GUESS_DAYS = 0.01  # A guessed profile counts as this many. More would expect requests at hours that never have any.
# This is the guess if the pool has a time zone.
DAYTIME = np.interp(range(24), [0, 4, 7, 19, 24], [0.4, 0.4, 1, 1, 0.4])
MORNING = 10  # If the first request comes before this hour, the night before it was probably quiet.
NIGHT = 0.4  # The guess for that night is then scaled by this.
PERSISTENCE = 0.7  # The last observed hour's departure from the mean decays by this factor with each unseen hour.

# An hour's share varies by these relative standard deviations: between weekends and working days, and within either.
WEEKEND_SPREAD = 0.25
OWN_SPREAD = 0.1
_TINY = 1e-12


class HourlyShape(NamedTuple):
    """The share of a day's requests that falls in each hour, and how reliable those shares are."""

    shares: Floats  # There is a row for each weekday, and each row adds up to 1.
    unseen: Floats  # This says for each hour how much of its share is a guess, from 0 to 1.
    dispersion: float  # This is an hour's variance over its mean, given the day's total. Poisson arrivals give 1.


def learn_shape(
    counts: Floats, exposure: Floats, weekday: Longs, profile: Sequence[float] | None, zoned: bool
) -> HourlyShape:
    """Fit one shape to all days, then let weekends and single weekdays depart from it as far as the counts justify."""
    weight = np.cumprod(np.full(len(counts), DECAY))[::-1, None] / DECAY
    hours = _common_shape(counts * weight, exposure * weight, profile, zoned)
    expected = _expected_counts(counts, exposure * hours)
    dispersion = _dispersion(counts, expected, WEEKEND[weekday])

    shares, days = np.tile(hours, (7, 1)), np.arange(7)
    for group, spread in ((WEEKEND.astype(np.int64), WEEKEND_SPREAD), (days, OWN_SPREAD)):
        observed, usual = np.full((2, 7, 24), dispersion / spread**2)
        np.add.at(observed, group[weekday], counts * weight)
        np.add.at(usual, group[weekday], _expected_counts(counts, exposure * shares[weekday]) * weight)
        shares *= (observed / usual)[group]
    unseen = np.maximum(1 - exposure.sum(0), 0) * (0.2 if profile else 1)
    return HourlyShape(shares / shares.sum(1, keepdims=True), unseen, dispersion)


def _common_shape(counts: Floats, exposure: Floats, profile: Sequence[float] | None, zoned: bool) -> Floats:
    """Return each hour's relative rate over all days, shrunk toward the profile or a guess."""
    prior, prior_days = (np.array(profile) / np.mean(profile), PROFILE_DAYS) if profile else (np.ones(24), GUESS_DAYS)
    if not counts.any():
        return prior
    level, seen = counts.sum() / max((exposure * prior).sum(), 0.01 * exposure.sum()), np.flatnonzero(exposure)
    if not profile and len(seen) < 24:
        # The guess errs on the low side: extra requests cost a little revenue, but missing ones cost a floor.
        first, last = seen[0] % 24, seen[-1] % 24
        latest = (counts.ravel()[seen[-1]] + 10) / (level * exposure.ravel()[seen[-1]] + 10)
        prior += (latest - 1) * np.roll(np.cumprod(np.full(24, PERSISTENCE)), last + 1)
        prior *= DAYTIME if zoned else 1
        prior[:first] *= NIGHT if first < MORNING else 1
    return (counts.sum(0) / level + prior_days * prior) / (exposure.sum(0) + prior_days)


def _expected_counts(counts: Floats, exposure: Floats) -> Floats:
    """Distribute each day's total over its hours, in proportion to `exposure`."""
    return exposure * (counts.sum(1) / (exposure.sum(1) + _TINY))[:, None]


def _dispersion(counts: Floats, expected: Floats, weekend: np.ndarray) -> float:
    """Estimate the overdispersion of hourly counts from the differences between consecutive working days."""
    comparable = (~weekend[1:] & ~weekend[:-1])[:, None] & (expected[1:] > 0) & (expected[:-1] > 0)
    pooled = (expected[1:] + expected[:-1])[comparable]
    share = expected[1:][comparable] / pooled
    residual = counts[1:][comparable] - share * (counts[1:] + counts[:-1])[comparable]
    poisson_variance = (pooled * share * (1 - share)).sum()
    # The prior is Poisson noise, plus a standard deviation of a tenth of each hour's count.
    hourly = float((expected * expected).sum() / (expected.sum() + _TINY))
    prior_weight = 2 * hourly + 5
    return max(
        float(((residual * residual).sum() + prior_weight * (1 + 0.01 * hourly)) / (poisson_variance + prior_weight)),
        0.05,
    )
