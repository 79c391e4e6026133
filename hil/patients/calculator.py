"""The standard bolus calculator as a virtual patient uses it: at full strength, and behind no gate."""

from collections.abc import Iterable

from bolusd.hil.patients.body import Person
from bolusd.safety.insulin import fraction_left
from bolusd.safety.limits import TARGET_MG_DL
from bolusd.safety.records import MINUTE_S, Dose, Reading

INSULIN_PEAK_MIN = 75
INSULIN_DURATION_MIN = 240


def calculated_u(
    person: Person,
    carbs_g: float,
    reading: Reading,
    boluses: Iterable[Dose],
    now_s: float,
    strength: float = 1.0,
) -> float:
    """carbs / CR + (glucose − 140) / CF − IOB, with the person's CR divided by `strength`."""
    iob_u = sum(
        dose.units * fraction_left((now_s - dose.time_s) / MINUTE_S, INSULIN_PEAK_MIN, INSULIN_DURATION_MIN)
        for dose in boluses
        if now_s - dose.time_s < INSULIN_DURATION_MIN * MINUTE_S
    )
    correction_u = (reading.mg_dl - TARGET_MG_DL) / person.correction_mg_dl_per_u
    return max(strength * carbs_g / person.carb_ratio_g_per_u + correction_u - iob_u, 0.0)
