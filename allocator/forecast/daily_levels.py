"""How many requests each weekday brings: a Kalman filter over the seven totals, which drift together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.forecast.hourly_shape import WEEKEND
from allocator.kernels.compilation import Floats

# Relative standard deviations, before anything is seen.
WORKDAY_SPREAD = 0.04  # among Monday to Friday
WEEKEND_SPREAD = 0.25  # of the weekend against them
SUNDAY_SPREAD = 0.1  # between Saturday and Sunday
PROFILED = 0.3  # what is left of those three where a profile gives the weekdays
SWING = 0.07  # of one day against its weekday's level
SWING_DAYS = 2.0  # how many days of traffic that counts for

DRIFT = 0.04  # the level's variance from one day to the next, over a day's own; more follows a trend sooner
SURPRISE = 2.5  # standard deviations, beyond which a day is taken for a holiday
LASTING = 3  # surprises in a row and to one side, which make a new level
_TINY = 1e-9


class Day(NamedTuple):
    weekday: int
    total: float
    noise: float  # the variance of `total`, from chance and from the hours that were not seen


class Levels(NamedTuple):
    mean: Floats  # by weekday, from Monday
    covariance: Floats
    sightings: Floats
    swing: float = SWING**2  # the relative variance of one day against its weekday's level
    evidence: float = SWING_DAYS  # the days on which that rests

    @classmethod
    def guess(cls, scale: float, profile: Sequence[float] | None) -> Levels:
        """`scale` only sets the units: the common level is left to the days that are seen."""
        mean = scale * (np.array(profile) / np.mean(profile) if profile else np.ones(7))
        own = np.diag(np.where(WEEKEND, SUNDAY_SPREAD**2, WORKDAY_SPREAD**2))
        spread = (own + WEEKEND_SPREAD**2 * np.outer(WEEKEND, WEEKEND)) * (PROFILED**2 if profile else 1)
        return cls(mean, (spread + 100) * np.outer(mean, mean), np.zeros(7))

    def after(self, days: Sequence[Day]) -> Levels:
        """For the day that follows these."""
        levels, calm, strange, side = self, self, list[Day](), 0
        for day in days:
            miss = day.total - levels.mean[day.weekday]
            surprise = int(np.sign(miss)) if levels.sightings[day.weekday] and levels._surprise(day) else 0
            if not surprise or surprise != side:
                calm, strange = levels, []
            strange, side = [*strange, day], surprise
            if len(strange) == LASTING:
                pattern = (calm.mean + 0.01 * calm.mean.mean() + 1).tolist()
                fresh = Levels.guess(max(each.total for each in strange) + 0.5, pattern)
                levels, side = Levels(fresh.mean, fresh.covariance, np.ones(7), calm.swing, calm.evidence), 0
                for each in strange:
                    levels = levels.seeing(each)[0]._drifted()
            else:
                levels = levels.seeing(day)[0]._drifted()
        return levels

    def seeing(self, day: Day) -> tuple[Levels, float, float]:
        """The levels, and the mean and variance of that day's own total."""
        weekday, total, noise = day
        miss, unsure, own = total - self.mean[weekday], self.covariance[weekday, weekday], self._own(day)
        surprise, is_it = self._surprise(day), np.arange(7) == weekday
        # The less often a weekday was seen, the more of a surprise is put down to it, and to like ones not yet seen.
        widening = surprise / (1 + self.sightings[weekday] * self.sightings[weekday])
        like = np.clip(self.covariance[weekday] / (unsure + _TINY), 0, 1) * (self.sightings == 0)
        covariance = self.covariance + widening * np.outer(*[np.where(is_it, 1, like)] * 2)
        whole = unsure + own + surprise + noise
        gain = covariance[weekday] / whole
        # A day says as much about the swing as the swing has part in its miss.
        part = own / (unsure + own + noise)
        evidence = self.evidence + part
        swing = self.swing * (1 + part * (min(miss * miss * part / own, 2 * SURPRISE**2) - 1) / evidence)
        mean, covariance = np.maximum(self.mean + gain * miss, 0), covariance - whole * np.outer(gain, gain)
        levels = Levels(mean, covariance, self.sightings + is_it, float(swing), float(evidence))
        return levels, float(total - miss * noise / whole), float(noise * (1 - noise / whole))

    def variance(self, days: Floats) -> float:
        """Of the requests in so many more days of each weekday."""
        expected = days * self.mean
        drift = DRIFT * self.swing * days.sum() / 3 * expected.sum() ** 2
        return float((np.outer(days, days) * self.covariance).sum() + self.swing * (expected * self.mean).sum() + drift)

    def _own(self, day: Day) -> float:
        """The variance of the day against its weekday's level, which at a first sighting the day itself tells best."""
        usual = self.mean[day.weekday]
        level = usual if self.sightings[day.weekday] else min(day.total + math.sqrt(day.noise), max(day.total, usual))
        return float(self.swing * level * level) + _TINY

    def _surprise(self, day: Day) -> float:
        """The variance that is lacking to explain the day."""
        miss = day.total - self.mean[day.weekday]
        expected = self.covariance[day.weekday, day.weekday] + self._own(day) + day.noise
        return max(float(miss * miss - SURPRISE**2 * expected), 0.0)

    def _drifted(self) -> Levels:
        drift = DRIFT * self.swing * np.outer(self.mean, self.mean)
        return self._replace(covariance=self.covariance + drift + 0.1 * np.diag(drift.diagonal()))
