"""A person whose response to food and insulin is known exactly, and has not the prior's shape."""

import numpy as np

from bolusd.daemon.history.records import History
from bolusd.safety.records import HOUR_S, Dose, Meal, Reading
from tests.daemon.dosing.examples import DAY, START_S

MG_DL_PER_G = 2.8


def shape(lags_s, peak_h):
    ages = np.maximum(lags_s, 1) / (peak_h * HOUR_S)
    return np.exp(-0.5 * (np.log(ages) / 0.7) ** 2)


def diary(days, mg_dl_per_u=lambda day: 20, seed=0):
    """Three meals a day at about 10 g a unit. A longer diary begins as a shorter one does."""
    events, noise = np.random.default_rng(seed).spawn(2)
    times_s = START_S + np.arange(days * 288) * 300.0
    mg_dl = 135 + noise.normal(0, 4, len(times_s))
    meals, boluses = [], []
    for day in range(days):
        for hour in (2, 7, 13):
            at_s = START_S + day * DAY + round((hour + events.random()) * HOUR_S)
            grams = round(events.uniform(25, 60))
            units = round(grams / 10 * events.uniform(0.6, 1.4), 1)
            meals.append(Meal(at_s, grams))
            boluses.append(Dose(at_s, units))
            mg_dl += grams * MG_DL_PER_G * shape(times_s - at_s, 2)
            mg_dl -= units * mg_dl_per_u(day) * shape(times_s - at_s, 3)
    readings = tuple(map(Reading, times_s.tolist(), mg_dl.round().clip(39, 401).tolist()))
    return History(readings, tuple(boluses), tuple(meals), (), ((START_S, 0),))
