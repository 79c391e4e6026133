"""A meal's dose: the one of least risk, held as near the habit as the model's record calls for."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bolusd.daemon.dosing.decide import pump_doses_u
from bolusd.daemon.dosing.method import CARBS_NEEDED, Advice, CannotAdvise, Forecast, Situation, is_under_way
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.response import between_meals
from bolusd.daemon.dosing.response.cost import AHEAD_S, HORIZON_MIN, dose_cost, time_weights
from bolusd.daemon.dosing.response.course import Start, leaned
from bolusd.daemon.dosing.response.model import ResponseModel
from bolusd.daemon.dosing.response.past import LARGEST_BOLUS_U, Past
from bolusd.daemon.dosing.response.process import Portion, Prediction, curve_at
from bolusd.daemon.dosing.response.trust import ramp
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import MODEL_FAILED, Validation
from bolusd.safety.gate import Request
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.limits import FALLING_BELOW_MG_DL, JUMP_WINDOW_S, TARGET_MG_DL, Limits
from bolusd.safety.reasons import Reason
from bolusd.safety.records import MINUTE_S, Dose

# The dose may exceed the habit by this share, but for a large meal by no more than for LARGE_TIMES_USUAL.
MOST_ABOVE_HABIT = 1.0
LARGE_TIMES_USUAL = 1.5
LEEWAY_GROWS_MG_DL = (70.0, 90.0)
LEAST_MG_DL_PER_G = 3.0  # a correction never assumes that the insulin for one gram does less than this
LONG_LOW_S = (90 * MINUTE_S, 30 * MINUTE_S)  # a meal that ends such a low gets none of its dose, or all
DEFAULT_LIMITS = Limits(LARGEST_BOLUS_U, LARGEST_BOLUS_U)
ALREADY_COVERED = Reason(
    "already_covered",
    "Earlier insulin, or where glucose is heading, leaves no room for a dose. "
    "Check that the logged doses are right, and check glucose again after eating.",
)
LONG_LOW = Reason(
    "long_low",
    "This meal began in a low that had lasted over half an hour, so it gets less insulin or none. "
    "Check glucose after eating, and ask whether the basal rate is too high.",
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
        diet = self.model.diet
        if diet.use_carbs and situation.meal.carbs_g is None:
            raise CannotAdvise(CARBS_NEEDED)
        portion, past = diet.portion(situation.meal, situation.utc_offset_s), Past.of(situation, diet)
        advice = self._advise(situation, portion, past)
        # A low that lasts shows more insulin than the model knows of, and it may outlast this food too.
        low_s = past.low_before_s(portion.time_s) if past.was_low_at(portion.time_s) else 0
        if (share := ramp(low_s, *LONG_LOW_S)) == 1:
            return advice
        request = replace(
            advice.request, wanted_u=share * min(advice.request.wanted_u, diet.habitual_u(portion))
        )
        return replace(advice, request=request, notes=(*advice.notes, LONG_LOW))

    def _advise(self, situation: Situation, portion: Portion, past: Past) -> Advice:
        diet, process = self.model.diet, self.model.process
        habitual_u = diet.habitual_u(portion)
        by_habit = Request(
            habitual_u, habitual_u, self._mg_dl_per_u(portion), usual_large_g=max(diet.usual_g)
        )
        notes: tuple[Reason, ...] = (MODEL_FAILED,) if self.validation.failed else ()
        if not len(past.trace.times_s):
            return Advice(by_habit, None, notes)

        prediction = past.to_dose_by(process, portion)
        fall_per_u = curve_at(process.insulin_curve, AHEAD_S)
        forecast_at = self._forecaster(prediction, fall_per_u, Start.of(past.trace, past.local_s))
        if self.validation.failed:
            return Advice(by_habit, forecast_at, notes)

        ceiling_u, spoken_for_u = self._ceiling_u(situation, portion, past)
        steps_u = pump_doses_u(situation.snapshot.steps, LARGEST_BOLUS_U)
        cost = self._cost(portion, past, prediction, fall_per_u, situation.seed)
        # One step more than the ceiling, so that it is the gate that holds the dose there, and says so.
        best_u = minimise(cost, steps_u[: bisect_right(steps_u, max(ceiling_u, 0)) + 1])
        if self.model.trust.curves < 1:
            fallback_u = self._fallback_u(situation, portion, past)
            best_u = fallback_u + self.model.trust.curves * (best_u - fallback_u)
        request = replace(
            by_habit,
            wanted_u=best_u,
            correction_mg_dl_per_u=None,
            ceiling_u=ceiling_u,
            spoken_for_u=spoken_for_u,
        )
        is_covered = best_u < steps_u[1] <= habitual_u
        notes = (ALREADY_COVERED,) if is_covered else ()
        if best_u > ceiling_u:
            notes += self.model.trust.notes(portion.time_s + past.utc_offset_s)
        return Advice(request, forecast_at, notes)

    def _cost(
        self, portion: Portion, past: Past, prediction: Prediction, fall_per_u: Array, seed: int
    ) -> Callable[[float], float]:
        diet, process = self.model.diet, self.model.process
        rise_mg_dl = portion.grams * curve_at(
            process.carb_curves[portion.slot], past.now_s + AHEAD_S - portion.time_s
        )
        if past.was_low_at(portion.time_s):
            # The food has hidden that low. If nothing logged explains it, the basal may be too strong.
            prediction = prediction.if_low_lasts()
        return dose_cost(prediction, rise_mg_dl, fall_per_u, time_weights(diet, past.local_s), seed)

    def _ceiling_u(self, situation: Situation, portion: Portion, past: Past) -> tuple[float, float]:
        """The most that the habit and the present glucose justify, whatever the curves say; and how much
        of the insulin on board the gate should not take off that, as the earlier meals still need it.
        """
        diet, trust, trace = self.model.diet, self.model.trust, past.trace
        mg_dl = float(trace.mg_dl[-1])
        familiar = portion._replace(grams=min(portion.grams, LARGE_TIMES_USUAL * max(diet.usual_g)))
        leeway_u = MOST_ABOVE_HABIT * diet.habitual_u(familiar) * ramp(mg_dl, *LEEWAY_GROWS_MG_DL)
        # A meal under way has caused the rise itself, so that rise earns no correction.
        excess_mg_dl = 0 if is_under_way(situation) else max(mg_dl - TARGET_MG_DL, 0)
        habitual = [Dose(meal.time_s, diet.habitual_u(meal)) for meal in past.meals]
        meals_iob_u = min(
            insulin_on_board_u(habitual, past.now_s, DEFAULT_LIMITS), situation.snapshot.iob_u(DEFAULT_LIMITS)
        )
        correction_u = max(excess_mg_dl / self._mg_dl_per_u(portion) - meals_iob_u, 0)
        # Near a low, the earlier meals are plainly not using up their insulin.
        spoken_for_u = meals_iob_u * ramp(mg_dl, FALLING_BELOW_MG_DL, TARGET_MG_DL)
        # With no reading shortly before the newest, the gate cannot see a jump.
        is_borne_out = len(trace.times_s) > 1 and trace.times_s[-1] - trace.times_s[-2] <= JUMP_WINDOW_S
        share = trust.leeway_at(portion.time_s + past.utc_offset_s) if is_borne_out else 0
        extra_u = share * (leeway_u + correction_u) - (1 - trust.curves) * self._below_target_u(portion, past)
        return diet.habitual_u(portion) + extra_u, trust.curves * spoken_for_u

    def _fallback_u(self, situation: Situation, portion: Portion, past: Past) -> float:
        """What the gate makes of a failed model's request."""
        had = situation.so_far.had
        spent_u = sum(dose.units for dose in had) - insulin_on_board_u(had, past.now_s, DEFAULT_LIMITS)
        less_u = situation.snapshot.iob_u(DEFAULT_LIMITS) + spent_u + self._below_target_u(portion, past)
        return max(self.model.diet.habitual_u(portion) - less_u, 0)

    def _below_target_u(self, portion: Portion, past: Past) -> float:
        return max(TARGET_MG_DL - float(past.trace.mg_dl[-1]), 0) / self._mg_dl_per_u(portion)

    def _mg_dl_per_u(self, portion: Portion) -> float:
        """The correction factor. People dose into a rise, which makes the learned one too small."""
        return max(self.model.process.mg_dl_per_u, LEAST_MG_DL_PER_G / self.model.diet.u_per_g(portion.slot))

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
