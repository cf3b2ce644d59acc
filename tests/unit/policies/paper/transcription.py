"""The paper's algorithms as printed: dense arrays, products of exponentials, and HiGHS.

Each returns the channel of every request, or None. Beyond the print, as docs/algorithms.md says: no option may
break a cap, a missing cap is Tā, and a resource with no floor has no floor potential.
"""

from math import ceil, log, log2, sqrt

import numpy as np


class Run:
    """One run of an algorithm: the requests, with rejection (⊥) as their last channel, and the choices so far."""

    def __init__(self, instance):
        self.w = np.pad(instance.w, [(0, 0), (0, 1)])
        self.a = np.pad(instance.a, [(0, 0), (0, 1), (0, 0)])
        self.offered = np.pad(instance.offered, [(0, 0), (0, 1)], constant_values=True)
        self.room, self.channels = instance.U.copy(), []

    def allowed(self, j):
        return self.offered[j] & (self.a[j] <= self.room).all(axis=1)

    def take(self, j, i):
        self.room -= self.a[j, i]
        self.channels.append(None if i in (-1, self.w.shape[1] - 1) else str(i))

    def take_least(self, j, sums):
        self.take(j, i := int(np.where(self.allowed(j), sums, np.inf).argmin()))
        return self.a[j, i], self.w[j, i]


def splitmix(seed, position):
    bits = (seed + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return ((bits ^ bits >> 31) >> 11) / 2**53


def algorithm_p(instance, types, distribution, distribution_types, eps, seed):
    _, x = distribution.expected(eps / (1 - eps))
    run, seed = Run(instance), int(np.random.PCG64(seed).random_raw()) >> 11
    for j, kind in enumerate(types):
        chances = (1 - eps) * x[distribution_types == kind].mean(axis=0)
        i = int(np.searchsorted(np.cumsum(chances), splitmix(seed, j), side="right"))
        run.take(j, i if run.allowed(j)[i] else -1)
    return run.channels


def algorithm_a(instance, eps, W_tau):
    T, L, a_bar, run = instance.T, instance.L, instance.a_bar, Run(instance)
    U = np.where(np.isfinite(instance.U), instance.U, T * a_bar)
    c1, c2 = -log(1 - eps) / a_bar, -log(1 - eps) / instance.w_bar
    phi, varphi, psi = np.ones(len(L)), 1.0 * (L > 0), 1.0
    for j in range(T):
        a, w = run.a[j], run.w[j]
        X, Y = run.take_least(
            j,
            (phi * np.exp(c1 * (a - U / T))).sum(axis=1)
            + (varphi * np.exp(c1 * (L / T - a))).sum(axis=1)
            + psi * np.exp(c2 * ((1 - 2 * eps) * W_tau / T - w)),
        )
        phi = phi * np.exp(c1 * (X - U / T))
        varphi = varphi * np.exp(c1 * (L / T - X))
        psi = psi * np.exp(c2 * ((1 - 2 * eps) * W_tau / T - Y))
    return run.channels


def algorithm_a1(instance, eps, xi, *, delta=None, lagging=False):
    """Run Algorithm A1. With `lagging`, Remark 3 applies in the first tenth of each stage but the first."""
    T, L, a_bar, w_bar, K, run = instance.T, instance.L, instance.a_bar, instance.w_bar, len(instance.L), Run(instance)
    U = np.where(np.isfinite(instance.U), instance.U, T * a_bar)
    stages = ceil(log2(1 / eps))
    delta = delta or eps / (3 * stages)
    ends = [0, *(min(round(eps * T) * 2**r, T) for r in range(stages + 1))]
    W_tau1, _ = instance.part(slice(ends[1])).expected(eps + sqrt(eps) / (1 - sqrt(eps)))
    gamma1 = max(*(a_bar / U), *(a_bar / ((1 - eps) * T * a_bar - L)), w_bar / W_tau1)
    for j in range(ends[1]):
        run.take(j, -1)

    def stage(t, t_before, W_before):
        """Return the three potentials at the start of a stage, and the factors by which a request updates them."""
        eps_x_before = sqrt(4 * T * gamma1 * log((2 * K + 1) / delta) / t_before)
        Z = T * W_before / ((1 + (2 + 1 / (xi - eps)) * eps_x_before) * t_before)
        eps_x = sqrt(4 * T * gamma1 * log((2 * K + 1) / delta) / t)
        eps_y = sqrt(4 * T * log((2 * K + 1) / delta) * w_bar / (Z * t))
        c1, c2 = log(1 + eps_x) / a_bar, log(1 + eps_y) / w_bar
        rises = np.array([*[eps_x**2 / (4 * T * gamma1)] * (2 * K), eps_y**2 * Z / (4 * T * w_bar)])

        def exponents(a, w):
            caps = c1 * (a - (1 + eps_x) * U / T)
            floors = c1 * (a_bar - a - (1 + eps_x) * ((1 - eps) * T * a_bar - L) / T)
            return np.concatenate([caps, floors, c2 * ((1 - eps_y) * Z / T - w)[..., None]], axis=-1)

        return np.exp(-(t - 1) * rises) * np.concatenate([np.ones(K), L > 0, [1]]), exponents, rises

    taken = []
    for before, start, end in zip(ends, ends[1:], ends[2:], strict=False):
        t, t_before, earned = end - start, start - before, sum(Y for _, Y in taken)
        W_before = instance.part(slice(before, start)).expected(eps)[0] * t_before / T
        lag, taken = t // 10 if lagging and before else 0, []
        for j in range(start, end):
            if j in (start, start + lag):
                potentials, exponents, rises = stage(t, t_before, W_before if j == start + lag else earned)
                for X, Y in taken:
                    potentials = potentials * np.exp(exponents(X, Y) + rises)
            taken.append(run.take_least(j, (potentials * np.exp(exponents(run.a[j], run.w[j]))).sum(axis=1)))
            potentials = potentials * np.exp(exponents(*taken[-1]) + rises)
    return run.channels


def feas_estimator(sample, delta):
    T, L, a_bar = sample.T, sample.L, sample.a_bar
    gamma2 = max(*(a_bar / sample.U), *(a_bar / (T * a_bar - L)))
    return sample.margin() - 2 * sqrt(4 * gamma2 * T * log(len(L) / delta) / len(sample.w))


def algorithm_a2(instance, eps, *, lagging=False):
    delta = eps / (3 * ceil(log2(1 / eps)) + 2)
    xi_hat = feas_estimator(instance.part(slice(round(eps * instance.T))), delta)
    assert xi_hat > eps, "the instance must stay within what the paper prints"
    return algorithm_a1(instance, eps, xi_hat, delta=delta, lagging=lagging)
