"""What many resources tell about each: in a thin sample, much of how they differ is chance."""

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.dual import Dual
from allocator.policies.adaptive.statistics import finite, means_by_resource, median, residuals, total
from allocator.requests.options import Options
from allocator.sequencing.stages import Sample

FEWEST_ALIKE = 20  # resources, from which a sample can tell how alike they are
LEAST_UNLIKE = 0.005  # the least variance assumed of supply over the contract's size
UNEXPLAINED = 0.3  # the share of a price's sampling variance that its revenues' mean and spread do not account for
# How many offers of a resource's own the average of all counts for, in its revenues' mean and in their spread.
POOLED_MEAN, POOLED_SPREAD = 0.5, 10.0


def luck_of(options: Options, sample: Sample) -> Floats:
    """How much more often than usual the sample offers each resource, as far as that can be told.

    Contracts tend to be sold in proportion to supply. Where the sample bears that out, what differs is chance, and
    the prices should not follow it. This is the empirical Bayes estimate for Poisson counts.
    """
    size = _sizes(sample)
    offers, amounts = (np.bincount(options.resource, weights, len(size)) for weights in (None, options.amount))
    sized, seen = size > 0, (size > 0) & (offers > 0)
    if seen.sum() < FEWEST_ALIKE:
        return np.ones(len(size))
    # Sizes are counted in uses. A resource that was not offered is taken to have the others' units, within reason.
    size = size / np.where(seen, amounts / offers, median(amounts[seen] / offers[seen]))
    size = np.minimum(size, size[seen].max())
    expected = size * (int(offers[sized].sum()) / total(size))
    excess = total(((offers - expected) * (offers - expected) - expected)[sized]) / total(expected * expected)
    unlike = max(excess, LEAST_UNLIKE)
    usual = expected * (1 + unlike * offers) / (1 + unlike * expected)
    return np.where(seen, offers / usual, 1.0)


def chance_in_prices(
    options: Options, sample: Sample, dual: Dual, price: Floats, used: Floats, response: Floats
) -> Floats:
    """The part of each price that is likely to be chance.

    A price rests on a resource's few best offers, but the mean and spread of its revenues on all of them. So where
    prices follow a curve in those two as closely as chance allows, the curve is the better estimate.
    """
    size, worth, chance = _sizes(sample), dual.scale / dual.unit, np.zeros(len(price))
    slope = response * worth * (size + used) / 2
    charge = price / worth + (used - size) / slope  # at which the use would be `size`, so that 0 is no kink
    precision = slope * slope / (size * dual.unit)
    fitted = np.flatnonzero((dual.supply > 0) & (precision > 0) & np.isfinite(charge * precision))
    if len(fitted) < FEWEST_ALIKE:
        return chance
    revenue = np.repeat(options.revenue / dual.scale, np.diff(options.first_use))
    mean = _means(options, revenue, len(price), POOLED_MEAN)
    spread = _means(options, np.abs(revenue - mean[options.resource]), len(price), POOLED_SPREAD)[fitted]
    mean, precision, uses = mean[fitted], precision[fitted], (size / dual.unit)[fitted]
    off = residuals(charge[fitted], [np.ones(len(fitted)), mean, mean * mean, spread], precision)
    unlike = max(total(precision * off * off) - UNEXPLAINED * len(fitted), 0.0) / total(uses)
    trust = UNEXPLAINED / (UNEXPLAINED + unlike * uses)
    # Cubed, since a wrong curve errs the same way at every stage, and chance does not.
    chance[fitted] = trust * trust * trust * off * worth[fitted]
    return finite(chance)


def _sizes(sample: Sample) -> Floats:
    return np.where(np.isfinite(sample.cap), (sample.floor + sample.cap) / 2, sample.floor)


def _means(options: Options, values: Floats, resources: int, pooled: float) -> Floats:
    """Of a value for each use, by resource, with `pooled` more at the mean of all."""
    return means_by_resource(options, values, resources, pooled, pooled * total(values) / len(values))
