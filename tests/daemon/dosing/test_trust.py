from dataclasses import replace

import numpy as np
import pytest

from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.dosing.response.trust import CURVES_SKILLS, Trust, ramp
from bolusd.daemon.learning.response.evidence import leeway_for
from bolusd.safety.records import HOUR_S, Dose, Meal
from tests.daemon.dosing.examples import MIN, NOON_S, at_noon, codes, steady
from tests.daemon.dosing.test_response import WIDE, dose_u, habit_u, method, rounded_down

LUNCH = {"meals": (Meal(NOON_S - HOUR_S, 60),), "boluses": (Dose(NOON_S - HOUR_S, 5),)}


def with_skill(skill, weakness):
    base = method(leeway_for(skill, 10), weakness=weakness, curves=ramp(skill, *CURVES_SKILLS))
    rmse_mg_dl = skill * base.validation.last_reading_rmse_mg_dl
    return replace(base, validation=replace(base.validation, rmse_mg_dl=rmse_mg_dl))


@pytest.mark.parametrize("weakness", [0.3, 4])
@pytest.mark.parametrize(("mg_dl", "series"), [(100, {}), (250, {}), (160, LUNCH)])
def test_no_dose_jumps_as_the_forecasts_worsen_to_a_failure(mg_dl, series, weakness):
    situation = at_noon(60, mg_dl, **series)
    skills = [*np.linspace(0.84, 0.999, 17), 1.001]
    doses_u = [decide(situation, with_skill(skill, weakness), WIDE).dose_u for skill in skills]
    assert abs(doses_u[-1] - doses_u[-2]) < 0.11
    assert np.abs(np.diff(doses_u)).max() < 0.15 * habit_u(60)


def test_a_follow_up_fades_before_the_model_fails():
    asked = (with_skill(skill, 1).follow_up(at_noon(mg_dl=250), ()) for skill in (0.8, 0.925, 0.999))
    whole_u, half_u, last_u = (advice.request.wanted_u for advice in asked)
    assert (half_u, last_u) == pytest.approx((whole_u / 2, 0), abs=0.05)


@pytest.mark.parametrize(
    ("doubts", "times_habit", "code"),
    [
        ({"unlogged": 0.15, "lows": (0.2, 0.2, 0.2)}, 2, None),
        ({"unlogged": 0.25}, 1.5, "diary_gaps"),
        ({"unlogged": 0.35}, 1, "diary_gaps"),
        ({"lows": (0, 0.3, 0)}, 1.5, "lows_after_meals"),
        ({"lows": (0, 0.4, 0)}, 1, "lows_after_meals"),
        ({"lows": (1, 0, 1)}, 2, None),
    ],
)
def test_gaps_and_lows_draw_the_ceiling_to_the_habit_and_say_so(doubts, times_habit, code):
    decision = decide(at_noon(60, 130), method(weakness=4, **doubts), WIDE)
    assert decision.dose_u == rounded_down(times_habit * habit_u(60))
    assert {"diary_gaps", "lows_after_meals"} & set(codes(decision)) == ({code} if code else set())


def test_after_lows_not_even_a_high_earns_more_than_the_habit():
    assert dose_u(at_noon(60, 280), lows=(0, 0.5, 0)) == rounded_down(habit_u(60))


def test_a_meal_begun_in_an_unexplained_low_gets_less_than_one_begun_just_above_it():
    def offered_u(mg_dl):
        readings = steady(73, [mg_dl, 75, 85, 95, 105])
        return (
            method()
            .advise(at_noon(60, readings=readings, meal_time_s=NOON_S - 20 * MIN), ())
            .request.wanted_u
        )

    assert 0 < offered_u(69) < 0.7 * offered_u(70)


@pytest.mark.parametrize("change", [{"curves": 1.5}, {"leeway": -1}, {"unlogged": "many"}, {"lows": [0, 0]}])
def test_trust_that_training_could_not_have_made_is_refused(change):
    with pytest.raises(ValueError, match=r"trust|float"):
        Trust.from_json(Trust().to_json() | change)


@pytest.mark.parametrize("failed", [False, True])
def test_a_meal_that_ends_a_long_low_gets_less_by_degrees_and_at_last_nothing(failed):
    def offered(low_min):
        readings = steady(110, [*[62, 65] * (low_min // 10), 75, 85, 95, 105])
        situation = at_noon(60, readings=readings, meal_time_s=NOON_S - 20 * MIN)
        return decide(situation, method(weakness=4, failed=failed), WIDE)

    brief, longer, longest = map(offered, (30, 60, 90))
    assert brief.dose_u > longer.dose_u > longest.dose_u == 0
    assert ["long_low" in codes(decision) for decision in (brief, longer, longest)] == [False, True, True]
