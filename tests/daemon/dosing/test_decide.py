import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.daemon.dosing.calculator import Calculator
from bolusd.daemon.dosing.decide import decide, decision_json, pump_doses_u
from bolusd.daemon.dosing.method import Advice, Forecast
from bolusd.safety.gate import Request, review
from bolusd.safety.insulin import round_down_mu
from bolusd.safety.limits import Limits
from bolusd.safety.records import Dose, StepBand
from tests.daemon.dosing.examples import LIMITS, MIN, NOON_S, at_noon, codes


@dataclass
class Scripted:
    """Wants a fixed dose, and forecasts `glucose(dose)` at one time ahead."""

    wanted_u: float
    glucose: object = lambda dose_u: 140.0
    minute: int = 60

    def advise(self, situation, doses_u):
        def forecast_at(dose_u):
            return Forecast((self.minute,), (self.glucose(dose_u),), (10.0,))

        return Advice(Request(self.wanted_u, self.wanted_u, None), forecast_at)


@pytest.mark.parametrize(
    ("wanted_u", "minute", "dose_u", "reasons"),
    [(7, 60, 7, []), (7.1, 60, 7, ["forecast_low"]), (12, 540, 7, ["forecast_low"]), (12, 45, 12, [])],
)
def test_the_forecast_from_an_hour_ahead_stays_off_a_low(wanted_u, minute, dose_u, reasons):
    decision = decide(at_noon(), Scripted(wanted_u, lambda u: 140 - 10 * u, minute), LIMITS)
    assert (decision.dose_u, codes(decision)) == (dose_u, reasons)
    assert decision.forecast.mean_mg_dl == (140 - 10 * dose_u,)


@given(st.lists(st.booleans(), min_size=151, max_size=151), st.floats(0, 20))
def test_no_shape_of_forecast_gets_a_dose_that_dips(dips, wanted_u):
    situation = at_noon()
    decision = decide(situation, Scripted(wanted_u, lambda u: 69.9 if dips[round(u * 10)] else 70), LIMITS)
    assert decision.dose_u <= wanted_u + 1e-9
    assert decision.dose_u == 0 or decision.forecast.mean_mg_dl == (70,)
    assert review(decision.request, 60, situation.snapshot, LIMITS) == decision.verdict


def test_a_refusal_has_the_forecast_without_insulin_or_at_the_dose_asked():
    method = Scripted(5, lambda u: 200 - u)
    assert decide(at_noon(mg_dl=60), method, LIMITS).forecast.mean_mg_dl == (200,)
    asked = decide(at_noon(mg_dl=60), method, LIMITS, forecast_dose_u=3.33)
    assert (asked.status, asked.forecast.mean_mg_dl) == ("refused", (200 - 3.33,))


@pytest.mark.parametrize(
    "glucose", [lambda u: math.nan, lambda u: 1 / 0, lambda u: np.linalg.cholesky(-np.eye(2))]
)
def test_numerical_failure_is_a_named_refusal_that_hides_no_low(glucose):
    decision = decide(at_noon(), Scripted(5, glucose), LIMITS)
    assert (decision.dose_u, decision.forecast, codes(decision)) == (0, None, ["numerical_failure"])
    assert "low_glucose" in codes(decide(at_noon(mg_dl=60), Scripted(5, glucose), LIMITS))


def test_a_wish_that_is_not_finite_is_refused_in_valid_json():
    result = decision_json(decide(at_noon(), Scripted(math.nan), LIMITS), "1", "refused")
    assert json.loads(json.dumps(result, allow_nan=False))["reasons"][0]["code"] == "not_finite"


@pytest.mark.parametrize(("wanted_u", "reasons"), [(14.9, []), (15, ["max_bolus"]), (16, ["max_bolus"])])
def test_stopping_at_the_maximum_is_said_once(wanted_u, reasons):
    assert codes(decide(at_noon(), Scripted(wanted_u), LIMITS)) == reasons


@pytest.mark.parametrize("max_u", [0.1, 0.97, 1, 9.99, 10.05, 25])
def test_the_grid_holds_just_the_doses_that_the_pump_can_give(max_u):
    steps = (StepBand(975, 25), StepBand(9950, 50), StepBand(25000, 100))
    possible = {round_down_mu(mu / 1000, steps) / 1000 for mu in range(round(max_u * 1000) + 1)}
    assert pump_doses_u(steps, max_u) == tuple(sorted(possible))


@pytest.mark.parametrize(
    ("mg_dl", "on_board_u", "dose_u"), [(140, 0, 6), (220, 0, 8), (100, 0, 5), (220, 3, 5), (100, 6, 0)]
)
def test_the_calculator_is_the_standard_formula(mg_dl, on_board_u, dose_u):
    situation = at_noon(60, mg_dl, boluses=(Dose(NOON_S, on_board_u),))
    assert decide(situation, Calculator(10, 40), Limits(15, 20)).dose_u == dose_u


def test_the_calculator_does_not_correct_the_rise_of_a_meal_under_way():
    assert decide(at_noon(60, 220, NOON_S - 40 * MIN), Calculator(10, 40), LIMITS).dose_u == 6


def test_the_calculator_needs_grams():
    assert codes(decide(at_noon(None), Calculator(10, 40), LIMITS)) == ["carbs_needed"]
