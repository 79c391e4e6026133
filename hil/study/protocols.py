"""The protocols, and the luck that a seed gives each person in them."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bolusd.hil.patients import diets
from bolusd.hil.patients.body import Array, Person
from bolusd.hil.patients.calculator import calculated_u, pump_calculated_u
from bolusd.hil.patients.diets import Serving, minute_at
from bolusd.hil.patients.everyday import everyday
from bolusd.hil.patients.luck import Luck, steady
from bolusd.hil.patients.patient import DAY_S, WEEK_DAYS
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN
from bolusd.hil.study import arms
from bolusd.hil.study.chart import Chart
from bolusd.hil.study.life import Subject
from bolusd.hil.study.rivals import ByCalculator, Formula
from bolusd.safety.records import HOUR_S, BasalRate

MIDNIGHT_S = 1_767_571_200.0  # any day would do

Fortune = Callable[[int, Person, np.random.Generator], Luck]  # for so many days
Diet = Callable[[int, Person, np.random.Generator], Sequence[Serving]]


@dataclass(frozen=True, slots=True)
class Period:
    """A stretch of life on a calculator, from fasting and at rest at 05:00."""

    name: str
    first_day: int
    days: int
    fortune: Fortune
    formula: Formula = calculated_u

    def subject(self, person: Person, seed: int, strength: float = 1.0) -> Subject:
        # Streams go by name, so nobody's depends on who or what else is in the study.
        rng = np.random.default_rng([seed, zlib.crc32(f"{self.name} {person.name}".encode())])
        luck = self.fortune(self.days, person, rng)
        start_s = MIDNIGHT_S + self.first_day * DAY_S + diets.START_HOUR * HOUR_S
        chart = Chart(start_s, [BasalRate(start_s, person.basal_u_per_h * luck.basal_share)])
        return Subject(person, luck, ByCalculator(chart, person, self.formula, strength))


@dataclass(frozen=True, slots=True)
class Protocol:
    title: str
    description: str
    learning: Period  # its first week is what the methods learn from
    trial_days: int
    trial: Period | None = None  # without one, the learning period goes on
    arms: tuple[str, ...] = arms.PAPER_ARMS  # unless others are asked for; the first is the control
    use_carbs: bool = True  # the calculators always do, as in the paper
    basal_factor: float = 1.0
    mishap: Callable[[Luck], Luck] | None = None
    scored_min: tuple[int, int | None] = (0, None)  # the part of the trial that the figures are of

    @property
    def scored(self) -> slice:
        first_min, last_min = self.scored_min
        return slice(first_min // PERIOD_MIN, last_min and last_min // PERIOD_MIN)


def on_diet(diet: Diet) -> Fortune:
    def fortune(days: int, person: Person, rng: np.random.Generator) -> Luck:
        meals, noise = rng.spawn(2)
        return steady(diet(days, person, meals), days, noise)

    return fortune


COLLECTION = Period(
    "collection", 0, WEEK_DAYS, on_diet(lambda days, _, rng: diets.collection_days(days, rng))
)
TRIAL_A = Period("A", WEEK_DAYS, 2, on_diet(lambda *_: diets.set_meals([(55, 65, 85), (45, 85, 65)])))
TRIAL_B = Period("B", WEEK_DAYS, 1, on_diet(lambda *_: diets.set_meals([(45, 85, 65)])))
FREE_LIVING = on_diet(diets.free_living_days)
EVERYDAY = Period("everyday", 0, 2 * WEEK_DAYS, everyday, pump_calculated_u)
SCENARIO = "scenario"


def of_scenario(servings: Sequence[Serving]) -> Protocol:
    days = max(serving.minute for serving in servings) // DAY_MIN + 1
    return Protocol(
        "Your scenario",
        "Your own meals, after the same week of learning as in Protocol A. Bodies never vary, and nobody treats a low.",
        COLLECTION,
        days,
        Period(SCENARIO, WEEK_DAYS, days, on_diet(lambda *_: servings)),
        (arms.CALCULATOR, arms.RESPONSE),
    )


def _first_night(luck: Luck, hours: Sequence[float], values: Sequence[float]) -> Array:
    """A line through these points of the trial's first night, whose hours count on past 24."""
    minutes = np.arange(len(luck.sensor_gain)) * PERIOD_MIN
    return np.asarray(np.interp(minutes, [minute_at(WEEK_DAYS, hour) for hour in hours], values))


