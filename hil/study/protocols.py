"""The protocols, and the meals and sensor noise that a seed gives each person in them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bolusd.hil.patients import diets, sensor
from bolusd.hil.patients.body import Person
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS
from bolusd.hil.study.ward import Chart, Doser, Subject
from bolusd.safety.records import HOUR_S

MIDNIGHT_S = 1_767_571_200.0  # any day would do


@dataclass(frozen=True, slots=True)
class Period:
    """A stretch of life, from fasting and at rest at 05:00."""

    name: str
    first_day: int
    days: int
    diet: Callable[[int, Person, np.random.Generator], list[Serving]]

    def subject(self, person: Person, seed: int, doser: Doser) -> Subject:
        # Streams go by name, so nobody's depends on who or what else is in the study.
        meals, noise = np.random.default_rng([seed, zlib.crc32(f"{self.name} {person.name}".encode())]).spawn(
            2
        )
        errors_mg_dl = np.concatenate(list(islice(sensor.daily_errors_mg_dl(noise), self.days)))
        chart = Chart(MIDNIGHT_S + self.first_day * DAY_S + diets.START_HOUR * HOUR_S, person.basal_u_per_h)
        return Subject(person, self.diet(self.days, person, meals), errors_mg_dl, chart, doser)


@dataclass(frozen=True, slots=True)
class Protocol:
    title: str
    description: str
    learning: Period  # its first week, on the calculator, is what the methods learn from
    trial: Period | None = None  # without one, the trial is the rest of the learning period
    use_carbs: bool = True  # the calculators always do, as in the paper
    basal_factor: float = 1.0

    @property
    def trial_days(self) -> int:
        return self.trial.days if self.trial else self.learning.days - WEEK_DAYS


COLLECTION = Period("collection", 0, WEEK_DAYS, lambda days, _, rng: diets.collection_days(days, rng))
TRIAL_A = Period("A", WEEK_DAYS, 2, lambda *_: diets.set_meals([(55, 65, 85), (45, 85, 65)]))
TRIAL_B = Period("B", WEEK_DAYS, 1, lambda *_: diets.set_meals([(45, 85, 65)]))

_NO_COUNTS = "The product's methods get no counts; the calculators do."
_B = "One day of set meals, after a day on this share of the right basal rate, which no arm knows."
PROTOCOLS = {
    "a": Protocol(
        "Protocol A",
        "Two days of set meals, counted exactly. In the week of learning, each dose was off by up to 30%.",
        COLLECTION,
        TRIAL_A,
    ),
    "a-no-carbs": Protocol(
        "Protocol A without meal information", _NO_COUNTS, COLLECTION, TRIAL_A, use_carbs=False
    ),
    "b-80": Protocol(
        "Protocol B at 80% basal",
        f"{_B} {_NO_COUNTS}",
        COLLECTION,
        TRIAL_B,
        use_carbs=False,
        basal_factor=0.8,
    ),
    "b-110": Protocol(
        "Protocol B at 110% basal",
        f"{_B} {_NO_COUNTS}",
        COLLECTION,
        TRIAL_B,
        use_carbs=False,
        basal_factor=1.1,
    ),
    "free": Protocol(
        "Free living",
        "A week on the calculator, then three days on trial. Meals and snacks vary, and counts are off by 25% (SD).",
        Period("free", 0, WEEK_DAYS + 3, diets.free_living_days),
    ),
}
