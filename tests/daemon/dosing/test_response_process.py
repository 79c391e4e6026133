"""The process against the textbook: every covariance written out singly, and one dense inverse."""

import math

import numpy as np
import pytest

from bolusd.daemon.dosing.response.process import LAGS_MIN, Inputs, Portion, Process, Trace
from bolusd.safety.records import Dose, Reading

RNG = np.random.default_rng(3)
SDS = [2, 6, 8, 10, 12, 0.2, 0.5, 0.1, 0.15]
PROCESS = Process(
    RNG.uniform(1, 3, (2, 15)), RNG.uniform(10, 30, 15), np.array([130, 5, -3, 2, 4, 1, -2]), np.square(SDS)
)
MEALS = [(-280, 45, 0), (-50, 70, 1), (0, 20, 1)]  # minute, grams, slot
BOLUSES = [(-285, 4), (-45, 6.5)]
PAST_MIN, AHEAD_MIN, OFFSET_MIN = list(range(-360, 1, 20)), [15, 60, 200, 720], 120
READ = RNG.uniform(90, 200, len(PAST_MIN))


def curve(knots, lag_min):
    return np.interp(lag_min, LAGS_MIN, [0, *knots, 0])


def rises(t):
    return np.array([grams * curve(PROCESS.carb_curves[slot], t - at) for at, grams, slot in MEALS])


def falls(t):
    return np.array([units * curve(PROCESS.insulin_curve, t - at) for at, units in BOLUSES])


def mean(t):
    angles = [2 * math.pi * k * (t + OFFSET_MIN) / 1440 for k in (1, 2, 3)]
    rhythm = PROCESS.rhythm @ [1, *map(math.sin, angles), *map(math.cos, angles)]
    return rhythm + rises(t).sum() - falls(t).sum()


def sensor(s, t):
    return SDS[0] ** 2 * (s == t) + SDS[1] ** 2 * math.exp(-abs(s - t) / 42)


def body(s, t):
    drifts = [
        (1 + r) * math.exp(-r) for r in (math.sqrt(3) * abs(s - t) / length for length in (40, 150, 600))
    ]
    miscount = rises(s) @ rises(t)
    timing = (rises(s + 15) - rises(s - 15)) @ (rises(t + 15) - rises(t - 15)) / 4
    absorption = miscount * math.exp(-((s - t) ** 2) / (2 * 90**2))
    return np.square(SDS[2:]) @ [*drifts, miscount, timing, absorption, falls(s) @ falls(t)]


def both(s, t):
    return sensor(s, t) + body(s, t)


def matrix(kernel, rows, columns):
    return np.array([[kernel(s, t) for t in columns] for s in rows])


def test_the_posterior_is_that_of_the_textbook():
    inverse = np.linalg.inv(matrix(both, PAST_MIN, PAST_MIN))

    def posterior_covariance(kernel):
        cross = matrix(kernel, AHEAD_MIN, PAST_MIN)
        return matrix(kernel, AHEAD_MIN, AHEAD_MIN) - cross @ inverse @ cross.T

    shift = matrix(both, AHEAD_MIN, PAST_MIN) @ inverse @ (READ - [mean(t) for t in PAST_MIN])
    inputs = Inputs.of(
        [Portion(60.0 * at, grams, slot) for at, grams, slot in MEALS],
        [Dose(60.0 * at, units) for at, units in BOLUSES],
        60 * OFFSET_MIN,
    )
    prediction = PROCESS.predict(Trace(60.0 * np.array(PAST_MIN), READ), inputs, 60.0 * np.array(AHEAD_MIN))
    assert prediction.mean_mg_dl == pytest.approx(shift + [mean(t) for t in AHEAD_MIN])
    assert prediction.sd_mg_dl**2 == pytest.approx(np.diag(posterior_covariance(both)))
    assert prediction.body_covariance == pytest.approx(posterior_covariance(body))


def test_an_extended_dose_is_spread_over_its_duration():
    doses = Inputs.of([], [Dose(0, 6, 3000)], 0).doses
    assert doses.tolist() == [[375, 1.5], [1125, 1.5], [1875, 1.5], [2625, 1.5]]


def test_thinning_keeps_the_newest_number_and_the_lower_of_twins():
    readings = [*(Reading(300.0 * i, 100 + i) for i in range(8)), Reading(2100.0, 90), Reading(2400.0, 5)]
    assert Trace.of(readings).thinned().mg_dl.tolist() == [101, 104, 90]
