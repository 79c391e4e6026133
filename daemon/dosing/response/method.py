"""The default method: the dose of least risk under one Gaussian process over the whole CGM trace."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bolusd.daemon.dosing.decide import pump_doses_u
from bolusd.daemon.dosing.habit import MEAL_BOLUS_S
from bolusd.daemon.dosing.method import CARBS_NEEDED, Advice, CannotAdvise, Forecast, Situation, is_under_way
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.response import between_meals
from bolusd.daemon.dosing.response.cost import AHEAD_S, HORIZON_MIN, dose_cost, time_weights
from bolusd.daemon.dosing.response.course import Start, leaned
from bolusd.daemon.dosing.response.model import ResponseModel
from bolusd.daemon.dosing.response.process import LOOK_BACK_S, Inputs, Portion, Prediction, Trace, curve_at
from bolusd.daemon.dosing.situation import is_plausible
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import MODEL_FAILED, Validation
from bolusd.safety.gate import Request, Snapshot
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.limits import (
    BOUNDS,
    FALLING_BELOW_MG_DL,
    FUTURE_READING_S,
    JUMP_WINDOW_S,
    TARGET_MG_DL,
    Limits,
)
from bolusd.safety.reasons import Reason
from bolusd.safety.records import Dose

# The dose may exceed the habit by this share, but for a large meal by no more than for LARGE_TIMES_USUAL.
MOST_ABOVE_HABIT = 1.0
LARGE_TIMES_USUAL = 1.5
LEEWAY_GROWS_MG_DL = (70.0, 90.0)
LEAST_MG_DL_PER_G = 3.0  # a correction never assumes that the insulin for one gram does less than this
DOUBTFUL_TIMES_USUAL = 2.5
RESCUE_UNDER_SHARE = 0.5  # of its habitual dose
LARGEST_BOLUS_U = BOUNDS["max_bolus_u"][1]
DEFAULT_LIMITS = Limits(LARGEST_BOLUS_U, LARGEST_BOLUS_U)
ALREADY_COVERED = Reason(
    "already_covered",
    "Earlier insulin, or where glucose is heading, leaves no room for a dose. "
    "Check that the logged doses are right, and check glucose again after eating.",
)


def load(parameters: dict[str, Any], validation: Validation) -> "Response":
    return Response(ResponseModel.from_json(parameters), validation)


@dataclass(frozen=True, slots=True)
class Response:
    model: ResponseModel
    validation: Validation

    def outlook(self, situation: Situation) -> Forecast | None:
        """What follows if nothing more is done; None without readings. `situation.meal` is ignored."""
        return between_meals.outlook(self.model, self.validation, situation)

    def follow_up(self, situation: Situation, doses_u: Sequence[float]) -> Advice | None:
        """A correction outside a meal, if one is worth asking for. `situation.meal` is ignored."""
        return between_meals.follow_up(self.model, self.validation, situation)

    def advise(self, situation: Situation, doses_u: Sequence[float]) -> Advice:
        """The dose may exceed `doses_u`, so that it is the gate that holds it to the maximum, and says so."""
        diet, process, now_s = self.model.diet, self.model.process, situation.snapshot.now_s
        if diet.use_carbs and situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        portion = diet.portion(situation.meal, situation.utc_offset_s)
        habitual_u = diet.habitual_u(portion)
        by_habit = Request(
            habitual_u, habitual_u, self._mg_dl_per_u(portion), usual_large_g=max(diet.usual_g)
        )
        notes = (MODEL_FAILED,) if self.validation.failed else ()
        trace = Trace.of(situation.snapshot.readings).between(now_s - LOOK_BACK_S, now_s + FUTURE_READING_S)
        if not len(trace.times_s):
            return Advice(by_habit, None, notes)

        inputs, doubtful = self._inputs(situation, portion)
        times_s = now_s + AHEAD_S
        prediction = process.predict(trace, inputs, times_s, doubtful)
        fall_per_u = curve_at(process.insulin_curve, AHEAD_S)
        start = Start.of(trace, now_s + situation.utc_offset_s)
        forecast_at = self._forecaster(prediction, fall_per_u, start)
        if self.validation.failed:
            return Advice(by_habit, forecast_at, notes)

        rise_mg_dl = portion.grams * curve_at(process.carb_curves[portion.slot], times_s - portion.time_s)
        weights = time_weights(diet, start.local_s)
        cost = dose_cost(prediction, rise_mg_dl, fall_per_u, weights, situation.seed)
        steps_u = pump_doses_u(situation.snapshot.steps, LARGEST_BOLUS_U)
        ceiling_u, spoken_for_u = self._ceiling_u(situation, portion, trace)
        # One step more than the ceiling, so that it is the gate that holds the dose there, and says so.
        best_u = minimise(cost, steps_u[: bisect_right(steps_u, ceiling_u) + 1])
        notes = (ALREADY_COVERED,) if best_u == 0 and habitual_u >= steps_u[1] else ()
        request = replace(
            by_habit,
            wanted_u=best_u,
            correction_mg_dl_per_u=None,
            ceiling_u=ceiling_u,
            spoken_for_u=spoken_for_u,
        )
        return Advice(request, forecast_at, notes)

    def _ceiling_u(self, situation: Situation, portion: Portion, trace: Trace) -> tuple[float, float]:
        """The most that the habit and the present glucose justify, whatever the curves say; and how much
        of the insulin on board the gate should not take off that, as the earlier meals still need it.
        """
        diet, mg_dl = self.model.diet, float(trace.mg_dl[-1])
        familiar = portion._replace(grams=min(portion.grams, LARGE_TIMES_USUAL * max(diet.usual_g)))
        leeway_u = MOST_ABOVE_HABIT * diet.habitual_u(familiar) * _share(mg_dl, *LEEWAY_GROWS_MG_DL)
        # A meal under way has caused the rise itself, so that rise earns no correction.
        excess_mg_dl = 0 if is_under_way(situation) else max(mg_dl - TARGET_MG_DL, 0)
        meals_iob_u = self._meals_iob_u(situation)
        correction_u = max(excess_mg_dl / self._mg_dl_per_u(portion) - meals_iob_u, 0)
        # Near a low, the earlier meals are plainly not using up their insulin.
        spoken_for_u = meals_iob_u * _share(mg_dl, FALLING_BELOW_MG_DL, TARGET_MG_DL)
        # With no reading shortly before the newest, the gate cannot see a jump.
        is_borne_out = len(trace.times_s) > 1 and trace.times_s[-1] - trace.times_s[-2] <= JUMP_WINDOW_S
        trust = self.model.trust if is_borne_out else 0
        return diet.habitual_u(portion) + trust * (leeway_u + correction_u), spoken_for_u

    def _mg_dl_per_u(self, portion: Portion) -> float:
        """The correction factor. People dose into a rise, which makes the learned one too small."""
        return max(self.model.process.mg_dl_per_u, LEAST_MG_DL_PER_G / self.model.diet.u_per_g(portion.slot))

    def _meals_iob_u(self, situation: Situation) -> float:
        """As much of the insulin on board as the habitual doses for the earlier meals would have left."""
        snapshot, meals = situation.snapshot, self._earlier_meals(situation)[0]
        habitual = [Dose(meal.time_s, self.model.diet.habitual_u(meal)) for meal in meals]
        iob_u = snapshot.iob_u(DEFAULT_LIMITS)
        return min(insulin_on_board_u(habitual, snapshot.now_s, DEFAULT_LIMITS), iob_u)

    def _earlier_meals(self, situation: Situation) -> tuple[list[Portion], list[Portion]]:
        """Those that are believed, and those that are doubtful."""
        diet, offset_s = self.model.diet, situation.utc_offset_s
        most_g = DOUBTFUL_TIMES_USUAL * max(diet.usual_g)
        meals = [diet.portion(meal, offset_s) for meal in situation.earlier_meals if is_plausible(meal)]
        doubtful = [
            meal for meal in meals if meal.grams > most_g or self._is_rescue(meal, situation.snapshot)
        ]
        return [meal for meal in meals if meal not in doubtful], doubtful

    def _is_rescue(self, meal: Portion, snapshot: Snapshot) -> bool:
        """Food taken near a low, with little or no insulin, was meant to raise glucose and must earn none."""
        readings = (r.mg_dl for r in snapshot.readings if abs(r.time_s - meal.time_s) <= MEAL_BOLUS_S)
        given_u = sum(b.units for b in snapshot.boluses if abs(b.time_s - meal.time_s) <= MEAL_BOLUS_S)
        is_undosed = given_u < RESCUE_UNDER_SHARE * self.model.diet.habitual_u(meal)
        return is_undosed and any(mg_dl < FALLING_BELOW_MG_DL for mg_dl in readings)

    def _inputs(self, situation: Situation, portion: Portion) -> tuple[Inputs, Inputs]:
        """Those that are believed, and those that may be slips of the pen or were never learned from."""
        snapshot, offset_s = situation.snapshot, situation.utc_offset_s
        most_u = min(DOUBTFUL_TIMES_USUAL * max(self.model.diet.habit.slot_u), LARGEST_BOLUS_U)
        meals, large_meals = self._earlier_meals(situation)
        boluses = [bolus for bolus in snapshot.boluses if 0 < bolus.units <= most_u]
        large_boluses = [bolus for bolus in snapshot.boluses if bolus.units > most_u]
        return (
            Inputs.of([portion, *meals], boluses, offset_s),
            Inputs.of(large_meals, [*large_boluses, *snapshot.extra_basal], offset_s),
        )

    def _forecaster(
        self, prediction: Prediction, fall_per_u: Array, start: Start
    ) -> Callable[[float], Forecast]:
        course_mg_dl = self.model.course.after(start)
        sd_mg_dl = tuple((self.validation.widening * prediction.sd_mg_dl).tolist())

        def forecast_at(dose_u: float) -> Forecast:
            mean_mg_dl = leaned(
                prediction.mean_mg_dl - dose_u * fall_per_u, AHEAD_S, course_mg_dl, self.model.lean
            )
            return Forecast(HORIZON_MIN, tuple(mean_mg_dl.tolist()), sd_mg_dl)

        return forecast_at


def _share(value: float, none_at: float, all_at: float) -> float:
    return min(max((value - none_at) / (all_at - none_at), 0), 1)
