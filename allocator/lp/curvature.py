"""Build the smoothed dual's Hessian and solve linear systems in it, with every sum in a fixed order.

Only split requests give the dual curvature. A request that is split m ways over the options a₁…aₘ adds (Σ aᵢaᵢᵀ − (Σ
aᵢ)(Σ aᵢ)ᵀ / m) / temperature. Both classes here leave out the division by the temperature.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from allocator.kernels.compilation import Flags, Floats, Indices, kernel, unsigned
from allocator.requests.options import Options, join_options

# Up to this size the Hessian is stored and factored. Above it, O(K³) costs more than conjugate gradients.
MOST_DENSE_RESOURCES = 128
# Conjugate gradients stop at this share of the first residual, since the next Newton step corrects the rest.
RESIDUAL_SHARE = 0.05


class Ties(NamedTuple):
    """The split requests of one block, as `choose` lists them."""

    block: Options
    tied: Indices
    first_tied: Indices
    ways: Indices
    weights: Floats


class DenseHessian:
    """The Hessian as an explicit K × K matrix."""

    def __init__(self, resources: int) -> None:
        self.matrix = np.zeros((resources, resources))

    def add(self, ties: Ties) -> None:
        size = len(self.matrix)
        (_, _, first_use, resource, amount), tied, first_tied, ways, weights = ties
        total, touched, listed = np.zeros(size), np.empty(size, np.int32), np.zeros(size, np.bool_)
        _add_ties(first_use, resource, amount, tied, first_tied, ways, weights, self.matrix, total, touched, listed)

    @property
    def diagonal(self) -> Floats:
        return np.maximum(self.matrix.diagonal(), 0.0)

    def times(self, damping: Floats, vector: Floats) -> Floats:
        """Return (Hessian + damping) · vector."""
        product = damping * vector
        _add_product(self.matrix, vector, product)
        return product

    def solve(self, damping: Floats, gradient: Floats, free: Flags, step: Floats, cg_iterations: int) -> None:
        """Set the free part of `step` so that (Hessian + damping) · step + gradient is 0 there."""
        size = len(step)
        _solve_dense(
            self.matrix, damping, gradient, free, step, np.empty((size, size)), np.empty(size), np.empty(size, np.int32)
        )


class SparseHessian:
    """The Hessian as an operator over the tied options. Every block must be added before it is used."""

    def __init__(self, resources: int) -> None:
        self.resources = resources
        self.parts: list[Options] = []
        self.ways: list[Indices] = [np.empty(0, np.int32)]
        self.weights: list[Floats] = [np.empty(0)]

    def add(self, ties: Ties) -> None:
        self.parts.append(ties.block.gathered(ties.first_tied, ties.tied))
        self.ways.append(ties.ways.copy())
        self.weights.append(ties.weights.copy())

    @cached_property
    def _ties(self) -> tuple[Indices, Indices, Indices, Floats, Indices, Floats]:
        ties, self.parts = join_options(self.parts), []
        ways, weights = np.concatenate(self.ways), np.concatenate(self.weights)
        return ties.first_option, ties.first_use, ties.resource, ties.amount, ways, weights

    @cached_property
    def diagonal(self) -> Floats:
        """Return the diagonal, which is exact if a request's options share no resource, and else approximate."""
        first_option, first_use, resource, amount, ways, weights = self._ties
        shares = np.repeat(weights - weights / ways, np.diff(first_use[first_option]))
        return np.bincount(resource, shares * amount * amount, self.resources).astype(np.float64)

    def times(self, damping: Floats, vector: Floats) -> Floats:
        product = np.empty(self.resources)
        _multiply(*self._ties, damping, vector, product)
        return product

    def solve(self, damping: Floats, gradient: Floats, free: Flags, step: Floats, cg_iterations: int) -> None:
        """Solve as `DenseHessian.solve` does, by conjugate gradients that start from `step`."""
        residual = -gradient - self.times(damping, step) if step.any() else -gradient
        scaling = free / (self.diagonal + damping)
        direction, product = np.zeros((2, self.resources))
        _conjugate_gradients(*self._ties, damping, scaling, residual, step, direction, product, cg_iterations)


Hessian = DenseHessian | SparseHessian


