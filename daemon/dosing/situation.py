"""What a history knew at one moment."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from operator import attrgetter
from typing import TypeVar

from bolusd.daemon.dosing.habit import MEAL_BOLUS_S
from bolusd.daemon.dosing.method import MealSoFar, Situation, UnsureFood
from bolusd.daemon.history.records import History
from bolusd.safety.gate import Snapshot
from bolusd.safety.insulin import basal_above
from bolusd.safety.limits import BOUNDS, LIKE_MEAL_S, OLDEST_MEAL_S, Limits
from bolusd.safety.records import HOUR_S, MINUTE_S, BasalRate, Dose, Meal, Reading

READINGS_S = 8 * HOUR_S
EVENTS_S = 24 * HOUR_S
USUAL_BASAL_S = 28 * 24 * HOUR_S
WITH_A_MEAL_S = 15 * MINUTE_S
MAX_MEAL_G = BOUNDS["max_carbs_g"][1]

Event = TypeVar("Event", Reading, Dose, Meal, BasalRate)
_time_s = attrgetter("time_s")


def situation_at(
    history: History,
    now_s: float,
    carbs_g: float | None,
    limits: Limits,
    meal_time_s: float | None = None,
    basal_schedule: Sequence[BasalRate] | None = None,
    seed: int = 0,
) -> Situation:
    """The situation of a meal that is not in the history. Nothing later than `now_s` is read."""
    start_s = now_s - EVENTS_S
    # A huge bolus may have been given. A negative one, or an impossible meal, would enlarge the dose.
    boluses = tuple(bolus for bolus in between(history.boluses, start_s, now_s) if not bolus.units <= 0)
    meals = between(history.meals, start_s, now_s)
    basal = in_force(history.basal, start_s, now_s)
    schedule = median_basal(history.basal, now_s) if basal_schedule is None else basal_schedule
    snapshot = Snapshot(
        now_s,
        _recent_readings(history.readings, now_s),
        boluses,
        basal_above(basal, schedule, now_s - limits.insulin_duration_h * HOUR_S, now_s) if basal else (),
        _dosed_meals(meals, between(boluses, now_s - LIKE_MEAL_S, now_s)),
    )
    meal = Meal(now_s if meal_time_s is None else meal_time_s, carbs_g)
    earlier = tuple(filter(is_plausible, meals))
    others_s = [other.time_s for other in meals]
    had = tuple(bolus for bolus in boluses if is_for_meal(bolus, meal.time_s, others_s))
    undosed = tuple(
        UnsureFood(food)
        for food in earlier
        if not between(boluses, food.time_s - MEAL_BOLUS_S, food.time_s + MEAL_BOLUS_S)
    )
    offset_s = history.utc_offset_s(now_s)
    return Situation(snapshot, meal, earlier, basal, offset_s, seed, MealSoFar(had), undosed)


def is_for_meal(bolus: Dose, began_s: float, others_s: Sequence[float]) -> bool:
    """Whether a bolus that names no meal counts as this one's: it does, unless it came with another."""
    nearest_s = min((abs(bolus.time_s - other_s) for other_s in others_s), default=math.inf)
    is_with_another = nearest_s <= WITH_A_MEAL_S and nearest_s < abs(bolus.time_s - began_s)
    return -WITH_A_MEAL_S <= bolus.time_s - began_s <= OLDEST_MEAL_S and not is_with_another


def between(events: Sequence[Event], start_s: float, end_s: float) -> tuple[Event, ...]:
    """Those of a series in time order from `start_s` to `end_s`, both included."""
    return tuple(events[bisect_left(events, start_s, key=_time_s) : bisect_right(events, end_s, key=_time_s)])


def is_plausible(meal: Meal) -> bool:
    return meal.carbs_g is None or 0 < meal.carbs_g <= MAX_MEAL_G


def in_force(events: Sequence[Event], start_s: float, end_s: float) -> tuple[Event, ...]:
    """As `between`, with the last one before the start."""
    first = max(bisect_right(events, start_s, key=_time_s) - 1, 0)
    return tuple(events[first : bisect_right(events, end_s, key=_time_s)])


def _recent_readings(readings: Sequence[Reading], now_s: float) -> tuple[Reading, ...]:
    # After a long gap the last reading still tells the gate how long it has been.
    return between(readings, now_s - READINGS_S, now_s) or in_force(readings, now_s, now_s)


def median_basal(rates: Sequence[BasalRate], now_s: float) -> tuple[BasalRate, ...]:
    """The median rate of recent weeks, as a schedule. By time, as a loop writes many brief rates."""
    start_s = now_s - USUAL_BASAL_S
    rates = in_force(rates, start_s, now_s)
    if not rates:
        return ()
    ends_s = (*map(_time_s, rates[1:]), now_s)
    spans = sorted(
        (r.u_per_h, end_s - max(r.time_s, start_s)) for r, end_s in zip(rates, ends_s, strict=True)
    )
    so_far_s = list(accumulate(span_s for _, span_s in spans))
    return (BasalRate(start_s, spans[bisect_left(so_far_s, so_far_s[-1] / 2)][0]),)


def _dosed_meals(meals: Sequence[Meal], recent_boluses: Sequence[Dose]) -> tuple[Meal, ...]:
    return tuple(
        Meal(bolus.time_s, meal.carbs_g)
        for bolus in recent_boluses
        for meal in between(meals, bolus.time_s - MEAL_BOLUS_S, bolus.time_s + MEAL_BOLUS_S)
    )
