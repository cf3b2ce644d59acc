"""How each weekday's requests spread over its hours. Tables are by day and hour, the latest day last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Floats, Longs

WEEKEND = np.arange(7) >= 5

MEMORY = 0.93  # from one day to the next; more is steadier, and slower to follow a change
PROFILE_DAYS = 0.5  # how many days of traffic a given profile counts for
GUESS_DAYS = 0.01  # and a guess; more would expect requests at hours that never have any
WAKING = np.interp(range(24), [0, 4, 7, 19, 24], [0.4, 0.4, 1, 1, 0.4])  # the guess, where time is local
MORNING = 10  # if the first request comes before this hour, the night before it was probably quiet
NIGHT = 0.4  # and the guess for it is lowered to this
PERSISTENCE = 0.7  # from one hour not yet seen to the next, of how the last one seen differed from the mean

# Relative standard deviations of an hour's share: of weekends against working days, and among either.
WEEKEND_SPREAD = 0.25
OWN_SPREAD = 0.1
_TINY = 1e-12


class Shape(NamedTuple):
    shares: Floats  # by weekday and hour; each day's add up to 1
    unseen: Floats  # by hour: how much of its share is a guess, from 0 to 1
    dispersion: float  # an hour's variance over its mean, given its day's total; 1 for pure chance


def learn_shape(counts: Floats, watched: Floats, weekday: Longs, profile: Sequence[float] | None, zoned: bool) -> Shape:
    """One shape for all days, from which weekends and then single weekdays depart as far as the counts bear out."""
    weight = np.cumprod(np.full(len(counts), MEMORY))[::-1, None] / MEMORY
    hours = _common(counts * weight, watched * weight, profile, zoned)
    expected = _spread(counts, watched * hours)
    dispersion = _dispersion(counts, expected, WEEKEND[weekday])

    shares, days = np.tile(hours, (7, 1)), np.arange(7)
    for group, spread in ((WEEKEND.astype(np.int64), WEEKEND_SPREAD), (days, OWN_SPREAD)):
        came, usual = np.full((2, 7, 24), dispersion / spread**2)
        np.add.at(came, group[weekday], counts * weight)
        np.add.at(usual, group[weekday], _spread(counts, watched * shares[weekday]) * weight)
        shares *= (came / usual)[group]
    unseen = np.maximum(1 - watched.sum(0), 0) * (0.2 if profile else 1)
    return Shape(shares / shares.sum(1, keepdims=True), unseen, dispersion)


def _common(counts: Floats, watched: Floats, profile: Sequence[float] | None, zoned: bool) -> Floats:
    prior, trust = (np.array(profile) / np.mean(profile), PROFILE_DAYS) if profile else (np.ones(24), GUESS_DAYS)
    if not counts.any():
        return prior
    level, seen = counts.sum() / max((watched * prior).sum(), 0.01 * watched.sum()), np.flatnonzero(watched)
    if not profile and len(seen) < 24:
        # A guess errs on the low side: too many requests cost a little revenue, and too few a floor.
        first, last = seen[0] % 24, seen[-1] % 24
        latest = (counts.ravel()[seen[-1]] + 10) / (level * watched.ravel()[seen[-1]] + 10)
        prior += (latest - 1) * np.roll(np.cumprod(np.full(24, PERSISTENCE)), last + 1)
        prior *= WAKING if zoned else 1
        prior[:first] *= NIGHT if first < MORNING else 1
    return (counts.sum(0) / level + trust * prior) / (watched.sum(0) + trust)


def _spread(counts: Floats, exposure: Floats) -> Floats:
    """Each day's total, over its hours."""
    return exposure * (counts.sum(1) / (exposure.sum(1) + _TINY))[:, None]


def _dispersion(counts: Floats, expected: Floats, weekend: np.ndarray) -> float:
    """From how a day's departures from the common shape differ from those of the day before, on working days."""
    alike = (~weekend[1:] & ~weekend[:-1])[:, None] & (expected[1:] > 0) & (expected[:-1] > 0)
    pooled = (expected[1:] + expected[:-1])[alike]
    share = expected[1:][alike] / pooled
    miss = counts[1:][alike] - share * (counts[1:] + counts[:-1])[alike]
    chance = (pooled * share * (1 - share)).sum()
    # Until there are such days: chance, and a tenth of each hour's own.
    hourly = float((expected * expected).sum() / (expected.sum() + _TINY))
    steadying = 2 * hourly + 5
    return max(float(((miss * miss).sum() + steadying * (1 + 0.01 * hourly)) / (chance + steadying)), 0.05)
