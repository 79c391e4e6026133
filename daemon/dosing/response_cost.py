"""The risk-sensitive cost of a dose under `response`."""

from collections.abc import Callable

import numpy as np

from bolusd.daemon.dosing.method import Situation
from bolusd.daemon.dosing.response_model import ResponseModel
from bolusd.daemon.dosing.response_process import Portion, Prediction, curve_at, unwarp
from bolusd.daemon.dosing.risk import risk_sensitive
from bolusd.safety.records import MINUTE_S

HORIZON_MIN = (*range(15, 120, 15), *range(120, 541, 30))
COSTED = np.flatnonzero(np.array(HORIZON_MIN) % 30 == 0)
COSTED_S = np.array(HORIZON_MIN)[COSTED] * MINUTE_S
DRAWS = 64  # and as many mirrored
GAMMA = -0.1
AIM_MG_DL = 114.0
LOW_WEIGHT = 2.0
BACKGROUND_SD_CAP = 20.0
TOTAL_SD_CAP = 30.0


def dose_cost(
    model: ResponseModel, prediction: Prediction, portion: Portion, situation: Situation
) -> Callable[[float], float]:
    process = model.process
    covariance = (prediction.covariance - prediction.sensor_covariance)[np.ix_(COSTED, COSTED)]
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    sd = np.sqrt(np.maximum((root**2).sum(axis=1), 1e-9))
    rise = process.meal_effects(situation.snapshot.now_s + COSTED_S, np.array([portion]))[:, 0]
    own = np.minimum(process.variances[5] * rise**2, sd**2)
    capped = np.minimum(np.sqrt(np.minimum(sd**2 - own, BACKGROUND_SD_CAP**2) + own), TOTAL_SD_CAP)
    draws = np.random.default_rng(situation.seed).standard_normal((DRAWS, len(COSTED))) @ root * capped / sd
    undosed = prediction.mean[COSTED] + np.concatenate([draws, -draws])
    fall_per_u = curve_at(process.insulin_curve, COSTED_S)

    def cost(dose_u: float) -> float:
        misses = AIM_MG_DL * np.log(unwarp(undosed - dose_u * fall_per_u) / AIM_MG_DL)
        return risk_sensitive((0.01 * np.where(misses < 0, LOW_WEIGHT, 1) * misses**2).mean(axis=1), GAMMA)

    return cost
