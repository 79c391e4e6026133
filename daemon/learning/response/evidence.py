"""Train `response` on one person's history, and validate it on days held out of the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any, Self

import numpy as np

from bolusd.daemon.dosing.habit import LUNCH_OR_DINNER, MEAL_BOLUS_S, SLOTS
from bolusd.daemon.dosing.response.cost import MAX_BACKGROUND_SD_MG_DL
from bolusd.daemon.dosing.response.course import COURSE_S, Course, Start, leaned
from bolusd.daemon.dosing.response.model import Diet, ResponseModel
from bolusd.daemon.dosing.response.process import (
    DAY_S,
    HARMONICS,
    LOOK_BACK_S,
    MEMORY_S,
    Inputs,
    Prediction,
    Trace,
)
from bolusd.daemon.dosing.response.trust import CURVES_SKILLS, Trust, ramp
from bolusd.daemon.dosing.trace import Array
from bolusd.daemon.dosing.validation import Validation
from bolusd.daemon.dosing.withheld import withheld_basal
from bolusd.daemon.learning.cleaning import DosedMeal, TrainingData
from bolusd.daemon.learning.response.curves import Day, fit_days
from bolusd.daemon.learning.response.lows import low_shares
from bolusd.daemon.learning.response.unlogged import unlogged_share
from bolusd.daemon.learning.scoring import score
from bolusd.safety.records import HOUR_S

DAY_BEGINS_S = 4 * HOUR_S  # in local time, so that no meal's response is cut in two
NOMINAL_MEAL_G = 60.0
# For each of the course's terms, how many meals the belief that it is zero is worth.
COURSE_RIDGE = np.diag([15.0, *[40.0] * 2 * HARMONICS, 30.0, 20.0])
# The worse the process forecasts alone, the more the forecast leans on the usual course.
LEAN_SKILLS, LEANS = (0.5, 0.85), (0.0, 0.75)
FULL_TRUST_GAIN = 0.4  # the share of the last reading's error that a fully trusted model takes off

HeldOut = Callable[[int], ResponseModel]  # from a day, a model that was not fitted to it


def fit(data: TrainingData, use_carbs: bool) -> tuple[dict[str, Any], Validation]:
    """The model's parameters, and how it forecast each day's meals when fitted to the other days."""
    evidence = Evidence.of(data, learn_diet(data, use_carbs))
    model, held_out = evidence.fit()
    forecasts = evidence.forecast(held_out, evidence.meals)
    model = forecasts.judged(model)
    return model.to_json(), forecasts.validate(model)


def leeway_for(skill: float, drift_sd_mg_dl: float) -> float:
    """It falls with poor forecasts, and with risk that the cost leaves out."""
    return max(min((1 - skill) / FULL_TRUST_GAIN, MAX_BACKGROUND_SD_MG_DL / drift_sd_mg_dl, 1.0), 0.0)


def learn_diet(data: TrainingData, use_carbs: bool) -> Diet:
    meals = data.dosed_meals
    counts_g = [[meal.carbs_g for meal in meals if meal.carbs_g and meal.slot == slot] for slot in SLOTS]
    usual_g = tuple(float(median(own_g or [NOMINAL_MEAL_G])) for own_g in counts_g)
    local_s = np.array([meal.time_s + data.history.utc_offset_s(meal.time_s) for meal in meals])
    by_hour = np.bincount((local_s % DAY_S // HOUR_S).astype(int), minlength=24) / len(set(local_s // DAY_S))
    return Diet(use_carbs, data.habit, usual_g, tuple(by_hour.round(3).tolist()))


@dataclass(frozen=True, slots=True)
class Checked:
    """A meal whose forecast can be checked."""

    meal: DosedMeal
    day: int
    start: Start
    read_mg_dl: Array  # at COURSE_S; NaN in a gap


@dataclass(frozen=True, slots=True)
class Forecasts:
    meals: Sequence[Checked]
    predictions: Sequence[Prediction]
    courses_mg_dl: Sequence[Array]

    def judged(self, model: ResponseModel) -> ResponseModel:
        """With the lean and the trust that these forecasts earn it."""
        skill_alone = self.validate(replace(model, lean=0.0)).skill
        model = replace(model, lean=float(np.interp(skill_alone, LEAN_SKILLS, LEANS)))
        skill = self.validate(model).skill
        leeway = leeway_for(skill, model.process.drift_sd_mg_dl)
        return replace(model, trust=replace(model.trust, curves=ramp(skill, *CURVES_SKILLS), leeway=leeway))

    def validate(self, model: ResponseModel) -> Validation:
        """With the lean and the effects of `model`."""
        pairs = zip(self.predictions, self.courses_mg_dl, strict=True)
        means = np.hstack([leaned(one.mean_mg_dl, COURSE_S, course, model.lean) for one, course in pairs])
        carb_curve = model.process.carb_curves[LUNCH_OR_DINNER]
        return score(
            means - np.hstack([meal.read_mg_dl for meal in self.meals]),
            np.hstack([prediction.sd_mg_dl for prediction in self.predictions]),
            np.hstack([meal.start.mg_dl - meal.read_mg_dl for meal in self.meals]),
            len(self.meals),
            -model.process.mg_dl_per_u,
            10 * float(carb_curve.max()) if model.diet.use_carbs else None,
        )


@dataclass(frozen=True, slots=True)
class Evidence:
    """A history as the process sees it."""

    diet: Diet
    trace: Trace
    days: list[Day]
    meals: list[Checked]
    low_shares: tuple[float, ...]

    @classmethod
    def of(cls, data: TrainingData, diet: Diet) -> Self:
        offset_at = data.history.utc_offset_s
        trace = Trace(data.time_s, data.mg_dl)
        doses = [*data.boluses, *withheld_basal(data.history.basal, float(data.time_s[-1]))]
        inputs = Inputs.of([diet.portion(meal, offset_at(meal.time_s)) for meal in data.meals], doses, 0)
        traced = data.traced_meals()
        starts_s = np.array([meal.start_s for meal in traced])
        # One offset for every cut, so that the days never overlap.
        origin_s = DAY_BEGINS_S - offset_at(starts_s[0])
        # A day with no such meal is more likely a day without a diary than a fast, so it is left out.
        dates, day_of_meal = np.unique((starts_s - origin_s) // DAY_S, return_inverse=True)
        days = [
            Day.of(
                trace.between(day_s, day_s + DAY_S).thinned(),
                inputs.between(day_s - MEMORY_S, day_s + DAY_S + HOUR_S, offset_at(day_s)),
            )
            for day_s in dates * DAY_S + origin_s
        ]
        starts = [Start.of(trace.between(s - LOOK_BACK_S, s), s + offset_at(s)) for s in starts_s.tolist()]
        read_mg_dl = data.glucose_at(starts_s[:, None] + COURSE_S)
        meals = list(map(Checked, traced, day_of_meal.tolist(), starts, read_mg_dl))
        return cls(diet, trace, days, meals, low_shares(data, diet))

    def fit(self) -> tuple[ResponseModel, HeldOut]:
        """The model of all the days, as yet with no lean or earned trust, and those of all days but one."""
        fitted, course_without = fit_days(self.days, self.diet), self._fit_course()
        trust = Trust(unlogged=unlogged_share(fitted.curves.unlogged, len(self.meals)), lows=self.low_shares)
        model = ResponseModel(
            self.diet, fitted.process(), course_without(None), 0.0, trust, float(self.trace.times_s[-1])
        )
        return model, lambda day: replace(model, process=fitted.process(day), course=course_without(day))

    def forecast(self, held_out: HeldOut, meals: Sequence[Checked]) -> Forecasts:
        """From what was known at each meal's start, and the dose that it was given."""
        models = {day: held_out(day) for day in {checked.day for checked in meals}}
        predictions, courses = [], []
        for checked in meals:
            model, inputs, start_s = models[checked.day], self.days[checked.day].inputs, checked.meal.start_s
            known = inputs.between(
                start_s - MEMORY_S, checked.meal.time_s + MEAL_BOLUS_S, inputs.utc_offset_s
            )
            past = self.trace.between(start_s - LOOK_BACK_S, start_s)
            predictions.append(model.process.predict(past, known, start_s + COURSE_S))
            courses.append(model.course.after(checked.start))
        return Forecasts(meals, predictions, courses)

    def _fit_course(self) -> Callable[[int | None], Course]:
        """Ridge regression at each lag, without the given day."""
        level_mg_dl = float(self.trace.mg_dl.mean())
        days = np.array([meal.day for meal in self.meals])
        terms = np.array([meal.start.terms(level_mg_dl) for meal in self.meals])
        excess_mg_dl = np.nan_to_num([m.read_mg_dl - m.start.common_course(level_mg_dl) for m in self.meals])

        def without(day: int | None) -> Course:
            kept = terms.T * (days != day)
            return Course(level_mg_dl, np.linalg.solve(kept @ terms + COURSE_RIDGE, kept @ excess_mg_dl))

        return without
