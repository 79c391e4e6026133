"""The risk-sensitive cost that both Gaussian-process methods minimise."""

import math
import random
from functools import lru_cache

import numpy as np

from bolusd.daemon.dosing.trace import Array


def risk_sensitive(sample_costs: Array, gamma: float) -> float:
    """−2/γ · log E[exp(−γ/2 · cost)]. With γ < 0 the bad samples weigh more than the good.

    Use the same draws for every dose: the worst few samples rule, so fresh ones make the dose a lottery.
    """
    worst = float(sample_costs.max())
    # Taking out the worst keeps exp from overflowing; the floor spares it slow subnormal results.
    weights = np.exp(np.maximum(-gamma / 2 * (sample_costs - worst), -100.0))
    return worst - 2 / gamma * math.log(weights.sum() / len(weights))


@lru_cache(maxsize=4)
def normal_draws(seed: int, rows: int, columns: int) -> Array:
    """Standard normal draws, by Box and Muller.

    NumPy's own generators may change between releases, which would change a replayed dose.
    """
    bits = np.frombuffer(random.Random(seed).randbytes(8 * rows * columns), dtype="<u4")
    radius, angle = ((bits + 0.5) / 2**32).reshape(2, rows, columns)
    draws: Array = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
    draws.flags.writeable = False
    return draws
