"""Minimise the dual by continuation: follow the smoothed dual's minimum while the smoothing is reduced.

The temperature is the amount of smoothing: options whose scores differ by less than it share their request. Each step
looks only at the requests whose choice can still change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats
from allocator.lp.dual import MOST_HELD, Dual, DualPoint, dual_of
from allocator.lp.newton import StoppingRule, is_minimum, minimise
from allocator.lp.outliers import winsorised
from allocator.lp.program import Program
from allocator.requests.options import join_options

# These temperatures are shares of the typical revenue. At the first, Newton's method converges from any start.
FIRST_TEMPERATURE = 0.1
# Where prices dwarf the revenues, a strict descent starts at this share of the largest price instead.
TEMPERATURE_PER_PRICE = 0.01
# Below this, rounding in the scores moves the fractions by more than the tolerance allows.
LAST_TEMPERATURE = 1e-7
# Each temperature is the previous one divided by this. Higher means fewer of them, with more Newton steps at each.
REDUCTION = 5.0
# A sample stands in for the log down to this temperature, below which its noise outweighs the smoothing.
SAMPLE_TEMPERATURE = 0.02
# With this many requests per resource, the sample serves for one more temperature, which saves passes over the log.
AMPLY_SAMPLED_PER_RESOURCE = 2000
SAMPLE_SHARE = 1 / 8
# A sample with fewer requests than this, in all or for each resource, costs more steps than it saves.
FEWEST_SAMPLED = 500
FEWEST_SAMPLED_PER_RESOURCE = 10
# Prices may move this many temperatures before the undecided requests are listed again. More keeps more undecided.
REACH = 2.0
# At a rough minimum, uses may be off by this share of their sampling noise, in the root mean square.
ROUGHNESS = 0.03
# From this many resources on, rough minima get less work, since a few slow prices would take most of the time.
MANY_RESOURCES = 2000
# Where merging leaves this share of the requests, steps are cheap, and ties in bulk need so many from a cold start.
CHEAP_SHARE, CHEAP_STEPS = 0.25, 60
# A small sample cannot rank close scores, so an estimate's temperature is at least this over requests per resource.
SMALL_SAMPLE_TEMPERATURE = 0.03


class PathPoint(NamedTuple):
    """The minimum at one temperature. `core` is a smaller problem that equals the whole dual near that minimum."""

    core: Dual
    point: DualPoint
    temperature: float


def estimate_prices(program: Program, start: Floats | None = None, smoothing: float = 0.004) -> Floats:
    """Return each resource's price for a sample: positive at a cap, negative at a floor, and 0 if it is never used.

    Options whose scores differ by less than `smoothing` × the mean absolute revenue share their request. Prices are
    bounded, so there is a result even if the sample cannot meet the floors. The result has the same bits on any machine
    and for any split into blocks.
    """
    with np.errstate(all="ignore"):  # An overflow must not stop a stream, so its price becomes 0.
        dual = dual_of(replace(program, blocks=[winsorised(join_options(list(program.blocks)), len(program.floor))]))
        dual = dual.limited(np.where(dual.supply > 0, dual.price_limit, 0.0))
        resources_per_request = int(np.count_nonzero(dual.supply)) / max(dual.requests, 1)
        least = min(SMALL_SAMPLE_TEMPERATURE * resources_per_request, FIRST_TEMPERATURE)
        prices = _last_prices(dual, start, max(smoothing, least, LAST_TEMPERATURE))
    return np.where(np.isfinite(prices), prices + 0.0, 0.0)


def continuation_path(
    dual: Dual, start: Floats | None, last_temperature: float, strict: StoppingRule | None = None
) -> Iterator[PathPoint]:
    """Yield the minima at falling temperatures, down to `last_temperature` × the typical revenue.

    The minima are rough, unless `strict` gives a tighter stopping rule.
    """
    if strict is None or start is None:
        prices, temperature, near_minimum = _warm_start(dual, start)
    else:
        prices, near_minimum = start, False
        temperature = max(FIRST_TEMPERATURE, TEMPERATURE_PER_PRICE * np.abs(start * dual.unit).max() / dual.scale)
    temperature, last_temperature = max(temperature, last_temperature) * dual.scale, last_temperature * dual.scale
    stopping, earlier = strict or _rough_stopping_rule(dual), None
    while True:
        prices = np.clip(prices, dual.lower, dual.upper)
        minimum, _ = descend(dual, prices, temperature, stopping, REACH * temperature if near_minimum else np.inf)
        yield minimum
        if temperature <= last_temperature:
            return
        prices, following = minimum.point.prices, max(temperature / REDUCTION, last_temperature)
        if following < 1.01 * last_temperature:
            following = last_temperature
        if earlier is not None:
            # While the same options stay tied, the prices are linear in the temperature, so they can be extrapolated.
            share = (temperature - following) / (earlier.temperature - temperature)
            ahead = prices + (prices - earlier.point.prices) * share
            prices = np.where(ahead * prices > 0, ahead, 0.0)
        earlier, temperature, near_minimum = minimum, following, True


def descend(
    dual: Dual, prices: Floats, temperature: float, stopping: StoppingRule, reach: float
) -> tuple[PathPoint, bool]:
    """Minimise in a box around `prices`, moving and widening it until it contains the minimum.

    Return that minimum, and whether Newton's method converged.
    """
    radius = reach / dual.unit
    # Among many resources the steps are many, so even the whole box is worth a pass that merges identical requests.
    narrows = reach < np.inf or (len(prices) >= MANY_RESOURCES and np.isfinite(dual.upper - dual.lower).all())
    while True:
        narrowed = dual.narrowed(*box_around(dual, prices, radius), temperature) if narrows else None
        core = dual if narrowed is None else narrowed
        if reach == np.inf and CHEAP_SHARE * dual.requests >= core.requests:
            stopping = stopping._replace(steps=max(stopping.steps, CHEAP_STEPS))
        point, converged = minimise(core, core.at(prices, temperature), temperature, stopping)
        prices = point.prices
        held = held_by_box(dual, core, prices)
        if not held.any() or is_minimum(dual, point, stopping.slack):
            return PathPoint(core, point, temperature), converged
        radius = radius * np.where(held, 8.0, 2.0)


def box_around(dual: Dual, prices: Floats, radius: Floats) -> tuple[Floats, Floats]:
    return np.maximum(dual.lower, prices - radius), np.minimum(dual.upper, prices + radius)


def held_by_box(dual: Dual, core: Dual, prices: Floats) -> Flags:
    """Flag the prices that lie on a bound of the core's box which is not a bound of the whole dual."""
    return ((prices <= core.lower) & (core.lower > dual.lower)) | ((prices >= core.upper) & (core.upper < dual.upper))


