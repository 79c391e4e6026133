"""The default method: the dose of least risk under one Gaussian process over the whole CGM trace."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bolusd.daemon.dosing.decide import pump_doses_u
from bolusd.daemon.dosing.method import CARBS_NEEDED, Advice, CannotAdvise, Forecast, Situation, is_under_way
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.response_cost import AHEAD_S, HORIZON_MIN, dose_cost, time_weights
from bolusd.daemon.dosing.response_course import leaned
from bolusd.daemon.dosing.response_model import ResponseModel
from bolusd.daemon.dosing.response_process import LOOK_BACK_S, Inputs, Portion, Prediction, Trace, curve_at
from bolusd.daemon.dosing.situation import is_plausible
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import MODEL_FAILED, Validation
from bolusd.safety.gate import Request
from bolusd.safety.limits import BOUNDS, FUTURE_READING_S, TARGET_MG_DL

MOST_OF_HABIT = 2.0
FULL_TRUST_GAIN = 0.4  # a model that takes this share off the last reading's error may use the whole bound
LEAST_MG_DL_PER_G = 2.0  # a correction never assumes that the insulin for one gram does less than this
DOUBTFUL_TIMES_USUAL = 2.5
LARGEST_BOLUS_U = BOUNDS["max_bolus_u"][1]


def load(parameters: dict[str, Any], validation: Validation) -> "Response":
    return Response(ResponseModel.from_json(parameters), validation)


@dataclass(frozen=True, slots=True)
class Response:
    model: ResponseModel
    validation: Validation

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        """The dose may exceed `doses_u`, so that it is the gate that holds it to the maximum, and says so."""
        diet, process, now_s = self.model.diet, self.model.process, situation.snapshot.now_s
        if diet.use_carbs and situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        portion = diet.portion(situation.meal, situation.utc_offset_s)
        habitual_u = diet.habitual_u(portion)
        by_habit = Request(habitual_u, habitual_u, process.mg_dl_per_u)
        notes = (MODEL_FAILED,) if self.validation.failed else ()
        trace = Trace.of(situation.snapshot.readings).between(now_s - LOOK_BACK_S, now_s + FUTURE_READING_S)
        if not len(trace.times_s):
            return Advice(by_habit, None, notes)

        inputs, doubtful = self._inputs(situation, portion)
        prediction = process.predict(trace, inputs, now_s + AHEAD_S, doubtful)
        fall_per_u = curve_at(process.insulin_curve, AHEAD_S)
        mg_dl = float(trace.mg_dl[-1])
        forecast_at = self._forecaster(prediction, fall_per_u, now_s + situation.utc_offset_s, mg_dl)
        if self.validation.failed:
            return Advice(by_habit, forecast_at, notes)

        weights = time_weights(diet, now_s + situation.utc_offset_s)
        cost = dose_cost(prediction, fall_per_u, weights, situation.seed)
        best_u = minimise(cost, self._candidates_u(situation, portion, mg_dl))
        trust = min((1 - self.validation.skill) / FULL_TRUST_GAIN, 1)
        wanted_u = min(best_u, habitual_u + trust * (best_u - habitual_u))
        return Advice(Request(wanted_u, habitual_u, None), forecast_at)

    def _inputs(self, situation: Situation, portion: Portion) -> tuple[Inputs, Inputs]:
        """Those that are believed, and those that may be slips of the pen or were never learned from."""
        diet, snapshot, offset_s = self.model.diet, situation.snapshot, situation.utc_offset_s
        most_g = DOUBTFUL_TIMES_USUAL * max(diet.usual_g)
        most_u = min(DOUBTFUL_TIMES_USUAL * max(diet.habit.slot_u), LARGEST_BOLUS_U)
        meals = [diet.portion(meal, offset_s) for meal in situation.earlier_meals if is_plausible(meal)]
        believed = Inputs.of(
            [portion, *(meal for meal in meals if meal.grams <= most_g)],
            [bolus for bolus in snapshot.boluses if 0 < bolus.units <= most_u],
            offset_s,
        )
        doubtful = Inputs.of(
            [meal for meal in meals if meal.grams > most_g],
            [*(bolus for bolus in snapshot.boluses if bolus.units > most_u), *snapshot.extra_basal],
            offset_s,
        )
        return believed, doubtful

    def _candidates_u(self, situation: Situation, portion: Portion, mg_dl: float) -> Sequence[float]:
        """The pump's steps, as far as the habit and the present glucose justify."""
        diet = self.model.diet
        # A meal under way has caused the rise itself, so that rise earns no correction.
        excess_mg_dl = 0 if is_under_way(situation) else max(mg_dl - TARGET_MG_DL, 0)
        mg_dl_per_u = max(self.model.process.mg_dl_per_u, LEAST_MG_DL_PER_G / diet.u_per_g(portion.slot))
        bound_u = MOST_OF_HABIT * diet.habitual_u(portion) + excess_mg_dl / mg_dl_per_u
        steps_u = pump_doses_u(situation.snapshot.steps, LARGEST_BOLUS_U)
        return steps_u[: max(bisect_right(steps_u, bound_u), 1)]

    def _forecaster(
        self, prediction: Prediction, fall_per_u: Array, local_s: float, mg_dl: float
    ) -> Callable[[float], Forecast]:
        course_mg_dl = self.model.course.after(local_s, mg_dl)
        sd_mg_dl = tuple((self.validation.widening * prediction.sd_mg_dl).tolist())

        def forecast_at(dose_u: float) -> Forecast:
            mean_mg_dl = leaned(
                prediction.mean_mg_dl - dose_u * fall_per_u, AHEAD_S, course_mg_dl, self.model.lean
            )
            return Forecast(HORIZON_MIN, tuple(mean_mg_dl.tolist()), sd_mg_dl)

        return forecast_at
