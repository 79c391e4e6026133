"""The paper's advisory mode: learn from a history's first days, then advise on each later meal."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from statistics import median

import numpy as np

from bolusd.daemon.dosing.decide import Decision, decide
from bolusd.daemon.dosing.method import Method, Situation, newest_reading
from bolusd.daemon.dosing.model import Model
from bolusd.daemon.dosing.situation import EVENTS_S, READINGS_S, between, is_plausible, situation_at
from bolusd.daemon.dosing.trace import Array, interpolate
from bolusd.daemon.dosing.validation import BAND_SD
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import MIN_MEALS, DosedMeal, TooLittleData, TrainingData, clean, during
from bolusd.daemon.learning.scoring import rms
from bolusd.daemon.learning.train import learn
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason
from bolusd.safety.records import HOUR_S, MINUTE_S, Meal

DAY_S = 24 * HOUR_S
USUAL_DAYS = range(7, 29)
SUGGESTED_DAYS = (*(halves / 2 for halves in range(2, 14)), *range(7, 366))
SCORED_MIN = 120
SLOW_SENSOR_S = 16 * MINUTE_S  # a reading every 15 min, stamped to the minute
CURVE_MEALS = 15
EARLIER_READING = "earlier_reading"


@dataclass(frozen=True, slots=True)
class AdvisedMeal:
    meal: DosedMeal
    worked_out_s: float  # the meal's start, or the time of a slow sensor's last reading
    glucose_mg_dl: float | None  # the newest reading, if it was current
    decision: Decision  # its forecast is for the dose that was given
    checks: Array  # a row for each later reading: minutes, forecast error, SD, the last reading's error
    insulin_raises: bool  # whether more insulin anywhere raised the forecast


@dataclass(frozen=True, slots=True)
class Summary:
    """The fields are the keys of `advise --json`. A figure is None where no meal had the readings for it."""

    meals: int
    refused: int
    scored: int
    rmse_mg_dl: float | None
    last_reading_rmse_mg_dl: float | None
    rmse_ratio: float | None
    band_coverage: float | None
    insulin_raises_forecast: int  # in so many meals
    median_dose_ratio: float | None  # advised ÷ given, over the meals with a current reading; a refusal is 0


@dataclass(frozen=True, slots=True)
class Curves:
    """How far the forecast moves, in mg/dL, at a typical meal."""

    minutes: Array
    by_unit: Array
    by_ten_grams: Array | None  # None for a model without carbohydrate counts


@dataclass(frozen=True, slots=True)
class Advisory:
    period_s: tuple[float, float]  # of learning
    data: TrainingData  # of that period
    whole: TrainingData
    model: Model
    meals: list[AdvisedMeal]


def advise_after_learning(
    history: History, method: str, use_carbs: bool, limits: Limits, days: float | None = None, **options: str
) -> Advisory:
    whole = clean(history, use_carbs=use_carbs)
    period_s = _learning_period(whole, days)
    later = [meal for meal in whole.dosed_meals if meal.start_s > period_s[1]]
    data = clean(during(history, *period_s), use_carbs=use_carbs)
    model = learn(data, method, use_carbs, **options)
    return Advisory(
        period_s, data, whole, model, [_advise_on(meal, history, model, limits) for meal in later]
    )


def _learning_period(whole: TrainingData, days: float | None) -> tuple[float, float]:
    """The first `days` that hold enough meals. With none given: a week, or longer where meals are sparse."""
    starts_s = [meal.start_s for meal in whole.traced_meals()]

    def period_of(length_days: float) -> tuple[float, float] | None:
        return _first_period(starts_s, whole.history.readings[0].time_s, length_days * DAY_S)

    def leaves_a_meal(period_s: tuple[float, float] | None) -> bool:
        return period_s is not None and period_s[1] < whole.dosed_meals[-1].start_s

    period_s = next(filter(None, map(period_of, [days] if days else USUAL_DAYS)), None)
    if period_s and leaves_a_meal(period_s):
        return period_s
    fitting = next((length for length in SUGGESTED_DAYS if leaves_a_meal(period_of(length))), None)
    lack = (
        f"no meal with a bolus follows the {(period_s[1] - period_s[0]) / DAY_S:g} days of learning, "
        "so there is nothing to advise on"
        if period_s
        else f"learning needs {MIN_MEALS} meals with a bolus and CGM readings, and no stretch of "
        f"{days or USUAL_DAYS[-1]:g} × 24 hours holds that many"
    )
    advice = f"Try --train-days {fitting:g}." if fitting else "Add later days."
    raise TooLittleData(f"Too little data: {lack}. {advice}")


def _first_period(
    starts_s: list[float], first_reading_s: float, length_s: float
) -> tuple[float, float] | None:
    """That holds enough of the meals which start at these times."""
    for index, first_s in enumerate(starts_s):
        start_s = first_s - READINGS_S if first_s - first_reading_s > DAY_S else first_reading_s
        if bisect_left(starts_s, start_s + length_s - SCORED_MIN * MINUTE_S) - index >= MIN_MEALS:
            return start_s, start_s + length_s
    return None


def _advise_on(meal: DosedMeal, history: History, model: Model, limits: Limits) -> AdvisedMeal:
    situation = _situation_before(meal, history, model.use_carbs, limits)
    now_s, method = situation.snapshot.now_s, model.method
    decision = decide(situation, method, limits, forecast_dose_u=meal.dose_u)
    if now_s < meal.start_s:
        decision = replace(decision, reasons=(*decision.reasons, _earlier_reading(meal.start_s - now_s)))
    newest = newest_reading(situation.snapshot)
    is_current = newest and now_s - newest.time_s <= limits.max_reading_age_min * MINUTE_S
    checks = np.empty((0, 4))
    if decision.forecast and newest and newest.is_number:
        minutes, mean, sd = map(np.array, astuple(decision.forecast))
        read = _read_mg_dl(history, meal.start_s + minutes * MINUTE_S)
        checks = np.column_stack([minutes, mean - read, sd, newest.mg_dl - read])
        checks = checks[(minutes <= SCORED_MIN) & ~np.isnan(read)]
    raises = decision.forecast is not None and _insulin_raises(method, situation, meal.dose_u)
    return AdvisedMeal(meal, now_s, newest.mg_dl if newest and is_current else None, decision, checks, raises)


def _earlier_reading(age_s: float) -> Reason:
    return Reason(
        EARLIER_READING,
        f"Worked out at the time of the last reading, {age_s / MINUTE_S:.0f} min before the meal. "
        "The running daemon would wait for a newer reading.",
    )


def learned_curves(advisory: Advisory, limits: Limits) -> Curves | None:
    """From the method's own forecasts, so that any method has them. None if no meal has a forecast."""
    model, meals = advisory.model, [advised.meal for advised in advisory.meals if advised.decision.forecast]
    by_unit, by_ten_grams, minutes = [], [], tuple[int, ...]()
    for meal in meals[:: len(meals) // CURVE_MEALS + 1]:
        situation = _situation_before(meal, advisory.whole.history, model.use_carbs, limits)
        larger = replace(situation, meal=Meal(situation.meal.time_s, (meal.carbs_g or 0) + 10))
        if forecast_at := model.method.advise(situation, (0.0,)).forecast_at:
            minutes, mean, _ = astuple(forecast_at(meal.dose_u))
            by_unit.append(np.subtract(forecast_at(meal.dose_u + 1).mean_mg_dl, mean))
            if model.use_carbs and (larger_at := model.method.advise(larger, (0.0,)).forecast_at):
                by_ten_grams.append(np.subtract(larger_at(meal.dose_u).mean_mg_dl, mean))
    if not by_unit:
        return None
    carbs = np.median(by_ten_grams, axis=0) if by_ten_grams else None
    return Curves(np.array(minutes), np.median(by_unit, axis=0), carbs)


def summarise(meals: Sequence[AdvisedMeal]) -> Summary:
    _, errors, sds, last_reading_errors = np.vstack([meal.checks for meal in meals]).T
    rmse, last_rmse = (rms(errors), rms(last_reading_errors)) if len(errors) else (None, None)
    ratios = [meal.decision.dose_u / meal.meal.dose_u for meal in meals if meal.glucose_mg_dl is not None]
    return Summary(
        meals=len(meals),
        refused=sum(meal.decision.dose_u == 0 for meal in meals),
        scored=sum(len(meal.checks) > 0 for meal in meals),
        rmse_mg_dl=rmse,
        last_reading_rmse_mg_dl=last_rmse,
        rmse_ratio=rmse / last_rmse if rmse is not None and last_rmse else None,
        band_coverage=float(np.mean(np.abs(errors) <= BAND_SD * sds)) if len(errors) else None,
        insulin_raises_forecast=sum(meal.insulin_raises for meal in meals),
        median_dose_ratio=median(ratios) if ratios else None,
    )


def _situation_before(meal: DosedMeal, history: History, use_carbs: bool, limits: Limits) -> Situation:
    """Without this meal and its bolus, and without any count that the person would not have made."""
    now_s = _moment_of_advice(meal, history, limits)
    before = (meal.start_s - EVENTS_S, math.nextafter(meal.start_s, -math.inf))
    # What came between an earlier reading and the meal still counts.
    boluses = tuple(replace(b, time_s=min(b.time_s, now_s)) for b in between(history.boluses, *before))
    eaten = filter(is_plausible, between(history.meals, *before))
    meals = tuple(Meal(min(m.time_s, now_s), m.carbs_g if use_carbs else None) for m in eaten)
    known = replace(history, boluses=boluses, meals=meals)
    return situation_at(known, now_s, meal.carbs_g if use_carbs else None, limits)


def _moment_of_advice(meal: DosedMeal, history: History, limits: Limits) -> float:
    """A 15-minute sensor's last reading is often too old for the gate, though nothing is wrong with it."""
    recent = between(history.readings, meal.start_s - SLOW_SENSOR_S, meal.start_s)
    is_too_old = recent and meal.start_s - recent[-1].time_s > limits.max_reading_age_min * MINUTE_S
    return recent[-1].time_s if is_too_old else meal.start_s


def _read_mg_dl(history: History, times_s: Array) -> Array:
    """From every numeric reading. Cleaning would drop the flat stretches, where the last reading wins."""
    numbers = [r for r in between(history.readings, times_s[0] - HOUR_S, times_s[-1] + HOUR_S) if r.is_number]
    return interpolate(np.array([r.time_s for r in numbers]), np.array([r.mg_dl for r in numbers]), times_s)


def _insulin_raises(method: Method, situation: Situation, given_u: float) -> bool:
    forecast_at = method.advise(situation, (0.0,)).forecast_at
    means = [forecast_at(given_u * share).mean_mg_dl for share in (0, 0.5, 1, 1.5, 2)] if forecast_at else []
    return bool((np.diff(means, axis=0) > 1e-6).any())
