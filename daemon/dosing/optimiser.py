"""Bounded Bayesian optimisation over pump steps, by expected improvement (the paper's Algorithm 1)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bolusd.daemon.dosing.trace import Array

FIRST_DOSES = 8
FURTHER_DOSES = 25
LENGTH = 0.12  # of the surrogate's kernel, as a share of the range of doses
JITTER = 1e-6  # keeps neighbouring doses, whose kernel rows are nearly equal, from making the factor singular

# E[max(z + N(0, 1), 0)] = z Φ(z) + φ(z), as a table, since NumPy has no erf.
_Z = np.linspace(-6, 6, 241)
_GAIN = np.array(
    [z * math.erfc(-z / 2**0.5) / 2 + math.exp(-z * z / 2) / (2 * math.pi) ** 0.5 for z in _Z.tolist()]
)


def minimise(cost: Callable[[float], float], doses_u: Sequence[float]) -> float:
    """The best of at most 33 doses tried among `doses_u`, which ascend; the lower on a tie."""
    surrogate = _Surrogate(np.asarray(doses_u, dtype=float))
    first = np.linspace(0, len(doses_u) - 1, FIRST_DOSES).round().astype(int).tolist()
    waiting = sorted(set(first), reverse=True)
    costs: dict[int, float] = {}
    for _ in range(min(FIRST_DOSES + FURTHER_DOSES, len(doses_u))):
        index = waiting.pop() if waiting else surrogate.most_promising()
        costs[index] = float(cost(doses_u[index]))
        if not math.isfinite(costs[index]):
            raise FloatingPointError(f"the cost of {doses_u[index]} U is not finite")
        surrogate.observe(index, costs[index])
    return doses_u[min(costs, key=lambda index: (costs[index], index))]


class _Surrogate:
    """A zero-mean Gaussian process on the standardised costs, at every dose at once.

    Each observation adds one row to the Cholesky factor L, so nothing is ever factored again.
    """

    def __init__(self, doses_u: Array) -> None:
        size = FIRST_DOSES + FURTHER_DOSES
        self._x = doses_u / (LENGTH * (doses_u[-1] - doses_u[0]) or 1.0)
        self._cross = np.zeros((size, len(doses_u)))  # L⁻¹ K*
        self._solved = np.zeros((size, 2))  # L⁻¹ [costs, 1], from which any standardisation follows
        self._variance = np.ones(len(doses_u))
        self._tried = np.zeros(len(doses_u))
        self._costs: list[float] = []

    def observe(self, index: int, cost: float) -> None:
        n = len(self._costs)
        row = self._cross[:n, index]
        pivot = math.sqrt(max(self._variance[index], 0.0) + JITTER)
        kernel = np.exp(-0.5 * (self._x - self._x[index]) ** 2)
        self._cross[n] = (kernel - row @ self._cross[:n]) / pivot
        self._solved[n] = ((cost, 1.0) - row @ self._solved[:n]) / pivot
        self._variance -= self._cross[n] ** 2
        self._tried[index] = np.inf
        self._costs.append(cost)

    def most_promising(self) -> int:
        """The untried dose of the greatest expected improvement."""
        n = len(self._costs)
        centre = sum(self._costs) / n
        spread = math.dist(self._costs, [centre] * n) / math.sqrt(n) or 1.0
        mean = self._solved[:n] @ (1 / spread, -centre / spread) @ self._cross[:n]
        sd = np.sqrt(np.maximum(self._variance, 0.0) + JITTER)
        z = ((min(self._costs) - centre) / spread - mean) / sd
        improvement = sd * np.maximum(np.interp(z, _Z, _GAIN, left=0.0), z)
        # Where nothing promises any improvement, the lowest mean wins.
        return int((improvement - 1e-12 * mean - self._tried).argmax())
