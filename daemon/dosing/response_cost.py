"""The risk-sensitive cost of a dose under `response`."""

from collections.abc import Callable

import numpy as np

from bolusd.daemon.dosing.response_course import LOWEST_MG_DL
from bolusd.daemon.dosing.response_model import Diet
from bolusd.daemon.dosing.response_process import DAY_S, STEP_S, Prediction
from bolusd.daemon.dosing.risk import normal_draws, risk_sensitive
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HOUR_S, MINUTE_S

HORIZON_MIN = (*range(15, 120, 15), *range(120, 541, 30))
AHEAD_S = np.array(HORIZON_MIN) * MINUTE_S
COSTED_EVERY_S = 30 * MINUTE_S
COSTED = np.flatnonzero(AHEAD_S % COSTED_EVERY_S == 0)

DRAWS = 64  # and as many mirrored
GAMMA = -0.05
AIM_MG_DL = 95.0
SCALE = 130.0
LOW_WEIGHT = 4.0
# Most of a real person's spread comes of events that this dose does not cause. Left whole, it stops all dosing.
MAX_SD_MG_DL = 30.0
NEXT_MEAL_FROM_S = 2 * HOUR_S
AFTER_NEXT_MEAL_WEIGHT = 0.2


def dose_cost(
    prediction: Prediction, fall_per_u: Array, weights: Array, seed: int
) -> Callable[[float], float]:
    """`prediction` is for no dose, and `fall_per_u` is at AHEAD_S."""
    values, vectors = np.linalg.eigh(prediction.body_covariance[np.ix_(COSTED, COSTED)])
    # The symmetric root is the same whatever signs the eigenvectors are given.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root *= MAX_SD_MG_DL / np.maximum(np.linalg.norm(root, axis=0), MAX_SD_MG_DL)
    draws = normal_draws(seed, DRAWS, len(COSTED)) @ root
    undosed_mg_dl = prediction.mean_mg_dl[COSTED] + np.concatenate([draws, -draws])
    fall_per_u, weights = fall_per_u[COSTED], weights[COSTED] * SCALE / len(COSTED)

    def cost(dose_u: float) -> float:
        misses = _log_misses(undosed_mg_dl - dose_u * fall_per_u)
        return risk_sensitive((np.where(misses < 0, LOW_WEIGHT, 1) * misses**2) @ weights, GAMMA)

    return cost


def time_weights(diet: Diet, local_s: float) -> Array:
    """At AHEAD_S. The hours after the next meal count for less, as that meal's dose will answer for them."""
    hours = ((local_s + AHEAD_S - STEP_S) % DAY_S // HOUR_S).astype(int)
    meals = np.array(diet.meals_by_hour)[hours] * COSTED_EVERY_S / HOUR_S * (AHEAD_S > NEXT_MEAL_FROM_S)
    return np.interp(np.cumsum(meals), (0, 1), (1, AFTER_NEXT_MEAL_WEIGHT))


def _log_misses(mg_dl: Array) -> Array:
    """The logarithm makes lows dear. Its tangent carries it on below, so that more insulin always costs more."""
    held = np.maximum(mg_dl, LOWEST_MG_DL)
    return np.log(held / AIM_MG_DL) + (mg_dl - held) / LOWEST_MG_DL
