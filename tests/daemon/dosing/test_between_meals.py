from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest

from bolusd.daemon.dosing.decide import decide_follow_up
from bolusd.daemon.dosing.low_ahead import low_ahead
from bolusd.daemon.dosing.method import Forecaster
from bolusd.daemon.dosing.withheld import withheld_basal
from bolusd.safety.records import HOUR_S, BasalRate, Dose, Meal
from tests.daemon.dosing.examples import DAY, LIMITS, MIN, NOON_S, at_noon, steady, trained
from tests.daemon.dosing.test_response import method


def stopped(from_min, to_min):
    rates = ((NOON_S - DAY, 1.2), (NOON_S - from_min * MIN, 0), (NOON_S - to_min * MIN, 1.2))
    return tuple(BasalRate(*rate) for rate in rates)


def mean_at(situation, minutes):
    forecast = method().outlook(situation)
    return forecast.mean_mg_dl[forecast.minutes.index(minutes)]


def follow_up_u(situation, **changes):
    advice = method(**changes).follow_up(situation, ())
    return advice.request.wanted_u if advice else 0


def warning(situation, is_standing=False):
    effect_mg_dl = method().validation.ten_grams_effect_mg_dl
    return low_ahead(method().outlook(situation), situation.snapshot.readings, effect_mg_dl, is_standing)


def test_the_situations_own_meal_is_ignored():
    assert method().outlook(at_noon(100)) == method().outlook(at_noon(None))
    assert follow_up_u(at_noon(100, 250)) == follow_up_u(at_noon(None, 250))


@pytest.mark.parametrize("ago_min", [0, 20, 60])
def test_the_live_forecast_falls_with_every_unit_on_board_however_many(ago_min):
    means = [mean_at(at_noon(boluses=(Dose(NOON_S - ago_min * MIN, u),)), 180) for u in (0, 2, 10, 26, 60)]
    assert np.diff(means).max() < 0
    assert means[3] < 54


def test_the_live_forecast_rises_with_withheld_basal_and_with_rescue_food():
    plain_mg_dl = mean_at(at_noon(mg_dl=80), 120)
    assert mean_at(at_noon(mg_dl=80, basal=stopped(90, 0)), 120) > plain_mg_dl + 5
    assert mean_at(at_noon(mg_dl=80, meals=(Meal(NOON_S - 5 * MIN, 15),)), 120) > plain_mg_dl + 5


def test_there_is_no_forecast_without_readings_or_from_stepwise():
    nothing = at_noon(readings=())
    assert (method().outlook(nothing), method().follow_up(nothing, (0, 1))) == (None, None)
    assert not isinstance(trained("stepwise").method, Forecaster)


def test_a_follow_up_grows_with_glucose_within_its_bounds():
    usual_u = fmean(method().model.diet.habit.slot_u)
    doses_u = [follow_up_u(at_noon(mg_dl=mg_dl), weakness=0.3) for mg_dl in (170, 230)]
    assert (
        0.05 * usual_u
        < doses_u[0]
        < doses_u[1]
        <= follow_up_u(at_noon(mg_dl=390), weakness=4)
        < 0.8 * usual_u
    )


def test_earlier_insulin_or_a_failed_model_leaves_no_follow_up():
    assert follow_up_u(at_noon(mg_dl=230, boluses=(Dose(NOON_S - 40 * MIN, 12),))) == 0
    assert follow_up_u(at_noon(mg_dl=230), failed=True) == 0


@pytest.mark.parametrize("span_min", [(30, 0), (120, 0), (180, 60), (420, 300)])
@pytest.mark.parametrize("boluses", [(), (Dose(NOON_S - 7 * HOUR_S, 30),)])
def test_withheld_basal_never_enlarges_a_dose(span_min, boluses):
    plain, after = (at_noon(mg_dl=200, boluses=boluses, basal=rates) for rates in ((), stopped(*span_min)))
    assert follow_up_u(after) <= follow_up_u(plain)
    assert method().advise(after, ()).request.wanted_u <= method().advise(plain, ()).request.wanted_u


@pytest.mark.parametrize(
    ("rates", "units"),
    [
        ([(0, 1), (2, 0), (2.5, 1)], -0.5),
        ([(0, 1), (9, 0)], -1),  # still stopped
        ([(0, 1), (1, 3), (2, 0), (3, 1)], -1),  # after a raised rate
        ([(0, 1), (1, 0), (2, 0), (6, 0)], -3),  # more likely a gap in the record
        ([(0, 0), (1, 1)], 0),
        ([(0, 1), (1, 0.5)], 0),
    ],
)
def test_a_stop_is_valued_at_the_rate_that_it_stopped(rates, units):
    stops = withheld_basal([BasalRate(hour * HOUR_S, rate) for hour, rate in rates], 10 * HOUR_S)
    assert sum(stop.units for stop in stops) == pytest.approx(units)


def test_a_fall_towards_a_low_is_told_and_a_steady_or_rising_trace_is_not():
    assert warning(at_noon(readings=steady(125, [120, 113, 106, 99, 92, 85]))).grams >= 10
    assert warning(at_noon(mg_dl=110)) is None
    assert warning(at_noon(readings=steady(72, [76, 82, 88, 94]))) is None


def test_far_too_much_insulin_is_told_before_glucose_moves_with_food_to_match():
    told = warning(at_noon(boluses=(Dose(NOON_S - 5 * MIN, 26),)))
    assert 30 <= told.minutes <= 120
    assert 100 <= told.grams <= 26 * method().model.diet.habit.g_per_u


def test_a_standing_warning_needs_a_margin_to_clear():
    levels = range(60, 120, 2)
    raised, kept = (sum(bool(warning(at_noon(mg_dl=g), stands)) for g in levels) for stands in (False, True))
    assert 0 < raised < kept < len(levels)


def test_an_error_code_is_no_fall():
    situation = at_noon(readings=steady(140, [5]))
    assert warning(situation) is None
    assert low_ahead(method().outlook(situation), ()) is None


@pytest.mark.parametrize(
    ("boluses", "factor", "most_u", "is_given"), [(2, 230, 3, True), (10, 230, 3, False), (10, 30, 0.3, True)]
)
def test_after_many_boluses_a_small_need_is_skipped_but_a_small_cap_is_not(boluses, factor, most_u, is_given):
    earlier = tuple(Dose(NOON_S - (20 - index) * HOUR_S, 0.1) for index in range(boluses))
    limits = replace(LIMITS, max_follow_up_u=most_u)
    decision = decide_follow_up(at_noon(mg_dl=200, boluses=earlier), method(), limits, factor)
    assert decision.dose_u == (0.3 if is_given else 0)
