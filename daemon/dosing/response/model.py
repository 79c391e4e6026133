"""What `response` has learned of one person."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bolusd.daemon.dosing.habit import SLOTS, Habit, slot_at
from bolusd.daemon.dosing.response.course import COURSE_S, COURSE_TERMS, Course
from bolusd.daemon.dosing.response.process import KNOTS, NOISES, RHYTHM_TERMS, Portion, Process
from bolusd.daemon.dosing.response.trust import Trust
from bolusd.daemon.dosing.trace import Array
from bolusd.safety.records import Meal


@dataclass(frozen=True, slots=True)
class Diet:
    """How the person eats, and what they take for it."""

    use_carbs: bool
    habit: Habit
    usual_g: tuple[float, ...]  # by slot
    meals_by_hour: tuple[float, ...]  # how many a day begin in each hour of local time

    def portion(self, meal: Meal, utc_offset_s: int) -> Portion:
        """Where counts are not used, one can still make a meal smaller: a snack is not a dinner."""
        slot = slot_at(meal.time_s, utc_offset_s)
        grams = self.usual_g[slot] if meal.carbs_g is None else meal.carbs_g
        return Portion(meal.time_s, grams if self.use_carbs else min(grams, self.usual_g[slot]), slot)

    def habitual_u(self, portion: Portion) -> float:
        return portion.grams * self.u_per_g(portion.slot)

    def u_per_g(self, slot: int) -> float:
        usual_g = self.usual_g[slot]
        return self.habit.dose_u(usual_g if self.use_carbs else None, slot) / usual_g


@dataclass(frozen=True, slots=True)
class ResponseModel:
    diet: Diet
    process: Process
    course: Course
    lean: float  # how far the forecast that is shown moves towards the course; from 0 to under 1
    trust: Trust
    trained_until_s: float

    def to_json(self) -> dict[str, Any]:
        return {
            "diet": asdict(self.diet),
            "process": {name: _rounded(values) for name, values in asdict(self.process).items()},
            "course": {name: _rounded(values) for name, values in asdict(self.course).items()},
            "lean": _rounded(self.lean),
            "trust": self.trust.to_json(),
            "trained_until_s": self.trained_until_s,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError for anything that training could not have made."""
        diet, process, course = fields["diet"], fields["process"], fields["course"]
        if not 0 <= fields["lean"] < 1:
            raise ValueError("lean is out of bounds")
        return cls(
            Diet(
                bool(diet["use_carbs"]),
                Habit.from_json(diet["habit"]),
                tuple(_numbers(diet, "usual_g", (len(SLOTS),), above=0).tolist()),
                tuple(_numbers(diet, "meals_by_hour", (24,)).tolist()),
            ),
            Process(
                _numbers(process, "carb_curves", (len(SLOTS), KNOTS), above=0),
                _numbers(process, "insulin_curve", (KNOTS,), above=0),
                _numbers(process, "rhythm", (RHYTHM_TERMS,)),
                _numbers(process, "variances", (NOISES,), above=0),
            ),
            Course(
                float(_numbers(course, "level_mg_dl", (), above=0)),
                _numbers(course, "weights", (COURSE_TERMS, len(COURSE_S))),
            ),
            float(fields["lean"]),
            Trust.from_json(fields["trust"]),
            float(_numbers(fields, "trained_until_s", ())),
        )


def _rounded(values: Array | float) -> Any:
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()


def _numbers(fields: dict[str, Any], name: str, shape: tuple[int, ...], above: float = -math.inf) -> Array:
    values = np.array(fields[name], dtype=float)
    if values.shape != shape or not np.all(np.isfinite(values) & (values > above)):
        raise ValueError(f"{name} holds impossible values")
    return values
