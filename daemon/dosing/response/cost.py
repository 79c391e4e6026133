"""The risk-sensitive cost of a dose under `response`."""

from collections.abc import Callable

import numpy as np

from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import DAY_S, STEP_S, Prediction
from bolusd.daemon.dosing.risk import normal_draws, risk_sensitive
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HOUR_S, MINUTE_S

HORIZON_MIN = (*range(15, 120, 15), *range(120, 721, 30))
AHEAD_S = np.array(HORIZON_MIN) * MINUTE_S
COSTED_EVERY_S = 30 * MINUTE_S
COSTED = np.flatnonzero(AHEAD_S % COSTED_EVERY_S == 0)

DRAWS = 64  # and as many mirrored
GAMMA = -0.35
AIM_MG_DL = 90.0
LOW_WEIGHT = 14.0
# Most of a real person's spread comes of events that this dose does not cause. Left whole, it stops all dosing.
MAX_BACKGROUND_SD_MG_DL = 18.0
MAX_MISCOUNT = 0.12
NEXT_MEAL_FROM_S = 2 * HOUR_S
AFTER_NEXT_MEAL_WEIGHT = 0.05
LEAST_WEIGHT_OF_A_LOW = 0.15  # the next meal may be late, or may not come


def dose_cost(
    prediction: Prediction, rise_mg_dl: Array, fall_per_u: Array, weights: Array, seed: int
) -> Callable[[float], float]:
    """`prediction` is for no dose, and `rise_mg_dl` is this meal's part in it. All are at AHEAD_S."""
    values, vectors = np.linalg.eigh(prediction.body_covariance[np.ix_(COSTED, COSTED)])
    # The symmetric root is the same whatever signs the eigenvectors are given.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    max_sd_mg_dl = np.hypot(MAX_BACKGROUND_SD_MG_DL, MAX_MISCOUNT * rise_mg_dl[COSTED])
    root *= max_sd_mg_dl / np.maximum(np.linalg.norm(root, axis=0), max_sd_mg_dl)
    draws = normal_draws(seed, DRAWS, len(COSTED)) @ root
    # Glucose is in multiples of the aim from here on.
    undosed = (prediction.mean_mg_dl[COSTED] + np.concatenate([draws, -draws])) / AIM_MG_DL
    fall, high_weights = fall_per_u[COSTED] / AIM_MG_DL, weights[COSTED]
    low_weights = LOW_WEIGHT * np.maximum(high_weights, LEAST_WEIGHT_OF_A_LOW)

    def cost(dose_u: float) -> float:
        glucose = undosed - dose_u * fall
        lows, highs = np.minimum(glucose - 1, 0) ** 2, np.log(np.maximum(glucose, 1)) ** 2
        return risk_sensitive(lows @ low_weights + highs @ high_weights, GAMMA)

    return cost


def time_weights(diet: Diet, local_s: float) -> Array:
    """At AHEAD_S. The hours after the next meal count for less, as that meal's dose will answer for them."""
    hours = ((local_s + AHEAD_S - STEP_S) % DAY_S // HOUR_S).astype(int)
    meals = np.array(diet.meals_by_hour)[hours] * COSTED_EVERY_S / HOUR_S * (AHEAD_S > NEXT_MEAL_FROM_S)
    weights: Array = np.interp(np.cumsum(meals), (0, 1), (1, AFTER_NEXT_MEAL_WEIGHT))
    return weights
