"""An instance in the paper's own symbols, and its programs written out in full for HiGHS."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from allocator import Pool

STRICT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Instance:
    w: np.ndarray  # [request, channel]
    a: np.ndarray  # [request, channel, resource]
    offered: np.ndarray  # [request, channel]
    L: np.ndarray  # 0 stands for no floor.
    U: np.ndarray  # inf stands for no cap.
    a_bar: np.ndarray
    w_bar: float
    T: int

    def part(self, requests):
        return replace(self, w=self.w[requests], a=self.a[requests], offered=self.offered[requests])

    def scaled(self, money, units):
        sizes = {name: getattr(self, name) * units for name in ("a", "L", "U", "a_bar")}
        return replace(self, w=self.w * money, w_bar=self.w_bar * money, **sizes)

    def pool(self, **keys):
        terms = zip(self.L.tolist(), self.U.tolist(), self.a_bar.tolist(), strict=True)
        resources = {
            f"r{k}": {"floor": floor, "cap": cap if cap < np.inf else None, "max_use": most}
            for k, (floor, cap, most) in enumerate(terms)
        }
        return Pool("dense", resources, requests=self.T, max_revenue=self.w_bar, **keys)

    def records(self):
        return [
            {
                "id": str(j),
                "options": [
                    {"channel": str(i), "revenue": w[i], "uses": {f"r{k}": x for k, x in enumerate(a[i]) if x}}
                    for i in range(len(w))
                    if offered[i]
                ],
            }
            for j, (w, a, offered) in enumerate(zip(self.w.tolist(), self.a.tolist(), self.offered, strict=True))
        ]

    def expected(self, beta):
        """Solve E(β) with each request standing for T/n. Return the optimum and x, or two Nones if it is infeasible."""
        result = self._solve(-self.w.ravel() * self.T / len(self.w), 0.0, (beta, beta))
        return (-result.fun, result.x[:-1].reshape(self.w.shape)) if result.success else (None, None)

    def margin(self):
        """Solve the paper's LP (5), allowing a negative ξ."""
        result = self._solve(np.zeros(self.w.size), -1.0, (None, None))
        return -result.fun if result.success else {2: -np.inf, 3: np.inf}[result.status]

    def factor(self, tau):
        """Return t* from the factor-revealing LP (14), whose variables are α̃, β̃, ρ̃ and z."""
        n, floored, capped = len(self.w), self.L > 0, np.isfinite(self.U)
        j, i = np.nonzero(self.offered)
        a, w = self.a[j, i] * self.T / n, self.w[j, i] * self.T / n
        rows = np.column_stack([a[:, capped], -a[:, floored], np.eye(n)[j], -w])
        total = np.concatenate([self.U[capped], -self.L[floored], np.ones(n), [0]])
        gain = np.concatenate([np.zeros(capped.sum()), tau * self.T * self.a_bar[floored], np.zeros(n + 1)])
        result = linprog(-gain, -rows, np.zeros(len(j)), [total], [1], options=STRICT)
        assert result.success
        return -result.fun

    def _solve(self, costs, lift_cost, lift_bounds):
        (n, channels), floored, capped = self.w.shape, self.L > 0, np.isfinite(self.U)
        uses = self.a.reshape(n * channels, -1).T * self.T / n
        floors = np.column_stack([-uses, self.T * self.a_bar])[floored]
        caps = np.column_stack([uses, np.zeros(len(uses))])[capped]
        once = sparse.hstack([sparse.kron(sparse.eye(n), np.ones((1, channels))), np.zeros((n, 1))])
        result = linprog(
            np.append(costs, lift_cost),
            sparse.vstack([sparse.csr_array(floors), sparse.csr_array(caps), once]),
            np.concatenate([-self.L[floored], self.U[capped], np.ones(n)]),
            bounds=[(0, None if offered else 0) for offered in self.offered.ravel()] + [lift_bounds],
            options=STRICT,
        )
        assert result.status in (0, 2, 3)
        return result
