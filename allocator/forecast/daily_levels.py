"""Estimate how many requests each weekday brings, with a Kalman filter over seven levels that drift together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allocator.forecast.hourly_shape import WEEKEND
from allocator.kernels.compilation import Floats, Longs

# These priors are relative standard deviations.
WORKDAY_SPREAD = 0.04  # Monday to Friday differ from each other by this much.
WEEKEND_SPREAD = 0.25  # The weekend differs from them by this much.
SUNDAY_SPREAD = 0.1  # Saturday and Sunday differ by this much.
PROFILED = 0.3  # Those three are scaled by this if the pool's profile gives the weekdays.
DAILY_NOISE = 0.07  # A single day differs from its weekday's level by this much.
DAILY_NOISE_DAYS = 2.0  # That prior counts as this many days of traffic.

DRIFT = 0.04  # Each day a level drifts by this share of a day's own variance. More follows a trend sooner.
OUTLIER_DEVIATIONS = 2.5  # A day that is further than this from its level is an outlier, such as a holiday.
LEVEL_SHIFT_DAYS = 3  # This many outliers in a row, all on one side, are taken for a new level.
_TINY = 1e-9


class DayTotal(NamedTuple):
    """One observation: the requests of a whole day, extrapolated if only part of it was seen."""

    weekday: int
    total: float
    noise: float  # This is the variance of `total`, from Poisson noise and from the hours that were not seen.


class DailyLevels(NamedTuple):
    """The state of the filter: the expected requests on each weekday, and their covariance."""

    mean: Floats  # Monday comes first.
    covariance: Floats
    observations: Floats
    day_variance: float = DAILY_NOISE**2  # This is the relative variance of a day around its weekday's level.
    evidence: float = DAILY_NOISE_DAYS  # `day_variance` rests on this many days.

    @classmethod
    def initial(cls, scale: float, profile: Sequence[float] | None) -> DailyLevels:
        """Return a prior that is nearly flat in the common level, so that `scale` only sets the units."""
        mean = scale * (np.array(profile) / np.mean(profile) if profile else np.ones(7))
        own = np.diag(np.where(WEEKEND, SUNDAY_SPREAD**2, WORKDAY_SPREAD**2))
        spread = (own + WEEKEND_SPREAD**2 * np.outer(WEEKEND, WEEKEND)) * (PROFILED**2 if profile else 1)
        return cls(mean, (spread + 100) * np.outer(mean, mean), np.zeros(7))

    def after(self, days: Sequence[DayTotal]) -> DailyLevels:
        """Filter these consecutive days, and return the levels for the day that follows them."""
        levels, before_run, run, side = self, self, list[DayTotal](), 0
        for day in days:
            residual = day.total - levels.mean[day.weekday]
            excess = int(np.sign(residual)) if levels.observations[day.weekday] and levels._excess_variance(day) else 0
            if not excess or excess != side:
                before_run, run = levels, []
            run, side = [*run, day], excess
            if len(run) == LEVEL_SHIFT_DAYS:
                pattern = (before_run.mean + 0.01 * before_run.mean.mean() + 1).tolist()
                fresh = DailyLevels.initial(max(each.total for each in run) + 0.5, pattern)
                levels, side = (
                    DailyLevels(fresh.mean, fresh.covariance, np.ones(7), before_run.day_variance, before_run.evidence),
                    0,
                )
                for each in run:
                    levels = levels.updated(each)[0]._drifted()
            else:
                levels = levels.updated(day)[0]._drifted()
        return levels

    def updated(self, day: DayTotal) -> tuple[DailyLevels, float, float]:
        """Return the levels after one observation, and the posterior mean and variance of that day's own total."""
        weekday, total, noise = day
        residual, level_variance, own = (
            total - self.mean[weekday],
            self.covariance[weekday, weekday],
            self._variance_of(day),
        )
        excess, is_weekday = self._excess_variance(day), np.arange(7) == weekday
        # The less often a weekday was seen, the more an outlier moves its level and those of similar unseen weekdays.
        widening = excess / (1 + self.observations[weekday] * self.observations[weekday])
        similar = np.clip(self.covariance[weekday] / (level_variance + _TINY), 0, 1) * (self.observations == 0)
        covariance = self.covariance + widening * np.outer(*[np.where(is_weekday, 1, similar)] * 2)
        whole = level_variance + own + excess + noise
        gain = covariance[weekday] / whole
        # A day informs `day_variance` in proportion to that variance's share of the residual's variance.
        part = own / (level_variance + own + noise)
        evidence = self.evidence + part
        day_variance = self.day_variance * (
            1 + part * (min(residual * residual * part / own, 2 * OUTLIER_DEVIATIONS**2) - 1) / evidence
        )
        mean, covariance = np.maximum(self.mean + gain * residual, 0), covariance - whole * np.outer(gain, gain)
        levels = DailyLevels(mean, covariance, self.observations + is_weekday, float(day_variance), float(evidence))
        return levels, float(total - residual * noise / whole), float(noise * (1 - noise / whole))

    def variance(self, days: Floats) -> float:
        """Return the variance of the total requests over the given number of future days of each weekday."""
        expected = days * self.mean
        drift = DRIFT * self.day_variance * days.sum() / 3 * expected.sum() ** 2
        return float(
            (np.outer(days, days) * self.covariance).sum() + self.day_variance * (expected * self.mean).sum() + drift
        )

    def variance_of(self, weekday: Longs, ahead: Longs, amounts: Floats) -> float:
        """Return the variance of a sum of amounts, each in proportion to the total of a day so far `ahead`."""
        # A weekday with hardly any requests has hardly any amount, and its level's relative error means nothing.
        days = np.bincount(weekday, amounts, 7) / np.maximum(self.mean, 0.1 * self.mean.mean() + _TINY)
        order = np.argsort(ahead, kind="stable")
        later = np.cumsum(amounts[order][::-1])[::-1]  # Each day's drift moves the amounts of all the days after it.
        drift = DRIFT * (np.diff(ahead[order], prepend=0) * later * later).sum()
        return float(
            (np.outer(days, days) * self.covariance).sum() + self.day_variance * ((amounts * amounts).sum() + drift)
        )

    def _variance_of(self, day: DayTotal) -> float:
        """Return a day's variance around its weekday's level. A weekday's first observation sets its own scale."""
        usual = self.mean[day.weekday]
        level = (
            usual if self.observations[day.weekday] else min(day.total + math.sqrt(day.noise), max(day.total, usual))
        )
        return float(self.day_variance * level * level) + _TINY

    def _excess_variance(self, day: DayTotal) -> float:
        """Return the extra variance that it would take for this day not to be an outlier."""
        residual = day.total - self.mean[day.weekday]
        expected = self.covariance[day.weekday, day.weekday] + self._variance_of(day) + day.noise
        return max(float(residual * residual - OUTLIER_DEVIATIONS**2 * expected), 0.0)

    def _drifted(self) -> DailyLevels:
        """Apply the filter's prediction step for one day."""
        drift = DRIFT * self.day_variance * np.outer(self.mean, self.mean)
        return self._replace(covariance=self.covariance + drift + 0.1 * np.diag(drift.diagonal()))