def _sensor_off(by_mg_dl: float, luck: Luck) -> Luck:
    # It creeps in over two hours, as a sudden error is a jump that the gate would see.
    error_mg_dl = _first_night(luck, (23, 25, 30, 31), (0, by_mg_dl, by_mg_dl, 0))
    return replace(luck, sensor_error_mg_dl=luck.sensor_error_mg_dl + error_mg_dl)


def _set_fails(luck: Luck) -> Luck:
    return replace(luck, infused_share=_first_night(luck, (22.9, 23, 35, 35.1), (1, 0, 0, 1)))


def _night(title: str, what: str, mishap: Callable[[Luck], Luck] | None) -> Protocol:
    return Protocol(
        title,
        f"Everyday life, from 23:00 on the trial's first day to 11:00 on its second. {what}",
        EVERYDAY,
        2,
        arms=(arms.PUMP_CALCULATOR, arms.AUTO_NO_FOLLOW_UPS, arms.AUTO),
        mishap=mishap,
        scored_min=(minute_at(0, 23), minute_at(1, 11)),
    )


def _sensor_night(by_mg_dl: int) -> Protocol:
    error = f"{abs(by_mg_dl)} mg/dL too {'high' if by_mg_dl > 0 else 'low'}"
    what = f"The sensor drifts for two hours, and then reads {error} until 06:00."
    return _night(f"A sensor {error}", what, partial(_sensor_off, by_mg_dl))


def _protocol_b(basal_factor: float) -> Protocol:
    return Protocol(
        f"Protocol B at {basal_factor:.0%} basal",
        f"One day of set meals, after a day on this share of the right basal rate, which no arm knows. {_NO_COUNTS}",
        COLLECTION,
        1,
        TRIAL_B,
        use_carbs=False,
        basal_factor=basal_factor,
    )


_NO_COUNTS = "The product's methods get no counts; the calculators do."
USUAL_PROTOCOLS = {
    "everyday": Protocol(
        "Everyday life",
        "A week on the pump calculator, then a week on trial. Meals are miscounted, late, fatty or never announced, "
        "insulin's strength wanders, and people snack, exercise, sleep, treat their lows and correct their highs.",
        EVERYDAY,
        WEEK_DAYS,
        arms=arms.EVERYDAY_ARMS,
    ),
    "a": Protocol(
        "Protocol A",
        "Two days of set meals, counted exactly. In the week of learning, each dose was off by up to 30%. "
        "Bodies never vary, and nobody treats a low.",
        COLLECTION,
        2,
        TRIAL_A,
    ),
    "a-no-carbs": Protocol(
        "Protocol A without meal information", _NO_COUNTS, COLLECTION, 2, TRIAL_A, use_carbs=False
    ),
    "b-80": _protocol_b(0.8),
    "b-110": _protocol_b(1.1),
    "free": Protocol(
        "Free living",
        "A week on the calculator, then three days on trial. Meals vary, and counts are off by 25% (SD), but "
        "every meal is announced on time, bodies never vary, and nobody treats a low.",
        Period("free", 0, WEEK_DAYS + 3, FREE_LIVING),
        3,
    ),
}
PROTOCOLS = {
    **USUAL_PROTOCOLS,
    "night": _night("An ordinary night", "Nothing goes wrong.", None),
    "night-high-50": _sensor_night(50),
    "night-high-100": _sensor_night(100),
    "night-false-low": _sensor_night(-60),
    "night-failed-set": _night(
        "A failed infusion set", "No insulin reaches the body, and the pump does not know.", _set_fails
    ),
}
