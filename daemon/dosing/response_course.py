"""The course that glucose usually takes after this person's meals, whatever was logged.

The process forecasts what follows if nothing more is done. But people and their pumps correct a high, and a
diary is partly wrong, so the readings that follow lie between that forecast and their usual course. Only the
forecast that is shown leans on it: no dose counts on a later correction.
"""

from dataclasses import dataclass

import numpy as np

from bolusd.daemon.dosing.response_process import RHYTHM_TERMS, STEP_S, rhythm_terms
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import HOUR_S, MINUTE_S

COURSE_S = np.linspace(STEP_S, 2 * HOUR_S, 8)
COURSE_TERMS = RHYTHM_TERMS + 1
RETURN_S = 90 * MINUTE_S
START_SCALE_MG_DL = 40.0
# The process knows the trend, and so is best at first; and the course is known for two hours only.
LEAN_LAGS_S, LEAN_SHARES = np.array([0, 0.25, 1, 2, 4]) * HOUR_S, np.array([0, 0.6, 1, 1, 0])
MAX_LIFT_MG_DL = 20.0
LOW_MG_DL = 70.0
LOWEST_MG_DL = 20.0


@dataclass(frozen=True, slots=True)
class Course:
    level_mg_dl: float
    weights: Array  # by term, and by lag in COURSE_S

    def after(self, local_s: float, start_mg_dl: float) -> Array:
        """Glucose at COURSE_S after a meal at that time."""
        start = np.array([start_mg_dl])
        terms = course_terms(np.array([local_s]), start, self.level_mg_dl)
        course: Array = (return_to_level(start, self.level_mg_dl) + terms @ self.weights)[0]
        return course


def course_terms(local_s: Array, start_mg_dl: Array, level_mg_dl: float) -> Array:
    return np.column_stack([rhythm_terms(local_s), (start_mg_dl - level_mg_dl) / START_SCALE_MG_DL])


def return_to_level(start_mg_dl: Array, level_mg_dl: float) -> Array:
    return level_mg_dl + np.outer(start_mg_dl - level_mg_dl, np.exp(-COURSE_S / RETURN_S))


def leaned(mean_mg_dl: Array, ahead_s: Array, course_mg_dl: Array, lean: float) -> Array:
    """The process's mean, moved towards the course. It rises with that mean, and never hides a low."""
    shares = lean * np.interp(ahead_s, LEAN_LAGS_S, LEAN_SHARES)
    pull = shares * (np.interp(ahead_s, COURSE_S, course_mg_dl) - mean_mg_dl)
    most = np.clip(mean_mg_dl - LOW_MG_DL, 0, MAX_LIFT_MG_DL)
    shown: Array = np.maximum(mean_mg_dl + np.minimum(pull, most), LOWEST_MG_DL)
    return shown
