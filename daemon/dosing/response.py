"""The default method: the dose of least risk under one Gaussian process over the whole CGM trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bolusd.daemon.dosing.method import (
    CARBS_NEEDED,
    Advice,
    CannotAdvise,
    Forecast,
    Situation,
    is_under_way,
)
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.response_cost import HORIZON_MIN, dose_cost
from bolusd.daemon.dosing.response_model import ResponseModel
from bolusd.daemon.dosing.response_process import (
    LOOK_BACK_S,
    Inputs,
    Portion,
    Prediction,
    Trace,
    curve_at,
    unwarp,
)
from bolusd.daemon.dosing.validation import MODEL_FAILED, Validation
from bolusd.safety.gate import Request
from bolusd.safety.limits import FUTURE_READING_S, TARGET_MG_DL
from bolusd.safety.records import MINUTE_S

AHEAD_S = np.array(HORIZON_MIN) * MINUTE_S
MOST_OF_HABIT = 1.6
FULL_TRUST_GAIN = 0.4  # a model that takes this share off the last reading's error may use the whole bound


def load(parameters: dict[str, Any], validation: Validation) -> "Response":
    return Response(ResponseModel.from_json(parameters), validation)


@dataclass(frozen=True, slots=True)
class Response:
    model: ResponseModel
    validation: Validation

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        diet, process, now_s = self.model.diet, self.model.process, situation.snapshot.now_s
        if diet.use_carbs and situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        notes = (MODEL_FAILED,) if self.validation.failed else ()
        trace = Trace.of(situation.snapshot.readings).between(now_s - LOOK_BACK_S, now_s + FUTURE_READING_S)
        portion = diet.portion(situation.meal, situation.utc_offset_s)
        habitual_u = portion.grams * diet.u_per_g(portion.slot)
        by_habit = Request(habitual_u, habitual_u, process.mg_dl_per_u)
        if not len(trace.times_s):
            return Advice(by_habit, None, notes)

        prediction = self._predict(situation, trace, portion)
        fall_per_u = curve_at(process.insulin_curve, AHEAD_S)

        def forecast_at(dose_u: float) -> Forecast:
            mean_mg_dl, sd_mg_dl = prediction.in_mg_dl(dose_u * fall_per_u)
            shown_sd_mg_dl = self.validation.widening * sd_mg_dl
            return Forecast(HORIZON_MIN, tuple(mean_mg_dl.tolist()), tuple(shown_sd_mg_dl.tolist()))

        if self.validation.failed:
            return Advice(by_habit, forecast_at, notes)
        # A meal under way has caused the rise itself, so that rise earns no correction.
        excess_mg_dl = (
            0 if is_under_way(situation) else max(float(unwarp(trace.warped[-1])) - TARGET_MG_DL, 0)
        )
        bound_u = MOST_OF_HABIT * habitual_u + excess_mg_dl / process.mg_dl_per_u
        cost = dose_cost(self.model, prediction, portion, situation)
        best_u = minimise(cost, [dose_u for dose_u in doses_u if dose_u <= max(bound_u, 0)])
        trust = min((1 - self.validation.skill) / FULL_TRUST_GAIN, 1)
        return Advice(
            Request(min(best_u, habitual_u + trust * (best_u - habitual_u)), habitual_u, None), forecast_at
        )

    def _predict(self, situation: Situation, trace: Trace, portion: Portion) -> Prediction:
        """With the meal, and without its dose."""
        snapshot, offset_s = situation.snapshot, situation.utc_offset_s
        portions = [*(self.model.diet.portion(meal, offset_s) for meal in situation.earlier_meals), portion]
        inputs = Inputs.of(portions, snapshot.boluses, offset_s)
        return self.model.process.predict(trace, inputs, float(trace.times_s[-1]), snapshot.now_s + AHEAD_S)