def _rough_stopping_rule(dual: Dual) -> StoppingRule:
    in_use = max(int(np.count_nonzero(dual.supply)), 1)
    noise = np.sqrt(dual.unit * np.maximum(np.minimum(dual.floor, dual.supply), dual.unit))
    slack = ROUGHNESS * np.sqrt(in_use) * noise
    if in_use < MANY_RESOURCES:
        return StoppingRule(slack)
    return StoppingRule(slack, steps=20, projections=2, cg_iterations=15)


def _warm_start(dual: Dual, start: Floats | None) -> tuple[Floats, float, bool]:
    """Return the starting prices, the starting temperature, and whether the prices are near the minimum there."""
    share = min(SAMPLE_SHARE, MOST_HELD / 2 / max(dual.size, 1))
    sampled, resources = share * dual.requests, len(dual.floor)
    if sampled >= max(FEWEST_SAMPLED, FEWEST_SAMPLED_PER_RESOURCE * resources):
        ample = sampled >= AMPLY_SAMPLED_PER_RESOURCE * resources
        temperature = SAMPLE_TEMPERATURE / REDUCTION if ample else SAMPLE_TEMPERATURE
        return _last_prices(dual.sampled(share).limited(dual.price_limit), start, temperature), temperature, True
    return np.zeros(len(dual.floor)) if start is None else np.asarray(start, np.float64), FIRST_TEMPERATURE, False


def _last_prices(dual: Dual, start: Floats | None, last_temperature: float) -> Floats:
    for minimum in continuation_path(dual, start, last_temperature):
        prices = minimum.point.prices
    return prices
