"""Estimate from a stage's sample the LP's prices, the use at those prices, and how that use responds to them."""

from dataclasses import replace

import numpy as np

from allocator.kernels.compilation import Floats, Indices, kernel
from allocator.lp import estimate_prices
from allocator.lp.dual import dual_of
from allocator.lp.outliers import winsorised
from allocator.policies.adaptive.shrinkage import MIN_POOLED_RESOURCES, oversampling, price_noise
from allocator.policies.adaptive.statistics import finite, means_by_resource, median, total
from allocator.requests.options import Options, uses_of
from allocator.sequencing.stages import Sample

# Up to this many resources, each price's effect on the others' use is modelled. That costs O(K) per price update.
MOST_COUPLED = 128
# The LP splits a request among options with close scores. More smoothing steadies a small sample, but biases it.
LEAST_SMOOTHING = 0.004
SMALL_SAMPLE_SMOOTHING = 8.0
# A request's two best scores count as near within these shares of the median gap and of the mean revenue.
NEAR_GAP = 0.3
LEAST_NEAR_GAP = 0.02
TAIL_CORRECTION = 1.4  # The weights reach out to where gaps are rarer, so they undercount by about this factor.
POOLED_USES = 20.0  # The mean response of all resources counts as this many of a resource's own uses.
COUPLING = 0.99  # This is below 1 so that the prices cannot all drift together without limit.


def estimate_response(sample: Sample, coupled: int) -> dict[str, Floats]:
    """Return the sample's estimate as named arrays.

    `rate` is each resource's use per request at `price`, and `response` is the share of that use which is lost for each
    unit that the price rises. `coupling` holds the correlations among the responses of the first `coupled` resources.
    `usual_charge` is the mean of price × typical use, which gives a first price to a resource that has not been offered
    yet.
    """
    resources = len(sample.floor)
    options = winsorised(sample.options, resources)
    oversampled = oversampling(options, sample)
    program = replace(sample.program, blocks=[options], floor=sample.floor * oversampled, cap=sample.cap * oversampled)
    dual = dual_of(program)
    spread = min(median(_ranked(options, np.zeros(resources), -np.inf)[2]) / dual.scale, 1.0)
    smoothing = max(
        LEAST_SMOOTHING,
        SMALL_SAMPLE_SMOOTHING * spread * min(spread, 0.4) * _small_sample_factor(resources / options.requests),
    )
    price = estimate_prices(program, smoothing=smoothing)
    used = dual.at(price, smoothing * dual.scale).used

    best, second, gap = _ranked(options, price, dual.idle)
    near = max(NEAR_GAP * median(gap), LEAST_NEAR_GAP * dual.scale)
    weight = TAIL_CORRECTION * near / (2 * (gap + near) * (gap + near))
    sums, cross = np.zeros((resources, 3)), np.zeros((coupled, coupled))
    _add_switches(options, best, second, weight, np.zeros(resources), sums, cross)
    own, squares, switches = sums.T

    unit, offered = dual.unit, int(np.count_nonzero(dual.supply))
    own, uses = own / (unit * unit), used / unit
    # A resource responds less if its options earn a lot, or if a switch of option changes little of its use.
    prior = (squares / (unit * unit) + 1) / (switches + 1) / _relative_revenue(options, resources, dual.scale)
    pooled = POOLED_USES * prior * total(own) / (total(uses * prior) or 1.0)
    root = (np.sqrt(own + pooled) * unit)[:coupled]
    response, used = finite(unit * (own + pooled) / (uses + POOLED_USES)), used / oversampled
    price = price - price_noise(options, sample, dual, price, used, response)
    return {
        "requests": np.array([options.requests], np.float64),
        "price": np.where(dual.supply > 0, price, np.nan),
        "rate": used / options.requests,
        "response": response,
        "usual_charge": finite(np.array([total(price * unit) / max(offered, 1) * (offered >= MIN_POOLED_RESOURCES)])),
        "coupling": finite(COUPLING * (cross + cross.T) / root / root[:, None]).ravel(),
    }


def _small_sample_factor(resources_per_request: float) -> float:
    """Raise to the power 3/8 with square roots, which every machine rounds in the same way."""
    fourth = np.sqrt(np.sqrt(resources_per_request))
    return float(fourth * np.sqrt(fourth))


def _relative_revenue(options: Options, resources: int, scale: float) -> Floats:
    """Return the mean absolute revenue of the options that use each resource, as a multiple of `scale`."""
    revenue = np.repeat(np.abs(options.revenue) / scale, np.diff(options.first_use))
    return means_by_resource(options, revenue, resources, 3, 3)


def _ranked(options: Options, price: Floats, idle: float) -> tuple[Indices, Indices, Floats]:
    """Return each request's best and second option, with -1 for rejecting, and the gap between their scores."""
    (best, second), gap = np.empty((2, options.requests), np.int32), np.empty(options.requests)
    _rank(options, price, idle, best, second, gap)
    return best, second, gap


@kernel
def _rank(options: Options, price: Floats, idle: float, best: Indices, second: Indices, gap: Floats) -> None:
    for request in range(len(gap)):
        top, runner_up = idle, -np.inf
        best[request] = second[request] = -1
        for option in range(options.first_option[request], options.first_option[request + 1]):
            score = options.revenue[option]
            for use in uses_of(options, option):
                score -= price[options.resource[use]] * options.amount[use]
            if score > top:
                top, runner_up, best[request], second[request] = score, top, option, best[request]
            elif score > runner_up:
                runner_up, second[request] = score, option
        gap[request] = top - runner_up if runner_up > -np.inf else np.inf


@kernel
def _add_switches(
    options: Options, best: Indices, second: Indices, weight: Floats, change: Floats, sums: Floats, cross: Floats
) -> None:
    """Add up weight × d dᵀ, where d is the change in use if a request switches to its second option.

    Each row of `sums` gets the diagonal entry, the same without weights, and a count. Each off-diagonal product is
    added to one triangle of `cross`. `change` is scratch space, and must be all 0.
    """
    for request in range(len(weight)):
        for option, sign in ((best[request], 1.0), (second[request], -1.0)):
            for use in range(options.first_use[max(option, 0)], options.first_use[option + 1]):
                change[options.resource[use]] += sign * options.amount[use]
        for option in (best[request], second[request]):
            for use in range(options.first_use[max(option, 0)], options.first_use[option + 1]):
                resource = options.resource[use]
                weighted = weight[request] * change[resource]
                sums[resource, 0] += weighted * change[resource]
                sums[resource, 1] += change[resource] * change[resource]
                sums[resource, 2] += change[resource] != 0
                change[resource] = 0.0
                if weighted != 0 and resource < len(cross):
                    for other in range(len(cross)):
                        cross[resource, other] += weighted * change[other]
