"""A carb ratio and a correction factor for virtual patients who come without."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bolusd.hil.patients.body import Bodies, Person

TEST_MEAL_G = 60.0
TEST_NADIR_MG_DL = 100.0
TEST_MIN = 720
DAILY_CARBS_G = 200.0


def with_ratios(people: Sequence[Person]) -> list[Person]:
    """CR is that of the largest dose for 60 g after which glucose stays above 100 mg/dL.

    CF is 1700 ÷ the daily insulin at 200 g a day.
    """
    safe_u, unsafe_u = np.zeros(len(people)), np.full(len(people), 20.0)
    for _ in range(10):
        doses_u = (safe_u + unsafe_u) / 2
        bodies = Bodies(people)
        for index, dose_u in enumerate(doses_u):
            bodies.eat(index, TEST_MEAL_G)
            bodies.bolus(index, dose_u)
        dipped = np.zeros(len(people), dtype=bool)
        for _ in range(TEST_MIN // 10):
            bodies.advance(10)
            dipped |= bodies.glucose_mg_dl < TEST_NADIR_MG_DL
        safe_u, unsafe_u = np.where(dipped, safe_u, doses_u), np.where(dipped, doses_u, unsafe_u)
    return [
        replace(
            one,
            carb_ratio_g_per_u=ratio,
            correction_mg_dl_per_u=1700 / (24 * one.basal_u_per_h + DAILY_CARBS_G / ratio),
        )
        for one, ratio in zip(people, (TEST_MEAL_G / ((safe_u + unsafe_u) / 2)).tolist(), strict=True)
    ]
