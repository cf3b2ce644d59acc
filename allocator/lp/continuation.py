"""Follow the smoothed dual's minimum as the heat falls, looking only at the requests that can still change."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats
from allocator.lp.dual import MOST_HELD, Dual, Point, dual_of
from allocator.lp.newton import Effort, is_minimum, minimise
from allocator.lp.outliers import tamed
from allocator.lp.program import Program
from allocator.requests.options import join_options

# Heats are shares of the typical revenue. At the first, enough requests are split for any start to do.
FIRST_HEAT = 0.1
# Where prices dwarf the revenues, a strict descent begins at this share of the largest instead.
HEAT_OF_PRICE = 0.01
# Below the last, rounding in the scores moves the fractions by more than the allowance for it.
LAST_HEAT = 1e-7
# The ratio of one heat to the next. Higher means fewer heats, with more Newton steps at each.
COOLING = 5.0
# A sample takes over the heats down to this one, below which its noise outweighs the smoothing.
SAMPLE_HEAT = 0.02
# With this many requests for each resource it can take one heat more, which saves passes over a long log.
AMPLY_SAMPLED_PER_RESOURCE = 2000
SAMPLE_SHARE = 1 / 8
# A sample with fewer requests than this, in all or for each resource, costs more steps than it saves.
FEWEST_SAMPLED = 500
FEWEST_SAMPLED_PER_RESOURCE = 10
# How far prices may move before the open requests are listed again, in heats. Wider keeps more requests open.
REACH = 2.0
# Uses may be off by this share of their sampling noise, in the root mean square.
ROUGHNESS = 0.03
# From here on, rough minima get less work: a few stragglers among so many prices would take most of the time.
MANY_RESOURCES = 2000
# An estimate's heat is at least this over the requests per resource: a thin sample cannot tell nearer scores apart.
THIN_HEAT = 0.03


class Stage(NamedTuple):
    """The minimum at one heat. `core` equals the whole dual around it."""

    core: Dual
    point: Point
    heat: float


def estimate_prices(program: Program, start: Floats | None = None, smoothing: float = 0.004) -> Floats:
    """Each resource's price for a sample: positive at a cap, negative at a floor, and 0 if the sample never uses it.

    Options whose scores differ by less than `smoothing` × the mean |revenue| share their request. Prices are bounded,
    so floors that the sample cannot meet still get an answer. The result is the same to the last bit on any machine
    and for any split into blocks.
    """
    with np.errstate(all="ignore"):  # numbers that overflow must not stop a stream: their prices become 0
        dual = dual_of(replace(program, blocks=[tamed(join_options(list(program.blocks)), len(program.floor))]))
        dual = dual.limited(np.where(dual.supply > 0, dual.price_limit, 0.0))
        thinness = int(np.count_nonzero(dual.supply)) / max(dual.requests, 1)
        prices = _coldest(dual, start, max(smoothing, min(THIN_HEAT * thinness, FIRST_HEAT), LAST_HEAT))
    return np.where(np.isfinite(prices), prices + 0.0, 0.0)


def cool(dual: Dual, start: Floats | None, last_heat: float, strict: Effort | None = None) -> Iterator[Stage]:
    """Minima at falling heats, down to `last_heat` × the typical revenue. They are rough, unless `strict` is given."""
    if strict is None or start is None:
        prices, heat, warm = _warm_start(dual, start)
    else:
        prices, heat, warm = start, max(FIRST_HEAT, HEAT_OF_PRICE * np.abs(start * dual.unit).max() / dual.scale), False
    heat, last_heat = max(heat, last_heat) * dual.scale, last_heat * dual.scale
    effort, earlier = strict or _rough_effort(dual), None
    while True:
        prices = np.clip(prices, dual.lower, dual.upper)
        stage, _ = descend(dual, prices, heat, effort, REACH * heat if warm else np.inf)
        yield stage
        if heat <= last_heat:
            return
        prices, colder = stage.point.prices, max(heat / COOLING, last_heat)
        if colder < 1.01 * last_heat:
            colder = last_heat
        if earlier is not None:
            # While the same options stay tied, prices are linear in the heat.
            ahead = prices + (prices - earlier.point.prices) * ((heat - colder) / (earlier.heat - heat))
            prices = np.where(ahead * prices > 0, ahead, 0.0)
        earlier, heat, warm = stage, colder, True


def descend(dual: Dual, prices: Floats, heat: float, effort: Effort, reach: float) -> tuple[Stage, bool]:
    """Minimise in a box around `prices`, moved and widened until it holds the minimum. False if Newton stalled."""
    radius = reach / dual.unit
    while True:
        narrowed = None if reach == np.inf else dual.narrowed(*box_around(dual, prices, radius), heat)
        core = dual if narrowed is None else narrowed
        point, converged = minimise(core, core.at(prices, heat), heat, effort)
        prices = point.prices
        walled = at_walls(dual, core, prices)
        if not walled.any() or is_minimum(dual, point, effort.slack):
            return Stage(core, point, heat), converged
        radius = radius * np.where(walled, 8.0, 2.0)


def box_around(dual: Dual, prices: Floats, radius: Floats) -> tuple[Floats, Floats]:
    return np.maximum(dual.lower, prices - radius), np.minimum(dual.upper, prices + radius)


def at_walls(dual: Dual, core: Dual, prices: Floats) -> Flags:
    """The prices that only the core's smaller box holds back."""
    return ((prices <= core.lower) & (core.lower > dual.lower)) | ((prices >= core.upper) & (core.upper < dual.upper))


def _rough_effort(dual: Dual) -> Effort:
    in_use = max(int(np.count_nonzero(dual.supply)), 1)
    noise = np.sqrt(dual.unit * np.maximum(np.minimum(dual.floor, dual.supply), dual.unit))
    slack = ROUGHNESS * np.sqrt(in_use) * noise
    return Effort(slack) if in_use < MANY_RESOURCES else Effort(slack, steps=20, pinnings=2, rounds=15)


def _warm_start(dual: Dual, start: Floats | None) -> tuple[Floats, float, bool]:
    """Prices to begin with, the heat to begin at, and whether they are near the minimum there."""
    share = min(SAMPLE_SHARE, MOST_HELD / 2 / max(dual.size, 1))
    sampled, resources = share * dual.requests, len(dual.floor)
    if sampled >= max(FEWEST_SAMPLED, FEWEST_SAMPLED_PER_RESOURCE * resources):
        heat = SAMPLE_HEAT / COOLING if sampled >= AMPLY_SAMPLED_PER_RESOURCE * resources else SAMPLE_HEAT
        return _coldest(dual.sampled(share).limited(dual.price_limit), start, heat), heat, True
    return np.zeros(len(dual.floor)) if start is None else np.asarray(start, np.float64), FIRST_HEAT, False


def _coldest(dual: Dual, start: Floats | None, last_heat: float) -> Floats:
    for stage in cool(dual, start, last_heat):
        prices = stage.point.prices
    return prices