def zero_hessian(resources: int) -> Hessian:
    return DenseHessian(resources) if resources <= MOST_DENSE_RESOURCES else SparseHessian(resources)


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Return the dot product, summed in a fixed order. BLAS would use an order that depends on the processor."""
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@kernel
def _add_product(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(vector)):
        for column in range(len(vector)):
            product[column] += vector[row] * matrix[row, column]


@kernel
def _add_ties(
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    tied: Indices,
    first_tied: Indices,
    ways: Indices,
    weights: Floats,
    matrix: Floats,
    total: Floats,
    touched: Indices,
    listed: Flags,
) -> None:
    """Add the split requests' terms to the matrix. `total`, `touched` and `listed` are scratch space."""
    for split in range(len(ways)):
        count = 0
        for place in range(first_tied[split], first_tied[split + 1]):
            low, high = unsigned(first_use[tied[place]]), unsigned(first_use[tied[place] + 1])
            for use in range(low, high):
                row, size = unsigned(resource[use]), amount[use]
                if not listed[row] and size != 0:
                    touched[count], listed[row] = row, True
                    count += 1
                total[row] += size
                for other in range(low, high):
                    matrix[row, unsigned(resource[other])] += weights[split] * size * amount[other]
        for place in range(count):
            row = unsigned(touched[place])
            mean = weights[split] * total[row] / ways[split]
            for other in range(count):
                column = unsigned(touched[other])
                matrix[row, column] -= mean * total[column]
        for place in range(count):
            total[touched[place]], listed[touched[place]] = 0.0, False


@kernel
def _solve_dense(
    matrix: Floats,
    damping: Floats,
    gradient: Floats,
    free: Flags,
    step: Floats,
    upper: Floats,
    right: Floats,
    index: Indices,
) -> None:
    """Solve for the free variables by symmetric Gaussian elimination.

    No exact pivot is below its damping, so a pivot that rounding has pushed below it is raised.
    """
    size = 0
    for row in range(len(free)):
        if free[row]:
            index[size] = row
            size += 1
    for row in range(size):
        right[row] = -gradient[index[row]]
        for column in range(len(free)):
            if not free[column]:
                right[row] -= matrix[index[row], column] * step[column]
        for column in range(row, size):
            upper[row, column] = matrix[index[row], index[column]]
        upper[row, row] += damping[index[row]]
    for pivot in range(size):
        upper[pivot, pivot] = max(upper[pivot, pivot], damping[index[pivot]])
        for row in range(pivot + 1, size):
            factor = upper[pivot, row] / upper[pivot, pivot]
            if factor != 0:
                right[row] -= factor * right[pivot]
                for column in range(unsigned(row), unsigned(size)):
                    upper[row, column] -= factor * upper[pivot, column]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            right[row] -= upper[row, column] * right[column]
        right[row] /= upper[row, row]
        step[index[row]] = right[row]


@kernel
def _multiply(
    first_option: Indices,
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    ways: Indices,
    weights: Floats,
    damping: Floats,
    vector: Floats,
    product: Floats,
) -> None:
    """Set `product` to (Hessian + damping) · vector, without forming the Hessian."""
    for row in range(len(vector)):
        product[row] = damping[row] * vector[row]
    for split in range(len(ways)):
        low, high = unsigned(first_option[split]), unsigned(first_option[split + 1])
        mean = 0.0
        for use in range(unsigned(first_use[low]), unsigned(first_use[high])):
            mean += amount[use] * vector[unsigned(resource[use])]
        mean /= ways[split]
        for option in range(low, high):
            start, stop = unsigned(first_use[option]), unsigned(first_use[option + 1])
            change = -mean
            for use in range(start, stop):
                change += amount[use] * vector[unsigned(resource[use])]
            for use in range(start, stop):
                product[unsigned(resource[use])] += weights[split] * change * amount[use]


@kernel
def _conjugate_gradients(
    first_option: Indices,
    first_use: Indices,
    resource: Indices,
    amount: Floats,
    ways: Indices,
    weights: Floats,
    damping: Floats,
    scaling: Floats,
    residual: Floats,
    step: Floats,
    direction: Floats,
    product: Floats,
    cg_iterations: int,
) -> None:
    """Improve `step` by preconditioned conjugate gradients. `scaling` is the diagonal preconditioner."""
    goal, previous = 0.0, np.inf
    for turn in range(cg_iterations):
        norm = 0.0
        for row in range(len(step)):
            norm += residual[row] * residual[row] * scaling[row]
        if turn == 0:
            goal = norm * RESIDUAL_SHARE * RESIDUAL_SHARE
        if norm <= goal:
            return
        for row in range(len(step)):
            direction[row] = residual[row] * scaling[row] + norm / previous * direction[row]
        _multiply(first_option, first_use, resource, amount, ways, weights, damping, direction, product)
        curvature_along = dot(direction, product)
        if curvature_along <= 0:
            return
        for row in range(len(step)):
            step[row] += norm / curvature_along * direction[row]
            residual[row] -= norm / curvature_along * product[row]
        previous = norm
