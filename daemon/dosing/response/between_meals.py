"""The live forecast and the follow-up dose. Both run with every reading, so they must stay cheap."""

from bisect import bisect_left
from functools import cache
from statistics import fmean

import numpy as np

from bolusd.daemon.dosing.method import Advice, Forecast, Situation
from bolusd.daemon.dosing.response.cost import AHEAD_S, HORIZON_MIN, dose_cost, time_weights
from bolusd.daemon.dosing.response.model import ResponseModel
from bolusd.daemon.dosing.response.past import Past
from bolusd.daemon.dosing.response.process import curve_at
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import Validation
from bolusd.safety.gate import Request

# As shares of the usual meal's dose: the least worth asking for, and the doses whose cost is compared.
LEAST_SHARE = 0.1
TRIED_SHARES = tuple(step / 40 for step in range(33))
# A later follow-up can add what this one leaves out, but none can take insulin back.
ASKED_SHARE = 0.9
# Each bolus costs a person's attention, so the more there were in the last day, the more need the next one takes.
BUSY_DAY_BOLUSES = 9


def outlook(model: ResponseModel, validation: Validation, situation: Situation) -> Forecast | None:
    """The mean is not held to a sensor's range, as its depth says how much food a low would need."""
    past = Past.of(situation, model.diet)
    if not len(past.trace.times_s):
        return None
    prediction = past.likeliest(model.process)
    return _forecast(prediction.mean_mg_dl, validation.widening * prediction.sd_mg_dl)


def follow_up(model: ResponseModel, validation: Validation, situation: Situation) -> Advice | None:
    past = Past.of(situation, model.diet)
    if validation.failed or not len(past.trace.times_s):
        return None
    prediction = past.to_dose_by(model.process)
    fall_per_u = curve_at(model.process.insulin_curve, AHEAD_S)
    weights = time_weights(model.diet, past.local_s)
    cost = cache(dose_cost(prediction, np.zeros(len(AHEAD_S)), fall_per_u, weights, situation.seed))
    usual_u = fmean(model.diet.habit.slot_u)

    def is_enough(step: int) -> bool:
        return cost(usual_u * TRIED_SHARES[step + 1]) >= cost(usual_u * TRIED_SHARES[step])

    # The cost has one valley, and it mostly lies under the least dose.
    least = bisect_left(TRIED_SHARES, LEAST_SHARE / ASKED_SHARE)
    if is_enough(least - 1):
        return None
    best = bisect_left(range(len(TRIED_SHARES) - 1), True, least, key=is_enough)
    sd_mg_dl = validation.widening * prediction.sd_mg_dl
    return Advice(
        Request(ASKED_SHARE * model.trust.curves * usual_u * TRIED_SHARES[best], 0.0, None),
        lambda dose_u: _forecast(prediction.mean_mg_dl - dose_u * fall_per_u, sd_mg_dl),
        least_u=LEAST_SHARE * usual_u * (len(past.boluses) / BUSY_DAY_BOLUSES) ** 2,
    )


def _forecast(mean_mg_dl: Array, sd_mg_dl: Array) -> Forecast:
    if not np.isfinite(mean_mg_dl + sd_mg_dl).all():
        raise FloatingPointError("the forecast is not finite")
    return Forecast(HORIZON_MIN, tuple(mean_mg_dl.tolist()), tuple(sd_mg_dl.tolist()))
