"""Kernels that make one pass over a block of requests.

`idle` is the score of rejecting a request: 0, or -inf if rejection is not allowed.
"""

import numpy as np

from allocator.kernels.compilation import Floats, Indices, kernel, unsigned


@kernel
def measure(revenue: Floats, resource: Indices, amount: Floats, revenue_sums: Floats, sums: Floats) -> float:
    """Accumulate statistics of the absolute amounts and revenues, and return the largest absolute revenue.

    Each resource's row of `sums`, and `revenue_sums`, get the count of positive values, their sum, their sum of squares
    (for amounts only), and the sum of their bit patterns, which approximate logarithms.
    """
    for use in range(len(resource)):
        size, row = abs(amount[use]), unsigned(resource[use])
        sums[row, 0] += size > 0
        sums[row, 1] += size
        sums[row, 2] += size * size
        sums[row, 3] += np.float64(size).view(np.int64)
    count = total = bits = largest = 0.0
    for option in range(len(revenue)):
        size = abs(revenue[option])
        count, total, bits = count + (size > 0), total + size, bits + np.float64(size).view(np.int64)
        largest = max(largest, size)
    revenue_sums[0] += count
    revenue_sums[1] += total
    revenue_sums[3] += bits
    return largest


@kernel
def choose(
    first_option: Indices,
    revenue: Floats,
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    copies: Floats,
    idle: float,
    prices: Floats,
    temperature: float,
    used: Floats,
    fraction: Floats,
    tied: Indices,
    first_tied: Indices,
    ways: Indices,
    weights: Floats,
) -> tuple[float, float, float, int]:
    """Give each request the fractions x that maximise Σ score·x − temperature/2 · (Σ x² − 1), and add to `used`.

    Each request counts `copies` times, or once if that is empty. The i-th request that is split counts `weights[i]`
    times, and is split `ways[i]` ways, rejection included, over the options tied[first_tied[i]:first_tied[i + 1]].
    Return the sum of the best scores, the score lost by splitting, the smoothing term, and the number of splits.
    """
    best_total = regret = bonus = 0.0
    splits = ties = 0
    first_tied[0] = 0
    for request in range(len(first_option) - 1):
        low, high = unsigned(first_option[request]), unsigned(first_option[request + 1])
        if low == high:
            continue
        best, second, winner = idle, -np.inf, int(high)
        for option in range(low, high):
            score = revenue[option]
            for use in range(unsigned(first_use[option]), unsigned(first_use[option + 1])):
                score -= prices[unsigned(resource[use])] * amount[use]
            fraction[option] = score
            second = max(second, min(score, best))
            winner = option if score > best else winner
            best = max(best, score)
        weight = copies[request] if len(copies) else 1.0
        best_total += weight * best
        if best - second >= temperature:
            for option in range(low, high):
                fraction[option] = 0.0
            if winner < high:
                fraction[winner] = 1.0
                for use in range(unsigned(first_use[winner]), unsigned(first_use[winner + 1])):
                    used[unsigned(resource[use])] += weight * amount[use]
            continue

        # Project on the simplex: raise the level until the scores above it exceed it by `temperature` in all.
        level, count = -temperature, int(high - low) + 2
        while True:
            above = 1 if idle - best > level else 0
            total = idle - best if above else 0.0
            for option in range(low, high):
                if fraction[option] - best > level:
                    above += 1
                    total += fraction[option] - best
            if above >= count:
                break
            level, count = (total - temperature) / above, above
        squares = 0.0
        if idle - best > level:
            share = (idle - best - level) / temperature
            squares = share * share
            regret += weight * share * (best - idle)
        for option in range(low, high):
            behind = best - fraction[option]
            share = max(-behind - level, 0.0) / temperature
            fraction[option] = share
            if share > 0:
                squares += share * share
                regret += weight * share * behind
                tied[ties] = option
                ties += 1
                for use in range(unsigned(first_use[option]), unsigned(first_use[option + 1])):
                    used[unsigned(resource[use])] += weight * share * amount[use]
        bonus += weight * temperature / 2 * (1 - squares)
        ways[splits], weights[splits] = above, weight
        splits += 1
        first_tied[splits] = ties
    return best_total, regret, bonus, splits


@kernel
def shortlist(
    first_option: Indices,
    revenue: Floats,
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    idle: float,
    lower: Floats,
    upper: Floats,
    temperature: float,
    used: Floats,
    highest: Floats,
    listed: Indices,
    first_listed: Indices,
) -> tuple[float, int]:
    """List the options that may get a fraction at some prices from `lower` to `upper`, with -1 for rejection.

    A request that is left with one choice is settled: it is not listed, and its use is added to `used`. Return the
    settled revenue and the number of requests listed.
    """
    settled = 0.0
    requests = count = 0
    first_listed[0] = 0
    for request in range(len(first_option) - 1):
        low, high = unsigned(first_option[request]), unsigned(first_option[request + 1])
        sure = idle
        for option in range(low, high):
            most = least = revenue[option]
            for use in range(unsigned(first_use[option]), unsigned(first_use[option + 1])):
                row, size = unsigned(resource[use]), amount[use]
                at_lower, at_upper = lower[row] * size, upper[row] * size
                most -= at_upper if size < 0 else at_lower
                least -= at_lower if size < 0 else at_upper
            highest[option] = most
            sure = max(sure, least)
        start = count
        for option in range(low, high):
            listed[count] = option
            count += highest[option] >= sure - temperature
        if count > start and idle >= sure - temperature:
            listed[count] = -1
            count += 1
        if count == start + 1:
            count = start
            only = listed[start]
            settled += revenue[only]
            for use in range(unsigned(first_use[only]), unsigned(first_use[only + 1])):
                used[unsigned(resource[use])] += amount[use]
        elif count > start:
            requests += 1
            first_listed[requests] = count
    return settled, requests
