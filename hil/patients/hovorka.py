"""Hovorka's model (2004), with 30 adults drawn from the published spread of its parameters.

It shares no equation with the UVA/Padova model, so it shows whether a method is fitted to one simulator. The symbols
are the model's own. Glucose is in mmol/kg, and insulin in mU, or in plasma mU/L.
"""

import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq

from bolusd.hil.patients.body import Array, Conditions, Person, Physiology, Rates
from bolusd.hil.patients.titration import with_ratios
from bolusd.safety.records import MU_PER_U

MG_DL_PER_MMOL_L = 18.016
MMOL_PER_G = 1000 / 180.16
UPTAKE_FALLS_BELOW_MMOL_L = 4.5
RENAL_THRESHOLD_MMOL_L = 9.0
RENAL_CLEARANCE_PER_MIN = 0.003
SENSOR_LAG_MIN = 10.7

# Mean and SD. The draws are log-normal, which keeps them positive.
SPREAD = {
    "EGP0": (0.0161, 0.0039),
    "F01": (0.0097, 0.0022),
    "k12": (0.0649, 0.0282),
    "ka1": (0.0055, 0.0056),
    "ka2": (0.0683, 0.0507),
    "ka3": (0.0304, 0.0235),
    "SIT": (51.2e-4, 32.09e-4),
    "SID": (8.2e-4, 7.84e-4),
    "SIE": (520e-4, 306.2e-4),
    "ka": (0.018, 0.0045),
    "ke": (0.14, 0.035),
    "VI": (0.12, 0.012),
    "VG": (0.15, 0.035),
    "tmaxG": (41.3, 10.5),
}
RANGES = {"AG": (0.7, 1.2), "BW": (65, 95)}

PEOPLE = 30
CANDIDATES = 80
FASTING_MG_DL = 130.0
BASAL_RANGE_U_PER_H = (0.3, 2.5)
CARB_RATIO_RANGE_G_PER_U = (4.0, 30.0)


def _rates(p: SimpleNamespace) -> Rates:
    return {
        "D1": {"food_g": p.AG * MMOL_PER_G / p.BW, "D1": -1 / p.tmaxG, "haste1": -1},
        "D2": {"D1": 1 / p.tmaxG, "D2": -1 / p.tmaxG, "haste1": 1, "haste2": -1},
        "Q1": {
            "D2": 1 / p.tmaxG,
            "haste2": 1,
            "EGP": 1,
            "F01c": -1,
            "lost": -1,
            "transport": -1,
            "Q2": p.k12,
        },
        "Q2": {"transport": 1, "Q2": -p.k12, "disposal": -1},
        "C": {"Q1": 1 / p.VG / SENSOR_LAG_MIN, "C": -1 / SENSOR_LAG_MIN},
        "S1": {"insulin_u": MU_PER_U, "S1": -p.ka},
        "S2": {"S1": p.ka, "S2": -p.ka},
        "I": {"S2": p.ka / (p.VI * p.BW), "I": -p.ke},
        "x1": {"I": p.ka1 * p.SIT, "x1": -p.ka1},
        "x2": {"I": p.ka2 * p.SID, "x2": -p.ka2},
        "x3": {"I": p.ka3 * p.SIE, "x3": -p.ka3},
    }


def _balance(p: SimpleNamespace, insulin: float) -> dict[str, float]:
    """The states at the fasting level under a steady plasma insulin."""
    x1, x2, x3 = p.SIT * insulin, p.SID * insulin, p.SIE * insulin
    glucose = FASTING_MG_DL / MG_DL_PER_MMOL_L
    depot = insulin * p.ke * p.VI * p.BW / p.ka
    masses = {"Q1": glucose * p.VG, "Q2": x1 * glucose * p.VG / (p.k12 + x2), "C": glucose}
    return {**masses, "S1": depot, "S2": depot, "I": insulin, "x1": x1, "x2": x2, "x3": x3}


def _at_rest(p: SimpleNamespace) -> dict[str, float]:
    def surplus(insulin: float) -> float:
        x = _balance(p, insulin)
        return float(p.EGP0 * (1 - x["x3"]) - p.F01 - x["x2"] * x["Q2"])

    return _balance(p, brentq(surplus, 0, 1 / p.SIE) if surplus(0) > 0 else 0.0)


class _Equations:
    def __init__(self, p: SimpleNamespace, x: SimpleNamespace, conditions: Conditions) -> None:
        self._p, self._x, self._conditions = p, x, conditions

    def swallow(self, food_g: Array) -> None:
        """This gut is linear, and keeps no memory of the meal's size."""

    def update_flows(self) -> None:
        p, x, now = self._p, self._x, self._conditions
        glucose = x.Q1 / p.VG
        strength = now.insulin_strength
        resting = (
            now.basal_strength - strength
        ) * p.Ib  # what `strength` alone gets wrong of the resting level
        haste_per_min = (now.absorption_speed - 1) / p.tmaxG
        x.haste1[:] = haste_per_min * x.D1
        x.haste2[:] = haste_per_min * x.D2
        x.EGP[:] = p.EGP0 * np.maximum(1 - strength * x.x3 - resting * p.SIE, 0)
        x.F01c[:] = p.F01 * np.minimum(glucose / UPTAKE_FALLS_BELOW_MMOL_L, 1)
        renal = RENAL_CLEARANCE_PER_MIN * p.VG * np.maximum(glucose - RENAL_THRESHOLD_MMOL_L, 0)
        x.lost[:] = renal + now.burn_per_min * x.Q1
        x.transport[:] = np.maximum(strength * x.x1 + resting * p.SIT, 0) * x.Q1
        x.disposal[:] = np.maximum(strength * x.x2 + resting * p.SID, 0) * x.Q2

    def glucose_mg_dl(self) -> Array:
        return np.asarray(self._x.C * MG_DL_PER_MMOL_L)


PHYSIOLOGY = Physiology(
    states=("D1", "D2", "Q1", "Q2", "C", "S1", "S2", "I", "x1", "x2", "x3"),
    flows=("haste1", "haste2", "EGP", "F01c", "lost", "transport", "disposal"),
    rates=_rates,
    at_rest=_at_rest,
    equations=_Equations,
)


@cache
def people() -> tuple[Person, ...]:
    """The first draws whose settings are those of an adult with type 1 diabetes. The basal rate holds 130 mg/dL."""
    rng = np.random.default_rng(2004)
    drawn = [_draw(rng) for _ in range(CANDIDATES)]
    drawn = [one for one in drawn if BASAL_RANGE_U_PER_H[0] <= one.basal_u_per_h <= BASAL_RANGE_U_PER_H[1]]
    lowest, highest = CARB_RATIO_RANGE_G_PER_U
    chosen = [one for one in with_ratios(drawn) if lowest <= one.carb_ratio_g_per_u <= highest]
    return tuple(replace(one, name=f"adult#h{number:02}") for number, one in enumerate(chosen[:PEOPLE], 1))


def _draw(rng: np.random.Generator) -> Person:
    p = SimpleNamespace(**{name: rng.uniform(*bounds) for name, bounds in RANGES.items()})
    for name, (mean, sd) in SPREAD.items():
        variance = math.log1p((sd / mean) ** 2)
        setattr(p, name, rng.lognormal(math.log(mean) - variance / 2, math.sqrt(variance)))
    rest = _at_rest(p)
    p.Ib = rest["I"]
    return Person("", math.nan, math.nan, rest["S1"] * p.ka * 60 / MU_PER_U, PHYSIOLOGY, p)
