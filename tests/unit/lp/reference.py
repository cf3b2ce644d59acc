"""Seeded programs, and HiGHS on the LP written out in full."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from allocator.lp import Program
from allocator.requests.options import Options, join_options, offsets


def options_from(sizes, revenue, uses):
    uses = sparse.csr_array(np.asarray(uses, float))
    indices = uses.indptr.astype(np.int32), uses.indices.astype(np.int32)
    return Options(offsets(np.asarray(sizes, int)), np.asarray(revenue, float), *indices, uses.data)


def awkward_program(seed, most_requests=40, most_resources=6):
    """Return an often infeasible program with ties, costs, empty requests, degenerate limits and penalties."""
    rng = np.random.default_rng(seed)
    requests, resources = rng.integers(most_requests + 1), rng.integers(1, most_resources + 1)
    sizes = rng.integers(0, 5, requests)
    shape = (sizes.sum(), resources)
    amounts = [np.ones(shape), rng.integers(1, 4, shape), rng.random(shape), rng.lognormal(0, 2, shape)]
    uses = amounts[rng.integers(4)] * (rng.random(shape) < rng.choice([1, 2, 4]) / resources)
    count = shape[0]
    revenues = [rng.random(count), rng.integers(-1, 3, count), np.ones(count), np.zeros(count), -rng.random(count)]
    options = options_from(sizes, [*revenues, rng.lognormal(0, 2, count)][rng.integers(6)], uses)
    if requests and rng.random() < 0.25:
        options = options.take(rng.integers(0, min(requests, 5), requests))

    sizes = np.diff(options.first_option)
    some_assignment = (options.first_option[:-1] + (rng.random(requests) * sizes).astype(int))[sizes > 0]
    reachable = matrices(options, resources)[0][:, some_assignment].sum(axis=1)
    floor = reachable * rng.choice([0, 0, 0.5, 0.9, 1], resources)
    cap = np.where(rng.random(resources) < 0.3, np.inf, reachable * rng.choice([1, 1, 1.1, 1.5], resources))
    if rng.random() < 0.4:
        odd = rng.integers(resources)
        floor[odd], cap[odd] = [(0, 0), (1.3 * reachable[odd] + 1, np.inf), (0, reachable[odd] / 2)][rng.integers(3)]
    penalty = rng.choice([0, 0.1, 2, 500, np.inf], resources) if rng.random() < 0.3 else None
    return Program([options], floor, cap, bool(rng.random() < 0.4), penalty)


def signed_program(seed, most_requests=40, most_resources=6):
    """Return an awkward program with further rows that each hold one use to a ratio of another."""
    program, rng = awkward_program(seed, most_requests, most_resources), np.random.default_rng([seed, 1])
    (options,), plain, added = program.blocks, len(program.floor), rng.integers(1, 4)
    uses = matrices(options, plain)[0].toarray()
    own, base = rng.integers(plain, size=(2, added))
    ratios = uses[own] - rng.choice([0.1, 0.3, 0.5, 1, 2], (added, 1)) * uses[base]
    level, sides = rng.choice([0.0, 0.0, -2.0, 1.0], added), rng.integers(4, size=added)
    floor = np.where(sides == 0, -np.inf, level - (sides == 3))
    return Program(
        [options_from(np.diff(options.first_option), options.revenue, np.vstack([uses, ratios]).T)],
        np.append(program.floor * rng.choice([0, 0.5, 1]), floor),
        np.append(program.cap, np.where(sides == 1, np.inf, level)),
        program.must_assign,
        np.append(program.shortfall_cost, rng.choice([0.1, 2, np.inf, np.inf], added)),
        np.arange(plain + added) >= plain,
    )


def market(seed, requests, resources, offers=4):
    """Return a program in which each option uses one unit of one resource, and the floors and caps bind."""
    rng = np.random.default_rng(seed)
    count = requests * offers
    resource = rng.integers(0, resources, count).astype(np.int32)
    revenue = rng.lognormal(0, 0.5, resources)[resource] * rng.lognormal(0, 0.4, count)
    first_use = np.arange(count + 1, dtype=np.int32)
    options = Options(first_use[::offers].copy(), revenue, first_use, resource, np.ones(count))
    share = np.bincount(resource, minlength=resources) / offers
    return Program([options], 0.71 * share, 1.13 * share)


def rescaled(program, revenue_sums, units):
    blocks = [b._replace(revenue=b.revenue * revenue_sums, amount=b.amount * units[b.resource]) for b in program.blocks]
    penalty = program.shortfall_cost * revenue_sums / units
    return replace(program, blocks=blocks, floor=program.floor * units, cap=program.cap * units, penalty=penalty)


def in_blocks(program, size):
    (options,) = program.blocks
    starts = range(0, options.requests, size)
    return replace(program, blocks=[options.between(at, min(at + size, options.requests)) for at in starts])


def matrices(options, resources):
    count = len(options.revenue)
    uses = sparse.csc_array((options.amount, options.resource, options.first_use), (resources, count))
    owners = sparse.csr_array((np.ones(count), np.arange(count), options.first_option), (options.requests, count))
    return uses, owners


def _highs(program, revenue, extra_cost, extra_in_floors, extra_bounds):
    """Run HiGHS with a column for each fraction, followed by extra columns that count toward the floors."""
    options = join_options(list(program.blocks))
    uses, owners = matrices(options, len(program.floor))
    capped = np.isfinite(program.cap)
    least = program.must_assign * (np.diff(options.first_option) > 0)
    rows = [[-uses, -sparse.csr_array(extra_in_floors)], [uses[capped], None], [owners, None], [-owners, None]]
    return linprog(
        np.concatenate([-options.revenue * revenue, extra_cost]),
        sparse.block_array(rows),
        np.concatenate(
            [np.minimum(-program.floor, 1e30), program.cap[capped], np.ones(options.requests), -1.0 * least]
        ),
        bounds=[(0, None)] * len(options.revenue) + extra_bounds,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )


def highs_optimum(program):
    """Return the optimum and the prices, or -inf and None if the program is infeasible."""
    soft, resources = np.isfinite(program.shortfall_cost), len(program.floor)
    bounds = [(0, None if is_soft else 0) for is_soft in soft]
    result = _highs(program, 1, np.where(soft, program.shortfall_cost, 0), np.eye(resources), bounds)
    assert result.status in (0, 2)
    if result.status == 2:
        return -np.inf, None
    capped, duals = np.isfinite(program.cap), result.ineqlin.marginals
    prices = duals[:resources].copy()
    prices[capped] -= duals[resources : resources + capped.sum()]
    return -result.fun, prices


def highs_margin(program, lift):
    result = _highs(program, 0, [-1.0], -lift[:, None], [(None, None)])
    return -result.fun if result.status == 0 else {2: -np.inf, 3: np.inf}[result.status]


def best_scores(program, prices, revenue=1):
    """Add up each request's best score in plain Python."""
    options = join_options(list(program.blocks))
    scores = options.revenue * revenue - matrices(options, len(prices))[0].T @ prices
    idle = [] if program.must_assign else [0.0]
    return sum(max([*own, *idle]) for own in np.split(scores, options.first_option[1:-1]) if len(own))


def dual_value(program, prices, revenue=1):
    limits = np.where(prices > 0, program.cap, np.where(prices < 0, program.floor, 0.0))
    return best_scores(program, prices, revenue) + prices @ limits
