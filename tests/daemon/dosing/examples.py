"""A simulated adult, and small histories, for the tests of dosing and learning."""

from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np

from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.train import train
from bolusd.hil.patients.patient import collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.safety.limits import Limits
from bolusd.safety.records import Reading

START_S = datetime.fromisoformat("2026-03-02T05:00+00:00").timestamp()
NOON = "2026-03-10T12:00+00:00"
NOON_S = datetime.fromisoformat(NOON).timestamp()
LIMITS = Limits(15, 20)
MIN = 60.0
DAY = 86400.0


@cache
def week(name="adult#002", seed=1):
    return collection_week(person(name), START_S, seed).history()


@cache
def trained(method, use_carbs=True):
    return train(week(), method, use_carbs)


def random_walk():
    """The week's meals and doses, over glucose that takes no notice of them."""
    walk = 220 + np.random.default_rng(1).normal(0, 2.5, len(week().readings)).cumsum()
    return replace(week(), readings=tuple(map(Reading, (r.time_s for r in week().readings), walk.tolist())))


def steady(mg_dl=140, ending=(), age_min=0.0):
    """Readings until noon that waver just enough not to be flat, and then take the values of `ending`."""
    values = [*(mg_dl + 3 * (index % 2) for index in range(60, -1, -1)), *ending]
    last_s = NOON_S - age_min * MIN
    return tuple(Reading(last_s - 5 * MIN * back, value) for back, value in enumerate(values[::-1]))[::-1]


def at_noon(carbs_g=60, mg_dl=140, meal_time_s=None, **series):
    return situation_at(replace(History(steady(mg_dl)), **series), NOON_S, carbs_g, LIMITS, meal_time_s)


def codes(decision):
    return [reason.code for reason in decision.reasons]
