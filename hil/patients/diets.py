"""What virtual patients eat. Every plan begins at 05:00 local time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bolusd.hil.patients.body import Person
from bolusd.hil.patients.sensor import DAY_MIN

START_HOUR = 5
DOSE_SCATTER = 0.3
MISCOUNT = 0.25
LATE_MIN = 95
CHILD_PORTION = 0.6


@dataclass(frozen=True, slots=True)
class Serving:
    minute: int  # from the start of the plan
    eaten_g: float
    announced_g: float | None  # None if the person says nothing
    dose_factor: float = 1.0  # how far the person strays from their calculator
    late_min: int = 0  # from the first bite to the announcement


def collection_days(days: int, rng: np.random.Generator) -> list[Serving]:
    """The paper's data collection: three steady meals a day, each dose off by up to 30%."""
    servings = []
    for day in range(days):
        for hour, mean_g, sd_g in ((7, 50, 3), (11, 75, 4), (18, 75, 4)):
            minute = minute_at(day, hour) + int(rng.integers(121))
            grams = round(rng.normal(mean_g, sd_g))
            servings.append(Serving(minute, grams, grams, 1 + rng.uniform(-DOSE_SCATTER, DOSE_SCATTER)))
    return servings


def set_meals(days_g: Sequence[tuple[float, float, float]]) -> list[Serving]:
    """Meals at 08:00, 12:00 and 18:00, counted exactly."""
    return [
        Serving(minute_at(day, hour), grams, grams)
        for day, meals_g in enumerate(days_g)
        for hour, grams in zip((8, 12, 18), meals_g, strict=True)
    ]


def free_living_days(days: int, person: Person, rng: np.random.Generator) -> list[Serving]:
    """Varied and late meals, a snack on some days, and every count wrong."""
    portion = CHILD_PORTION if person.cohort == "child" else 1.0
    servings = []
    for day in range(days):
        for hour, mean_g, sd_g, chance in (
            (7, 45, 12, 1),
            (11.5, 70, 18, 1),
            (15, 15, 5, 0.4),
            (18, 75, 20, 1),
        ):
            if rng.random() < chance:
                minute = minute_at(day, hour) + int(rng.integers(LATE_MIN + 1))
                grams = portion * max(rng.normal(mean_g, sd_g), mean_g / 4)
                servings.append(Serving(minute, grams, round(grams * rng.lognormal(0, MISCOUNT))))
    return servings


def minute_at(day: int, hour: float) -> int:
    return day * DAY_MIN + round((hour - START_HOUR) * 60)
