import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from bolusd.daemon.dosing import stepwise
from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.gp import GaussianProcess
from bolusd.daemon.dosing.optimiser import minimise
from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.dosing.stepwise import PUBLISHED, RELATIVE, asymmetric_cost, predict
from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.stepwise import fit_unvalidated
from bolusd.safety.records import Dose
from tests.daemon.dosing.examples import LIMITS, MIN, NOON_S, at_noon, codes, steady, trained, week


def test_the_cost_is_the_papers_with_its_table_1():
    mean, sd = np.linspace(90, 190, 8), np.linspace(2, 12, 8)
    draws = np.random.default_rng(0).standard_normal((8, 50))
    reference, q_above = [100, 120, 140, 160, 160, 150, 140, 140], [0.01] * 6 + [0.02] * 2

    def term(g, r, q):
        return (q if g >= r else q * (5 / (1 + math.exp(10 - abs(g - r))) + 1)) * (g - r) ** 2

    costs = [sum(map(term, mean + sd * column, reference, q_above)) for column in draws.T]
    assert asymmetric_cost(mean, sd, draws) == pytest.approx(logsumexp(costs) - math.log(50))


def test_each_step_feeds_the_next_and_the_variances_add_up():
    # Each change is a tenth of the last value, less the dose, with a variance of 4.
    slopes = np.array([0.0] * 7 + [0.1, -1.0])
    process = GaussianProcess(np.zeros((1, 9)), np.zeros(1), slopes, 0.0, np.ones(9), 1.0, 3.0)
    means, sds = predict((process,) * 8, np.full(8, 100.0), np.array([0.0, 10.0]), None)
    assert means[0] == pytest.approx(100 * 1.1 ** np.arange(1, 9))
    assert means[1] == pytest.approx([100] * 8)
    assert sds[0] == pytest.approx(2 * np.sqrt(np.arange(1, 9)))


def test_the_search_matches_an_exhaustive_grid_in_99_percent_of_meals(monkeypatch):
    hits = []

    def checked(cost, doses_u):
        found_u, costs = minimise(cost, doses_u), np.array([cost(dose_u) for dose_u in doses_u])
        index = doses_u.index(found_u)
        hits.append(abs(index - costs.argmin()) <= 1 or costs[index] - costs.min() <= 0.01 * np.ptp(costs))
        return found_u

    monkeypatch.setattr(stepwise, "minimise", checked)
    for name, preset in (("adult#002", PUBLISHED), ("adolescent#003", RELATIVE), ("child#008", RELATIVE)):
        method, later = replace(fit_unvalidated(clean(week(name)), True), preset=preset), week(name, seed=2)
        for meal in later.meals:
            for carbs_g in (meal.carbs_g, meal.carbs_g * 0.7):
                decide(situation_at(later, meal.time_s - 1, carbs_g, LIMITS), method, LIMITS)
    assert len(hits) > 100
    assert np.mean(hits) >= 0.99


def test_the_relative_penalty_gives_an_adult_more_than_the_published():
    method = trained("stepwise").method
    published_u, relative_u = (
        decide(at_noon(75), replace(method, preset=preset), LIMITS).dose_u for preset in (PUBLISHED, RELATIVE)
    )
    assert 0 < published_u < relative_u


def test_insulin_on_board_comes_off_the_optimum():
    method = trained("stepwise").method
    plain = decide(at_noon(75), method, LIMITS)
    decision = decide(at_noon(75, boluses=(Dose(NOON_S - 16 * 60, 1.0),)), method, LIMITS)
    assert decision.dose_u == pytest.approx(plain.dose_u - 1)
    assert codes(decision) == ["iob_subtracted"]


@pytest.mark.parametrize("fault", [{"rmse_mg_dl": 999.0}, {"unit_effect_mg_dl": 0.1}])
def test_a_failed_model_gives_the_habit_unless_run_as_published(fault):
    good = trained("stepwise").method
    failed = replace(good, validation=replace(good.validation, **fault))
    decision = decide(at_noon(30, 200), failed, LIMITS)
    assert decision.dose_u == math.floor(300 / good.habit.g_per_u) / 10
    assert codes(decision) == ["model_failed"]
    assert decision.forecast
    assert decide(at_noon(75), replace(failed, guarded=False), LIMITS) == decide(at_noon(75), good, LIMITS)


def test_a_snack_is_held_near_the_habit():
    method = replace(trained("stepwise").method, preset=RELATIVE)
    advice = method.advise(at_noon(1), [step / 10 for step in range(151)])
    assert advice.request.wanted_u == pytest.approx(1.6 / method.habit.g_per_u)
    assert [note.code for note in advice.notes] == ["held_near_habit"]


def test_a_meal_under_way_gets_no_more_than_the_habit():
    method = trained("stepwise").method
    request = decide(at_noon(30, 250, NOON_S - 45 * MIN), method, LIMITS).request
    assert request.wanted_u == 30 / method.habit.g_per_u


def test_without_counts_it_doses_a_usual_meal_but_not_a_snack():
    method = trained("stepwise", use_carbs=False).method
    assert decide(at_noon(None), method, LIMITS).dose_u == decide(at_noon(70), method, LIMITS).dose_u > 0
    assert codes(decide(at_noon(10), method, LIMITS)) == ["not_a_usual_meal"]


@pytest.mark.parametrize(("age_min", "has_forecast"), [(30, True), (35, False)])
def test_a_stale_trace_is_forecast_only_across_a_short_gap(age_min, has_forecast):
    decision = decide(at_noon(readings=steady(age_min=age_min)), trained("stepwise").method, LIMITS)
    assert (codes(decision), decision.forecast is not None) == (["stale_glucose"], has_forecast)
