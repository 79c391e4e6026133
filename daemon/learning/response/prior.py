"""What is believed of anybody's curves and noises before their readings are seen.

The weights are the logarithms of the curves' knots, so that no fit can make insulin raise glucose, and then
the rhythm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bolusd.daemon.dosing.habit import SLOTS
from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import KNOTS, LAGS_MIN, RHYTHM_TERMS, Process
from bolusd.daemon.dosing.trace import Array

CURVES = len(SLOTS) + 1
CURVE_WEIGHTS = CURVES * KNOTS
WEIGHTS = CURVE_WEIGHTS + RHYTHM_TERMS

CARB_SHAPE = np.array([0.04, 0.2, 0.43, 0.63, 0.88, 1.0, 1.0, 0.95, 0.83, 0.68, 0.53, 0.36, 0.25, 0.12, 0.05])
INSULIN_SHAPE = np.array(
    [0.005, 0.035, 0.11, 0.23, 0.5, 0.72, 0.87, 0.95, 1.0, 0.92, 0.8, 0.62, 0.47, 0.27, 0.13]
)
MG_DL_PER_G = 2.0
LEVEL_MG_DL = 140.0
LEVEL_SD_MG_DL = 12.0  # narrow, as on a steady diet the curves' tails can pass for any level
RHYTHM_SD_MG_DL = 4.0

# The typical SD of each of NOISES, and how many observations that belief is worth.
NOISE_SDS = np.array([2.0, 6.0, 8.0, 10.0, 10.0, 0.15, 0.5, 0.08, 0.08])
NOISE_OBSERVATIONS = 2.0


@dataclass(frozen=True, slots=True)
class Spread:
    """The SDs of the ways in which the logarithm of a curve may depart from its shape."""

    gain: float
    speed: float
    tail: float  # at 10 hours
    wiggle: float = 0.0
    wiggle_length: float = 1.0  # in ln(1 + hours)


# The habit fixes the ratio of the curves better than their size, and both fade as the same body recovers.
SHARED = Spread(gain=0.35, speed=0.15, tail=0.5)
CARBS = Spread(gain=0.25, speed=0.25, tail=0.4, wiggle=0.2, wiggle_length=0.3)
ONE_SLOT = Spread(gain=0.1, speed=0.08, tail=0.1, wiggle=0.08, wiggle_length=0.3)
INSULIN = Spread(gain=0.2, speed=0.15, tail=0.2, wiggle=0.1, wiggle_length=0.6)
UNCOUNTED_SLOT_SD = 0.15


def prior_weights(diet: Diet) -> tuple[Array, Array]:
    """Their mean and precision."""
    u_per_g = np.array([diet.u_per_g(slot) for slot in SLOTS])
    mg_dl_per_u = MG_DL_PER_G / np.median(u_per_g)
    log_shapes = np.log([*[CARB_SHAPE] * len(SLOTS), INSULIN_SHAPE])
    mean = np.zeros(WEIGHTS)
    mean[:CURVE_WEIGHTS] = (log_shapes + np.log(mg_dl_per_u * np.append(u_per_g, 1))[:, None]).ravel()
    mean[CURVE_WEIGHTS] = LEVEL_MG_DL

    curve = np.repeat(np.arange(CURVES), KNOTS)
    covariance = _departures(SHARED, log_shapes, curve >= 0)
    covariance += _departures(CARBS, log_shapes, curve < len(SLOTS))
    covariance += _departures(INSULIN, log_shapes, curve == len(SLOTS))
    for slot in SLOTS:
        covariance += _departures(ONE_SLOT, log_shapes, curve == slot)
        if not diet.use_carbs:
            covariance += _departures(Spread(UNCOUNTED_SLOT_SD, 0, 0), log_shapes, curve == slot)
    precision = np.diag(np.full(WEIGHTS, RHYTHM_SD_MG_DL**-2))
    precision[CURVE_WEIGHTS, CURVE_WEIGHTS] = LEVEL_SD_MG_DL**-2
    precision[:CURVE_WEIGHTS, :CURVE_WEIGHTS] = np.linalg.inv(covariance + 1e-4 * np.eye(CURVE_WEIGHTS))
    return mean, precision


def process_of(weights: Array, variances: Array) -> Process:
    curves = np.exp(weights[:CURVE_WEIGHTS]).reshape(CURVES, KNOTS)
    return Process(curves[:-1], curves[-1], weights[CURVE_WEIGHTS:], variances)


def _departures(spread: Spread, log_shapes: Array, among: NDArray[np.bool_]) -> Array:
    hours = np.tile(LAGS_MIN[1:-1] / 60, CURVES)
    slower = np.gradient(log_shapes, np.log(hours[:KNOTS]), axis=1).ravel()
    ages = np.log1p(hours) / spread.wiggle_length
    covariance = spread.gain**2 + spread.speed**2 * np.outer(slower, slower)
    covariance += (spread.tail / 10) ** 2 * np.outer(hours, hours)
    covariance += spread.wiggle**2 * np.exp(-0.5 * (ages[:, None] - ages) ** 2)
    return np.where(np.outer(among, among), covariance, 0.0)
