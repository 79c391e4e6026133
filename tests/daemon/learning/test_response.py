from dataclasses import replace

import numpy as np
import pytest

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.response.process import LAGS_MIN
from bolusd.daemon.learning.cleaning import clean, during
from bolusd.daemon.learning.response.evidence import Evidence, learn_diet, leeway_for
from bolusd.daemon.learning.scoring import score
from bolusd.daemon.learning.train import train
from bolusd.safety.records import Dose, Meal
from tests.daemon.dosing.examples import DAY, LIMITS, MIN, START_S, at_noon, random_walk, trained, week
from tests.daemon.learning.synthetic import MG_DL_PER_G, diary, shape


def dose_u(model):
    return decide(at_noon(), model.method, LIMITS).dose_u


@pytest.mark.parametrize("mg_dl_per_u", [12, 20, 30])
def test_known_effects_are_recovered_whatever_the_habit(mg_dl_per_u):
    model = train(diary(10, lambda _: mg_dl_per_u))
    assert model.validation.unit_effect_mg_dl == pytest.approx(-mg_dl_per_u, rel=0.1)
    assert model.validation.ten_grams_effect_mg_dl == pytest.approx(10 * MG_DL_PER_G, rel=0.1)
    true_curve = mg_dl_per_u * shape(LAGS_MIN[1:-1] * MIN, 3)
    assert model.method.model.process.insulin_curve == pytest.approx(true_curve, abs=0.15 * mg_dl_per_u)
    assert model.validation.skill < 0.3
    assert model.method.model.trust.leeway == 1
    assert 0.85 <= model.validation.coverage <= 1


def test_insulin_lowers_the_forecast_though_the_data_say_that_it_raises_glucose():
    assert train(diary(7, lambda _: -10)).method.model.process.insulin_curve.min() > 0


def test_glucose_that_ignores_meals_and_doses_fails_validation():
    model = train(random_walk())
    assert (model.validation.failed, model.method.model.trust.leeway) == (True, 0)


@pytest.mark.parametrize(
    ("skill", "drift_mg_dl", "trust"), [(0.3, 10, 1), (0.9, 10, 0.25), (0.3, 72, 0.25), (1.2, 10, 0)]
)
def test_trust_falls_with_poor_forecasts_and_with_drift(skill, drift_mg_dl, trust):
    assert leeway_for(skill, drift_mg_dl) == pytest.approx(trust)


def test_a_day_left_out_is_nearly_a_day_never_seen():
    history = diary(6, lambda day: 32 if day == 5 else 20)
    data = clean(history)
    model, held_out = Evidence.of(data, learn_diet(data, True)).fit()
    unseen = train(during(history, START_S, START_S + 5 * DAY - 3600)).method.model
    with_day, left_out, never_seen = (one.process.mg_dl_per_u for one in (model, held_out(5), unseen))
    assert abs(left_out - never_seen) < abs(with_day - never_seen) / 2


def test_validation_hides_what_followed_each_meal():
    data = clean(week())
    diet = learn_diet(data, True)
    evidence = Evidence.of(data, diet)
    model, meal = trained("response").method.model, evidence.meals[4]
    start_s = meal.meal.start_s
    otherwise = replace(
        data,
        mg_dl=data.mg_dl + 50 * (data.time_s > start_s),
        boluses=(*data.boluses, Dose(start_s + 40 * MIN, 5)),
    )
    before, after = (
        one.forecast(lambda _: model, [meal]).predictions[0].mean_mg_dl.tolist()
        for one in (evidence, Evidence.of(otherwise, diet))
    )
    assert before == after


@pytest.mark.parametrize(
    "change",
    [
        lambda h: replace(h, readings=h.readings[::3]),
        lambda h: during(h, START_S, START_S + 4 * DAY),
        lambda h: replace(h, readings=tuple(r for r in h.readings if not 2 < (r.time_s - START_S) / DAY < 4)),
        lambda h: replace(h, meals=h.meals[:9] + h.meals[15:], boluses=h.boluses[:9] + h.boluses[15:]),
        lambda h: replace(h, boluses=(Dose(START_S, 500), *h.boluses), meals=(Meal(START_S, 900), *h.meals)),
    ],
    ids=[
        "15-minute sensor",
        "four days",
        "no sensor for two days",
        "no diary for two days",
        "slips of the pen",
    ],
)
def test_a_thin_or_odd_history_gives_nearly_the_same_dose(change):
    assert dose_u(train(change(week()))) == pytest.approx(dose_u(trained("response")), rel=0.2)


def test_boluses_alone_are_enough_without_counts():
    model = train(replace(week(), meals=()), use_carbs=False)
    assert (model.validation.failed, model.validation.ten_grams_effect_mg_dl) == (False, None)
    expected_u = decide(at_noon(None), trained("response", False).method, LIMITS).dose_u
    assert decide(at_noon(None), model.method, LIMITS).dose_u == pytest.approx(expected_u, rel=0.2)


@pytest.mark.parametrize(("sd", "widening", "coverage"), [(20, 1, 1), (8, 1.25, 0.9), (2.5, 2, 0.59)])
def test_the_band_is_widened_to_hold_nine_in_ten_but_at_most_twice(sd, widening, coverage):
    errors = np.random.default_rng(0).normal(0, 10, 20_000)
    last_reading_errors = np.where(np.arange(len(errors)) % 10, 20.0, np.nan)
    validation = score(errors, np.full(len(errors), sd), last_reading_errors, 1, -20, None)
    figures = validation.widening, validation.coverage, validation.skill
    assert figures == pytest.approx((widening, coverage, 0.5), abs=0.02)
