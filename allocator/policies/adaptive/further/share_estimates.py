"""Estimate the prices of the resources' own "N% of NAME" from a stage's sample, in a counted horizon."""

from dataclasses import replace

import msgspec
import numpy as np

from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.kernels.compilation import Floats
from allocator.kernels.structured_arrays import StructuredArray
from allocator.lp import estimate_prices
from allocator.lp.extra_rows import option_of_use, with_uses
from allocator.lp.outliers import winsorised
from allocator.policies.adaptive.further.shares import merge_equal_levels
from allocator.policies.further_view import Share
from allocator.requests.options import members, offsets
from allocator.sequencing.stages import Sample

SMOOTHING = 0.02  # This is the LP's temperature, in typical revenues. The prices are only a start for steering.


def net_of_shares(sample: Sample) -> tuple[Sample, dict[str, Floats]]:
    """Return the sample with its revenues changed by the shares' prices, and those prices as part of an estimate."""
    if not sample.shares:
        return sample, {}
    owner, base, ratio, is_cap = map(np.array, zip(*sample.shares, strict=True))
    count, resources, sign = len(owner), len(sample.floor), np.where(is_cap, -1.0, 1.0)
    options, of_resource = winsorised(sample.options, resources), np.flatnonzero(base != OF_OFFERS)
    linked, share = np.append(owner, base[of_resource]), np.append(np.arange(count), of_resource)
    order = np.argsort(linked, kind="stable")
    first, links = members(offsets(np.bincount(linked, minlength=resources)), options.resource.astype(np.int64))
    use, links = np.repeat(np.arange(len(options.amount)), np.diff(first)), order[links]
    option, row = option_of_use(options)[use], share[links]
    net = sign[row] * np.where(links < count, 1.0, -ratio[row]) * options.amount[use]
    offers = np.bincount(np.unique(options.request_of_use()[use] * count + row) % count, minlength=count)
    program = replace(
        sample.program,
        blocks=[with_uses(options, option, resources + row, net)],
        floor=np.append(sample.floor, sign * ratio * offers * (base == OF_OFFERS)),
        cap=np.append(sample.cap, np.full(count, np.inf)),
        penalty=np.append(sample.penalty, np.where(is_cap, np.inf, sample.penalty[owner])),
        signed=np.arange(resources + count) >= resources,
    )
    price = -estimate_prices(program, smoothing=SMOOTHING)[resources:]
    revenue = options.revenue + np.bincount(option, net * price[row], len(options.revenue))
    estimate = {"share_owner": owner, "share_base": base, "share_is_cap": is_cap, "share_price": price}
    return msgspec.structs.replace(sample, options=options._replace(revenue=revenue)), estimate


def adopt_share_prices(shares: StructuredArray[Share], estimate: dict[str, Floats], age: float) -> None:
    """Blend the estimate's prices into the shares' levels, by the share of past requests that its sample holds."""
    if "share_price" not in estimate:
        return
    keys = zip(*(estimate[f"share_{name}"].tolist() for name in ("owner", "base", "is_cap")), strict=True)
    prices = dict(zip(keys, estimate["share_price"].tolist(), strict=True))
    covered = min(1.25 * estimate["requests"][0] / max(age, 1), 1.0)
    for place, (row, *key) in enumerate(shares[["row", "owner", "base", "is_cap"]].tolist()):
        if row == OWN_LIMIT and tuple(key) in prices:
            shares[place].level += covered * covered * (prices[tuple(key)] - shares[place].level)
    merge_equal_levels(shares)
