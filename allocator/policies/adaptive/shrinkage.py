"""Shrink each resource's estimate toward the others', since much of their difference in a small sample is noise."""

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.lp.dual import Dual
from allocator.policies.adaptive.statistics import finite, means_by_resource, median, residuals, total
from allocator.requests.options import Options
from allocator.sequencing.stages import Sample

MIN_POOLED_RESOURCES = 20  # With fewer resources, a sample cannot tell how similar they are.
MIN_PRIOR_VARIANCE = 0.005  # The ratio of supply to contract size is assumed to vary at least this much.
UNEXPLAINED = 0.3  # The revenues' mean and spread leave this share of a price's sampling variance unexplained.
# For the mean and the spread of a resource's revenues, the average of all resources counts as this many offers.
POOLED_MEAN, POOLED_SPREAD = 0.5, 10.0


def oversampling(options: Options, sample: Sample) -> Floats:
    """Estimate the factor by which the sample offers each resource more often than the traffic does.

    Contracts tend to be sold in proportion to supply. Where the sample bears that out, a departure from that proportion
    is noise, which the prices should not follow. This is the empirical Bayes estimate for Poisson counts.
    """
    size = _sizes(sample)
    offers, amounts = (np.bincount(options.resource, weights, len(size)) for weights in (None, options.amount))
    sized, seen = size > 0, (size > 0) & (offers > 0)
    if seen.sum() < MIN_POOLED_RESOURCES:
        return np.ones(len(size))
    # Sizes are counted in uses. A resource that was not offered is taken to have the others' units, within reason.
    size = size / np.where(seen, amounts / offers, median(amounts[seen] / offers[seen]))
    size = np.minimum(size, size[seen].max())
    expected = size * (int(offers[sized].sum()) / total(size))
    excess = total(((offers - expected) * (offers - expected) - expected)[sized]) / total(expected * expected)
    prior_variance = max(excess, MIN_PRIOR_VARIANCE)
    usual = expected * (1 + prior_variance * offers) / (1 + prior_variance * expected)
    return np.where(seen, offers / usual, 1.0)


def price_noise(options: Options, sample: Sample, dual: Dual, price: Floats, used: Floats, response: Floats) -> Floats:
    """Estimate the part of each price that is sampling noise.

    A price depends on a resource's few best offers, whereas the mean and spread of its revenues depend on all of them.
    So where the prices follow a regression on those two to within noise, the regression is the better estimate.
    """
    size, worth, noise = _sizes(sample), dual.scale / dual.unit, np.zeros(len(price))
    slope = response * worth * (size + used) / 2
    # The use would equal `size` at this price, which removes the kink at a price of 0.
    charge = price / worth + (used - size) / slope
    precision = slope * slope / (size * dual.unit)
    fitted = np.flatnonzero((dual.supply > 0) & (precision > 0) & np.isfinite(charge * precision))
    if len(fitted) < MIN_POOLED_RESOURCES:
        return noise
    revenue = np.repeat(options.revenue / dual.scale, np.diff(options.first_use))
    mean = _shrunk_means(options, revenue, len(price), POOLED_MEAN)
    spread = _shrunk_means(options, np.abs(revenue - mean[options.resource]), len(price), POOLED_SPREAD)[fitted]
    mean, precision, uses = mean[fitted], precision[fitted], (size / dual.unit)[fitted]
    residual = residuals(charge[fitted], [np.ones(len(fitted)), mean, mean * mean, spread], precision)
    prior_variance = max(total(precision * residual * residual) - UNEXPLAINED * len(fitted), 0.0) / total(uses)
    shrinkage = UNEXPLAINED / (UNEXPLAINED + prior_variance * uses)
    # The weight is cubed, because a wrong regression errs in the same way at every stage and noise does not.
    noise[fitted] = shrinkage * shrinkage * shrinkage * residual * worth[fitted]
    return finite(noise)


def _sizes(sample: Sample) -> Floats:
    """Return the size of each contract: midway between its floor and its cap, or its floor if it has no cap."""
    return np.where(np.isfinite(sample.cap), (sample.floor + sample.cap) / 2, sample.floor)


def _shrunk_means(options: Options, values: Floats, resources: int, pooled: float) -> Floats:
    """Average a value of each use by resource, counting `pooled` more uses at the overall mean."""
    return means_by_resource(options, values, resources, pooled, pooled * total(values) / len(values))
