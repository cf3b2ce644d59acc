"""Measure how urgent a floor is, from the odds that enough supply will still come."""

import math

from allocator.kernels.compilation import inlined

SAFE_ODDS = 9.0  # Higher log odds miss fewer floors, but take poor requests sooner.
MOST_URGENT = 2.5  # This bounds the ratio of the odds. At the bound, a floor outweighs any revenue.


@inlined
def urgency(need: float, mean: float, variance: float, safe_odds: float) -> float:
    """Return (safe_odds / odds)¹², where odds = 2 (√mean − √need)² × mean / variance.

    `need` is the amount that the floor lacks, which must not be negative. `mean` and `variance` describe the total that
    the requests after the current one will offer, in the same units. `odds` are then the log odds that this supply
    suffices, as for a Poisson count scaled to that variance, and `safe_odds` are the log odds that the caller wants.

    The result is near 0 while the floor is safe, 1 at `safe_odds`, and at most MOST_URGENT¹², which it is whenever the
    mean does not exceed the need. A caller lowers the price of a typical use by about that many mean revenues.
    """
    slack = max(math.sqrt(mean) - math.sqrt(need), 0.0)
    return urgency_at(safe_odds * variance, 2 * slack * slack * mean)


@inlined
def urgency_at(wanted: float, reached: float) -> float:
    """Return the urgency at which the odds that are wanted and those that are reached have this ratio."""
    ratio = wanted / reached if wanted < MOST_URGENT * reached else MOST_URGENT
    cube = ratio * ratio * ratio
    return (cube * cube) * (cube * cube)
