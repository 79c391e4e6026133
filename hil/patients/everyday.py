"""Everyday life: meals that are late, miscounted or fatty, snacks, exercise, and insulin of changing strength.

The sizes are assumptions, chosen to put the mean and the spread of glucose in the range of real people's.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from bolusd.hil.patients.body import Array, Person
from bolusd.hil.patients.diets import CHILD_PORTION, MISCOUNT, START_HOUR, Serving, minute_at
from bolusd.hil.patients.luck import Luck, steady
from bolusd.hil.patients.sensor import DAY_MIN, PERIOD_MIN

MEALS = ((7, 45, 15, 0.9), (11.5, 65, 22, 1), (15, 20, 8, 0.4), (18, 75, 25, 1))  # hour, g, its SD, chance
MEAL_WITHIN_MIN = 120
COUNT_BIAS = (-0.05, 0.10)  # mean and SD over people
UNANNOUNCED, LATE, FATTY = 1 / 20, 1 / 5, 1 / 5
LATE_MIN = (10, 35)
SPEED_SD = 0.25
FATTY_SPEED, FATTY_STRENGTH, FATTY_MIN = 0.6, 0.8, (120, 420)
SNACK_G, SNACK_HOURS = (8, 25), (9, 22.5)
DAWN_WEAKER, DAWN_HOUR = (0.05, 0.25), 6
WANDER = ((0.10, 36 * 60), (0.12, 3 * 60))  # SD, and the minutes over which it is forgotten
BASAL_SHORT = (0.08, 0.06)
BASAL_FEELS = 0.2  # the power to which a change in insulin's strength reaches the basal
EXERCISE_CHANCE, EXERCISE_MIN, EXERCISE_HOURS, BURN_PER_MIN = 0.3, 45, (9, 20), (0.002, 0.006)
AFTER_EXERCISE_STRENGTH, AFTER_EXERCISE_MIN = 1.15, 8 * 60
NOISE_SHARE = 0.7
GAIN_SD, SENSOR_DAYS = 0.05, 10
WAKES_HOUR, SLEEPS_HOUR = 6.5, 23


def is_awake(minute: int) -> bool:
    return WAKES_HOUR <= (START_HOUR + minute / 60) % 24 < SLEEPS_HOUR


def everyday(days: int, person: Person, rng: np.random.Generator) -> Luck:
    """A longer life begins with the same days as a shorter one."""
    traits, eating, snacking, sport, noise, gains, whims, *drifts = rng.spawn(7 + len(WANDER))
    minutes = np.arange(0, days * DAY_MIN, PERIOD_MIN)
    portion = CHILD_PORTION if person.cohort == "child" else 1.0
    count_bias, basal_short = traits.normal(*COUNT_BIAS), traits.normal(*BASAL_SHORT)

    strength = 1 - traits.uniform(*DAWN_WEAKER) * np.cos(
        (START_HOUR + minutes / 60 - DAWN_HOUR) * math.pi / 12
    )
    for drift, (sd, memory_min) in zip(drifts, WANDER, strict=True):
        strength *= np.exp(sd * _wander(len(minutes), memory_min, drift))
    speed, burn = np.ones(len(minutes)), np.zeros(len(minutes))
    servings = []
    for day in range(days):
        for hour, mean_g, sd_g, chance in MEALS:
            if eating.random() < chance:
                grams = portion * max(eating.normal(mean_g, sd_g), mean_g / 4)
                minute = minute_at(day, hour) + int(eating.integers(MEAL_WITHIN_MIN + 1))
                servings.append(_counted(minute, grams, count_bias, eating))
                speed[minutes >= minute - PERIOD_MIN] = eating.lognormal(0, SPEED_SD)
                if eating.random() < FATTY:
                    speed[minutes >= minute - PERIOD_MIN] *= FATTY_SPEED
                    strength[_between(minutes - minute, *FATTY_MIN)] *= FATTY_STRENGTH
        for _ in range(snacking.poisson(1)):
            minute = minute_at(day, snacking.uniform(*SNACK_HOURS))
            servings.append(Serving(minute, portion * snacking.uniform(*SNACK_G), None))
        if sport.random() < EXERCISE_CHANCE:
            since_min = minutes - minute_at(day, sport.uniform(*EXERCISE_HOURS))
            burn[_between(since_min, 0, EXERCISE_MIN)] = sport.uniform(*BURN_PER_MIN)
            strength[_between(since_min, 0, AFTER_EXERCISE_MIN)] *= AFTER_EXERCISE_STRENGTH

    calm = steady(sorted(servings, key=lambda serving: serving.minute), days, noise)
    return replace(
        calm,
        sensor_error_mg_dl=NOISE_SHARE * calm.sensor_error_mg_dl,
        sensor_gain=gains.normal(1, GAIN_SD, days // SENSOR_DAYS + 1)[minutes // (SENSOR_DAYS * DAY_MIN)],
        insulin_strength=strength,
        basal_strength=strength**BASAL_FEELS,
        absorption_speed=speed,
        burn_per_min=burn,
        basal_share=1 - basal_short,
        whims=whims.random((len(minutes), 2)),
    )


def _counted(minute: int, grams: float, bias: float, rng: np.random.Generator) -> Serving:
    counted_g = max(round(grams * (1 + bias) * rng.lognormal(0, MISCOUNT)), 1)
    late_min, lot = int(rng.integers(LATE_MIN[0], LATE_MIN[1] + 1)), rng.random()
    if lot < UNANNOUNCED:
        return Serving(minute, grams, None)
    return Serving(minute, grams, counted_g, late_min=late_min if lot < UNANNOUNCED + LATE else 0)


def _wander(count: int, memory_min: float, rng: np.random.Generator) -> Array:
    """An Ornstein–Uhlenbeck path with an SD of 1."""
    kept = math.exp(-PERIOD_MIN / memory_min)
    shocks = rng.standard_normal(count)
    shocks[1:] *= math.sqrt(1 - kept**2)
    return np.asarray(lfilter([1], [1, -kept], shocks))


def _between(minutes: np.ndarray, first: float, last: float) -> np.ndarray:
    return (minutes >= first) & (minutes < last)
