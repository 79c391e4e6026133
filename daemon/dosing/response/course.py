"""The course that glucose usually takes after this person's meals, whatever was logged.

The process forecasts what follows if nothing more is done. But people and their pumps correct a high, and a
diary is partly wrong, so the readings that follow lie between that forecast and their usual course. Only the
forecast that is shown leans on it: no dose counts on a later correction.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bolusd.daemon.dosing.response.process import RHYTHM_TERMS, STEP_S, Trace, rhythm_terms
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HOUR_S, MINUTE_S

COURSE_S = np.linspace(STEP_S, 2 * HOUR_S, 8)
COURSE_TERMS = RHYTHM_TERMS + 2
START_SCALE_MG_DL, TREND_SCALE_MG_DL = 40.0, 12.0
MAX_TREND_MG_DL = 45.0
# Anybody's course: the start fades, the meal lifts the level, and the trend carries on for a while.
START_SHARES = np.exp(-COURSE_S / HOUR_S)
MEAL_RISE_MG_DL = 25 * (1 - np.exp(-COURSE_S / (40 * MINUTE_S)))
TREND_SHARES = COURSE_S / (45 * MINUTE_S) * np.exp(1 - COURSE_S / (45 * MINUTE_S))
# The process knows the trend, and so is best at first; and the course is known for two hours only.
LEAN_LAGS_S, LEAN_SHARES = np.array([0, 0.25, 1, 2, 4]) * HOUR_S, np.array([0, 0.8, 1, 1, 0])
LIFT_PER_MARGIN = 2.0
LOW_MG_DL = 70.0
LOWEST_MG_DL = 20.0


class Start(NamedTuple):
    """Where glucose stood at a meal."""

    local_s: float
    mg_dl: float
    trend_mg_dl: float  # over the last step

    @classmethod
    def of(cls, trace: Trace, local_s: float) -> Self:
        last_mg_dl = float(trace.mg_dl[-1])
        trend_mg_dl = last_mg_dl - np.interp(trace.times_s[-1] - STEP_S, trace.times_s, trace.mg_dl)
        return cls(local_s, last_mg_dl, float(np.clip(trend_mg_dl, -MAX_TREND_MG_DL, MAX_TREND_MG_DL)))

    def terms(self, level_mg_dl: float) -> Array:
        own = (self.mg_dl - level_mg_dl) / START_SCALE_MG_DL, self.trend_mg_dl / TREND_SCALE_MG_DL
        return np.append(rhythm_terms(np.array([self.local_s])), own)

    def common_course(self, level_mg_dl: float) -> Array:
        carried_mg_dl = (self.mg_dl - level_mg_dl) * START_SHARES + self.trend_mg_dl * TREND_SHARES
        course: Array = level_mg_dl + MEAL_RISE_MG_DL + carried_mg_dl
        return course


@dataclass(frozen=True, slots=True)
class Course:
    level_mg_dl: float
    weights: Array  # this person's departure from the common course, by term and by lag in COURSE_S

    def after(self, start: Start) -> Array:
        """Glucose at COURSE_S."""
        return start.common_course(self.level_mg_dl) + start.terms(self.level_mg_dl) @ self.weights


def leaned(mean_mg_dl: Array, ahead_s: Array, course_mg_dl: Array, lean: float) -> Array:
    """The process's mean, moved towards the course. It rises with that mean, and never hides a low."""
    shares = lean * np.interp(ahead_s, LEAN_LAGS_S, LEAN_SHARES)
    pull = shares * (np.interp(ahead_s, COURSE_S, course_mg_dl) - mean_mg_dl)
    most = LIFT_PER_MARGIN * np.maximum(mean_mg_dl - LOW_MG_DL, 0)
    shown: Array = np.maximum(mean_mg_dl + np.minimum(pull, most), LOWEST_MG_DL)
    return shown
