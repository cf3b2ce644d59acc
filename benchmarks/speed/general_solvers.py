"""Solve the hindsight LP with general solvers, in a process of their own, since OR-Tools clashes with Arrow."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

ACCURACY = 1e-4


class MatrixProgram(NamedTuple):
    """Minimise cost · x with x ≥ 0 and least ≤ matrix · x ≤ most."""

    cost: np.ndarray
    matrix: Any
    least: np.ndarray
    most: np.ndarray


def highs(program: MatrixProgram, limit: float) -> np.ndarray | None:
    """Solve by HiGHS's interior point method with no crossover, which is its quickest way to this accuracy."""
    from scipy.optimize import linprog

    above, below = np.isfinite(program.most), np.isfinite(program.least)
    matrix = sparse.vstack([program.matrix[above], -program.matrix[below]])
    sides = np.append(program.most[above], -program.least[below])
    settings = {"time_limit": limit, "ipm_optimality_tolerance": ACCURACY, "run_crossover": "off"}
    with warnings.catch_warnings(action="ignore"):  # SciPy passes the last setting on, with a warning.
        result = linprog(program.cost, matrix, sides, method="highs-ipm", options=settings)
    return result.x if result.success else None


def pdlp(program: MatrixProgram, limit: float) -> np.ndarray | None:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    problem, settings = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    problem.objective_vector, problem.constraint_matrix = program.cost, sparse.csc_matrix(program.matrix)
    problem.constraint_lower_bounds, problem.constraint_upper_bounds = program.least, program.most
    problem.variable_lower_bounds = np.zeros(len(program.cost))
    problem.variable_upper_bounds = np.ones(len(program.cost))
    criteria = settings.termination_criteria
    criteria.simple_optimality_criteria.eps_optimal_relative = ACCURACY
    criteria.time_sec_limit, settings.num_threads = limit, os.cpu_count() or 1
    result = pdlp.primal_dual_hybrid_gradient(problem, settings)
    return (
        result.primal_solution
        if result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
        else None
    )


SOLVERS: dict[str, Callable[[MatrixProgram, float], np.ndarray | None]] = {"PDLP": pdlp, "HiGHS": highs}


def load_program(path: str) -> MatrixProgram:
    first_option, revenue, first_use, resource, amount, floor, cap, must_assign = np.load(path).values()
    uses = sparse.csc_array((amount, resource, first_use), (len(floor), len(revenue)))
    owners = sparse.csr_array((np.ones(len(revenue)), np.arange(len(revenue)), first_option))
    least = np.append(
        np.where(floor > 0, floor, -np.inf), np.where(must_assign & (np.diff(first_option) > 0), 1, -np.inf)
    )
    return MatrixProgram(
        -revenue, sparse.vstack([uses, owners]).tocsr(), least, np.append(cap, np.ones(owners.shape[0]))
    )


def main(solver: str, path: str, limit: str) -> None:
    program, began = load_program(path), time.perf_counter()
    fractions = SOLVERS[solver](program, float(limit))
    print(json.dumps([time.perf_counter() - began, None if fractions is None else -program.cost @ fractions]))


if __name__ == "__main__":
    main(*sys.argv[1:])
