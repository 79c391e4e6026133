"""Bolus calculators as virtual patients use them: with their own ratios, at full strength, and behind no gate."""

from collections.abc import Sequence
from itertools import takewhile

from bolusd.hil.patients.body import Person
from bolusd.safety.insulin import fraction_left
from bolusd.safety.limits import TARGET_MG_DL
from bolusd.safety.records import MINUTE_S, Dose

INSULIN_PEAK_MIN = 75
INSULIN_DURATION_MIN = 240
PUMP_TARGET_MG_DL = 120


def pump_iob_u(boluses: Sequence[Dose], now_s: float) -> float:
    """Insulin on board as a pump counts it, over 4 hours, from boluses in time order."""
    acting = takewhile(lambda dose: now_s - dose.time_s < INSULIN_DURATION_MIN * MINUTE_S, reversed(boluses))
    return sum(
        dose.units * fraction_left((now_s - dose.time_s) / MINUTE_S, INSULIN_PEAK_MIN, INSULIN_DURATION_MIN)
        for dose in acting
    )


def calculated_u(person: Person, carbs_g: float, mg_dl: float, iob_u: float) -> float:
    """The paper's calculator: carbs / CR + (glucose − 140) / CF − IOB."""
    correction_u = (mg_dl - TARGET_MG_DL) / person.correction_mg_dl_per_u
    return max(carbs_g / person.carb_ratio_g_per_u + correction_u - iob_u, 0.0)


def pump_calculated_u(person: Person, carbs_g: float, mg_dl: float, iob_u: float) -> float:
    """A pump's calculator aims at 120 mg/dL, and takes earlier insulin off the correction alone."""
    correction_u = (mg_dl - PUMP_TARGET_MG_DL) / person.correction_mg_dl_per_u
    if correction_u > 0:
        correction_u = max(correction_u - iob_u, 0.0)
    return max(carbs_g / person.carb_ratio_g_per_u + correction_u, 0.0)
