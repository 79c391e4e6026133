"""How often a low followed this person's meals."""

import numpy as np

from bolusd.daemon.dosing.response.model import Diet
from bolusd.daemon.dosing.response.process import Trace
from bolusd.daemon.dosing.response.trust import PERIODS, period_at
from bolusd.daemon.learning.cleaning import DosedMeal, TrainingData
from bolusd.safety.records import HOUR_S, MINUTE_S, Meal

LOW_MG_DL = 70.0
LASTS_S = 9 * MINUTE_S  # three readings in a row, or two of a 15-minute sensor
FROM_S, UNTIL_S = HOUR_S, 5 * HOUR_S  # an earlier low is not of this dose's making
OVER_HABIT = 1.15  # a low after a larger dose than this says nothing against the habit
SOUND_MEALS = 2  # counted in every period, so that one low in a few meals does not decide


def low_shares(data: TrainingData, diet: Diet) -> tuple[float, ...]:
    """By period of the day, among the meals that had no more than about the habitual dose."""
    trace = Trace.of(data.history.readings)  # cleaning drops LOW, and the flat stretches that a low often has
    followed: list[list[bool]] = [[False] * SOUND_MEALS for _ in PERIODS]
    for meal in data.traced_meals():
        offset_s = data.history.utc_offset_s(meal.time_s)
        habitual_u = diet.habitual_u(diet.portion(Meal(meal.time_s, meal.carbs_g), offset_s))
        is_low = is_followed_by_low(meal, trace)
        if not is_low or meal.dose_u <= OVER_HABIT * habitual_u:
            followed[period_at(meal.time_s + offset_s)].append(is_low)
    return tuple(float(np.mean(meals)) for meals in followed)


def is_followed_by_low(meal: DosedMeal, trace: Trace) -> bool:
    after = trace.between(meal.start_s + FROM_S, meal.start_s + UNTIL_S)
    edges = np.flatnonzero(np.diff(after.mg_dl < LOW_MG_DL, prepend=False, append=False))
    return bool((after.times_s[edges[1::2] - 1] - after.times_s[edges[::2]] >= LASTS_S).any())
