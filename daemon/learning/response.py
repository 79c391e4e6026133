"""Train `response` on one person's history, and validate it on days held out of the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

import numpy as np

from bolusd.daemon.dosing.habit import LUNCH_OR_DINNER, MEAL_BOLUS_S, SLOTS
from bolusd.daemon.dosing.response_model import Diet, ResponseModel
from bolusd.daemon.dosing.response_process import DAY_S, MEMORY_S, Inputs, Process, Trace, warp
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import Validation
from bolusd.daemon.learning.cleaning import TWO_HOURS_S, DosedMeal, TrainingData
from bolusd.daemon.learning.response_fit import Day, fit_days
from bolusd.daemon.learning.scoring import score
from bolusd.safety.records import HOUR_S

DAY_BEGINS_S = 4 * HOUR_S  # in local time, so that no meal's response is cut in two
NOMINAL_MEAL_G = 60.0


def fit(data: TrainingData, use_carbs: bool) -> tuple[dict[str, Any], Validation]:
    """The model's parameters, and how it forecast each day's meals when fitted to the other days."""
    diet = learn_diet(data, use_carbs)
    evidence = Evidence.of(data, diet)
    fitted = fit_days(list(evidence.days.values()), diet)
    model = ResponseModel(diet, fitted.process(), float(data.time_s[-1]))
    return model.to_json(), evidence.validate(model.process, fitted.process)


def learn_diet(data: TrainingData, use_carbs: bool) -> Diet:
    meals = data.dosed_meals
    counts_g = [[meal.carbs_g for meal in meals if meal.carbs_g and meal.slot == slot] for slot in SLOTS]
    usual_g = tuple(float(median(own_g or [NOMINAL_MEAL_G])) for own_g in counts_g)
    local_s = np.array([meal.time_s + data.history.utc_offset_s(meal.time_s) for meal in meals])
    by_hour = np.bincount((local_s % DAY_S // HOUR_S).astype(int), minlength=24) / len(set(local_s // DAY_S))
    return Diet(use_carbs, data.habit, usual_g, tuple(by_hour.round(3).tolist()))


@dataclass(frozen=True, slots=True)
class Evidence:
    """A history as the process sees it."""

    data: TrainingData
    diet: Diet
    trace: Trace
    days: dict[float, Day]  # by their start
    meals: list[tuple[DosedMeal, float]]  # those that can be checked, each with the start of its day

    @classmethod
    def of(cls, data: TrainingData, diet: Diet) -> Self:
        offset_at = data.history.utc_offset_s
        trace = Trace(data.time_s, warp(data.mg_dl))
        inputs = Inputs.of(
            [diet.portion(meal, offset_at(meal.time_s)) for meal in data.meals], data.boluses, 0
        )
        # One offset for every cut, so that the days never overlap.
        origin_s = DAY_BEGINS_S - offset_at(data.time_s[0])
        meals = [(meal, meal.start_s - (meal.start_s - origin_s) % DAY_S) for meal in data.traced_meals()]
        # A day with no such meal is more likely a day without a diary than a fast.
        meals = [(meal, round(start_s)) for meal, start_s in meals]
        days = {
            start_s: Day.of(
                trace.between(start_s, start_s + DAY_S).thinned(),
                inputs.between(start_s - MEMORY_S, start_s + DAY_S + HOUR_S, offset_at(start_s)),
            )
            for start_s in sorted({start_s for _, start_s in meals})
        }
        return cls(data, diet, trace, days, meals)

    def validate(
        self, process: Process, without_day: Callable[[int], Process], after_s: float = -math.inf
    ) -> Validation:
        """Forecast each meal later than `after_s` by a process that was not fitted to its day."""
        held_out = {start_s: without_day(index) for index, start_s in enumerate(self.days)}
        checked = [
            self._errors(held_out[day], self.days[day].inputs, meal)
            for meal, day in self.meals
            if meal.start_s > after_s
        ]
        errors, sds, last_reading_errors = np.hstack(checked)
        ten_grams_mg_dl = (
            10 * float(process.carb_curves[LUNCH_OR_DINNER].max()) if self.diet.use_carbs else None
        )
        return score(errors, sds, last_reading_errors, len(checked), -process.mg_dl_per_u, ten_grams_mg_dl)

    def _errors(self, process: Process, inputs: Inputs, meal: DosedMeal) -> Array:
        """Rows of the forecast's error, its SD and the last reading's error. Later events are hidden."""
        times_s = meal.start_s + TWO_HOURS_S[1:]
        known = inputs.between(meal.start_s - MEMORY_S, meal.time_s + MEAL_BOLUS_S, inputs.utc_offset_s)
        mean_mg_dl, sd_mg_dl = process.predict(self.trace, known, meal.start_s, times_s).in_mg_dl()
        read_mg_dl = self.data.glucose_at(times_s)
        last_mg_dl = self.data.mg_dl[np.searchsorted(self.data.time_s, meal.start_s, side="right") - 1]
        return np.array([mean_mg_dl - read_mg_dl, sd_mg_dl, last_mg_dl - read_mg_dl])
