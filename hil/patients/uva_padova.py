"""The UVA/Padova model of type 1 diabetes (Dalla Man, Rizza and Cobelli, 2007) with its 30 public patients.

The symbols are the model's own. Food is in mg, glucose in mg/kg and insulin in pmol/kg. The parameters come from
simglucose: see `uva_padova.LICENSE`.
"""

import csv
import math
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from types import SimpleNamespace

import numpy as np

from bolusd.hil.patients.body import Array, Conditions, Person, Physiology, Rates

PMOL_PER_U = 6000
MG_PER_G = 1000
PARAMETERS = (
    *("BW", "Vg", "Vi", "Gpb", "Gtb", "Ib", "kabs", "kmax", "kmin", "b", "d", "f", "kp1", "kp2", "kp3", "ki"),
    *("Fsnc", "ke1", "ke2", "k1", "k2", "Vm0", "Vmx", "Km0", "p2u", "m1", "m2", "m30", "m4", "kd", "ka1"),
    *("ka2", "ksc", "u2ss"),
)


def _rates(p: SimpleNamespace) -> Rates:
    return {
        # Stomach, solid and liquid, then gut.
        "Qsto1": {"Qsto1": -p.kmax, "food_g": MG_PER_G},
        "Qsto2": {"Qsto1": p.kmax, "emptying": -1},
        "Qgut": {"emptying": 1, "Qgut": -p.kabs},
        # Glucose in plasma, in tissue and under the skin.
        "Gp": {"Qgut": p.f * p.kabs / p.BW, "EGP": 1, "one": -p.Fsnc, "lost": -1, "Gp": -p.k1, "Gt": p.k2},
        "Gt": {"Uid": -1, "Gp": p.k1, "Gt": -p.k2},
        "Gs": {"Gp": p.ksc, "Gs": -p.ksc},
        # Insulin under the skin, in plasma and in the liver.
        "Isc1": {"insulin_u": PMOL_PER_U / p.BW, "Isc1": -p.ka1 - p.kd},
        "Isc2": {"Isc1": p.kd, "Isc2": -p.ka2},
        "Ip": {"Isc1": p.ka1, "Isc2": p.ka2, "Il": p.m1, "Ip": -p.m2 - p.m4},
        "Il": {"Ip": p.m2, "Il": -p.m1 - p.m30},
        # Its action on uptake, and in two delays on production.
        "X": {"Ip": p.p2u / p.Vi, "one": -p.p2u * p.Ib, "X": -p.p2u},
        "I1": {"Ip": p.ki / p.Vi, "I1": -p.ki},
        "Id": {"I1": p.ki, "Id": -p.ki},
    }


def _at_rest(p: SimpleNamespace) -> dict[str, float]:
    isc1 = p.u2ss / (p.ka1 + p.kd)
    ip = p.Ib * p.Vi
    glucose = {"Gp": p.Gpb, "Gt": p.Gtb, "Gs": p.Gpb}
    insulin = {"Isc1": isc1, "Isc2": isc1 * p.kd / p.ka2, "Ip": ip, "Il": ip * p.m2 / (p.m1 + p.m30)}
    return {**glucose, **insulin, "I1": p.Ib, "Id": p.Ib, "Dbar": 1.0}


class _Equations:
    def __init__(self, p: SimpleNamespace, x: SimpleNamespace, conditions: Conditions) -> None:
        self._p, self._x, self._conditions = p, x, conditions
        # The stomach empties more slowly between the fractions b and d of what it last held, `Dbar`.
        self._fractions = np.array([p.b, p.d])
        self._slopes = 2.5 / np.array([1 - p.b, p.d])
        self._half_span = (p.kmax - p.kmin) / 2
        self._zero = np.zeros_like(p.BW)  # quicker than a scalar

    def swallow(self, food_g: Array) -> None:
        x = self._x
        starting = (food_g > 0) & (x.food_g == 0)
        x.Dbar[:] = np.where(starting, x.Qsto1 + x.Qsto2, x.Dbar) + food_g * MG_PER_G

    def update_flows(self) -> None:
        p, x, now = self._p, self._x, self._conditions
        # On average over this minute, half of its food is in the stomach.
        fullness = (x.Qsto1 + x.Qsto2 + x.food_g * (MG_PER_G / 2)) / x.Dbar
        bends = np.tanh(self._slopes * (fullness - self._fractions))
        emptying_per_min = (p.kmax + self._half_span * (bends[0] - bends[1])) * now.absorption_speed
        np.multiply(emptying_per_min, x.Qsto2, out=x.emptying)
        resting = now.basal_strength * p.Ib
        on_liver = now.insulin_strength * (x.Id - p.Ib) + resting
        on_tissue = now.insulin_strength * x.X + resting - p.Ib
        np.maximum(p.kp1 - p.kp2 * x.Gp - p.kp3 * on_liver, self._zero, out=x.EGP)
        # To the kidneys, and to exercise.
        np.add(p.ke1 * np.maximum(x.Gp - p.ke2, self._zero), now.burn_per_min * x.Gp, out=x.lost)
        # An overdose must not take the mass of glucose below zero.
        np.maximum(x.Gt, self._zero, out=x.Gt)
        np.divide((p.Vm0 + p.Vmx * on_tissue) * x.Gt, p.Km0 + x.Gt, out=x.Uid)

    def glucose_mg_dl(self) -> Array:
        return np.asarray(np.maximum(self._x.Gs / self._p.Vg, self._zero))


PHYSIOLOGY = Physiology(
    states=("Qsto1", "Qsto2", "Qgut", "Gp", "Gt", "Gs", "Isc1", "Isc2", "Ip", "Il", "X", "I1", "Id", "Dbar"),
    flows=("emptying", "EGP", "lost", "Uid"),
    rates=_rates,
    at_rest=_at_rest,
    equations=_Equations,
)


@cache
def people() -> tuple[Person, ...]:
    """Ten adults, ten adolescents and ten children."""
    table = files("bolusd.hil.patients").joinpath("uva_padova.csv").read_text(encoding="utf-8")
    return tuple(
        person_of(row.pop("Name"), {key: float(value) for key, value in row.items()})
        for row in csv.DictReader(table.splitlines())
    )


def person(name: str) -> Person:
    return {person.name: person for person in people()}[name]


def person_of(name: str, parameters: Mapping[str, float]) -> Person:
    p = SimpleNamespace(**{key: parameters[key] for key in PARAMETERS})
    ratios = (parameters.get("CR", math.nan), parameters.get("CF", math.nan))
    return Person(name, *ratios, p.u2ss * p.BW / PMOL_PER_U * 60, PHYSIOLOGY, p)
