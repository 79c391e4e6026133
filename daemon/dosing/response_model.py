"""What `response` has learned of one person."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bolusd.daemon.dosing.habit import SLOTS, Habit, slot_at
from bolusd.daemon.dosing.response_process import KNOTS, NOISES, RHYTHM_TERMS, Portion, Process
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

    def u_per_g(self, slot: int) -> float:
        usual_g = self.usual_g[slot]
        return self.habit.dose_u(usual_g if self.use_carbs else None, slot) / usual_g


@dataclass(frozen=True, slots=True)
class ResponseModel:
    diet: Diet
    process: Process
    trained_until_s: float

    def to_json(self) -> dict[str, Any]:
        process = {name: values.tolist() for name, values in asdict(self.process).items()}
        return {"diet": asdict(self.diet), "process": process, "trained_until_s": self.trained_until_s}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError for anything that training could not have made."""
        diet, process = fields["diet"], fields["process"]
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
                _numbers(process, "variances", (len(NOISES),), above=0),
            ),
            float(_numbers(fields, "trained_until_s", ())),
        )


def _numbers(fields: dict[str, Any], name: str, shape: tuple[int, ...], above: float = -math.inf) -> Array:
    values = np.array(fields[name], dtype=float)
    if values.shape != shape or not np.all(np.isfinite(values) & (values > above)):
        raise ValueError(f"{name} holds impossible values")
    return values
