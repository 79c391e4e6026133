import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bolusd.daemon.dosing.decide import decide, decision_json
from bolusd.daemon.dosing.habit import BREAKFAST, LUNCH_OR_DINNER
from bolusd.daemon.dosing.response import Response
from bolusd.daemon.dosing.response.cost import AHEAD_S, time_weights
from bolusd.daemon.dosing.response.course import leaned
from bolusd.daemon.dosing.response.model import ResponseModel
from bolusd.daemon.dosing.response.trust import Trust
from bolusd.safety.limits import Limits
from bolusd.safety.records import HOUR_S, Dose, Meal
from tests.daemon.dosing.examples import MIN, NOON_S, at_noon, codes, steady, trained

WIDE = Limits(25, 50)


def method(trust=1.0, failed=False, weakness=1, lean=0.0, use_carbs=True, **doubts):
    """The trained adult's. With `weakness` it believes insulin that much weaker, and so wants too much."""
    base = trained("response", use_carbs).method
    process = replace(base.model.process, insulin_curve=base.model.process.insulin_curve / weakness)
    validation = replace(base.validation, rmse_mg_dl=999.0) if failed else base.validation
    trust = replace(Trust(curves=1.0, leeway=trust), **doubts)
    return Response(replace(base.model, process=process, lean=lean, trust=trust), validation)


def dose_u(situation, **changes):
    return decide(situation, method(**changes), WIDE).dose_u


def habit_u(grams):
    return grams / method().model.diet.habit.g_per_u


def rounded_down(units):
    return math.floor(units * 10) / 10


events = st.lists(st.tuples(st.floats(1, 1200), st.floats(0.05, 1)), max_size=4)


@settings(max_examples=40, deadline=None)
@given(st.floats(0, 250), st.integers(45, 390), events, events, st.floats(0, 0.75), st.booleans())
def test_more_insulin_never_raises_the_forecast(grams, mg_dl, meals, boluses, lean, use_carbs):
    situation = at_noon(
        grams,
        mg_dl,
        meals=tuple(Meal(NOON_S - ago * MIN, 250 * size) for ago, size in sorted(meals, reverse=True)),
        boluses=tuple(Dose(NOON_S - ago * MIN, 40 * size) for ago, size in sorted(boluses, reverse=True)),
    )
    forecast_at = method(lean=lean, use_carbs=use_carbs).advise(situation, ()).forecast_at
    means = [forecast_at(units).mean_mg_dl for units in np.linspace(0, 25, 26)]
    assert np.diff(means, axis=0).max() <= 1e-9


@given(st.floats(-100, 500), st.floats(0, 500), st.floats(0, 0.99))
def test_the_usual_course_never_hides_a_low(mean_mg_dl, course_mg_dl, lean):
    shown = leaned(np.full(len(AHEAD_S), mean_mg_dl), AHEAD_S, np.full(8, course_mg_dl), lean)
    assert mean_mg_dl >= 70 or shown.max() < 70
    assert shown[AHEAD_S >= 4 * HOUR_S] == pytest.approx(max(mean_mg_dl, 20))


def test_the_dose_grows_with_the_meal_and_with_glucose():
    for doses_u in (
        [dose_u(at_noon(grams)) for grams in (0, 5, 20, 60, 120)],
        [dose_u(at_noon(60, mg_dl)) for mg_dl in (75, 110, 180, 300)],
    ):
        assert np.diff(doses_u).min() > 0


@pytest.mark.parametrize("ago_min", [5, 30, 60, 120])
@pytest.mark.parametrize("weakness", [1, 4])
def test_a_recent_bolus_comes_off_the_dose(ago_min, weakness):
    after_u = dose_u(at_noon(boluses=(Dose(NOON_S - ago_min * MIN, 4),)), weakness=weakness)
    assert after_u <= dose_u(at_noon(), weakness=weakness) - 1


def test_a_meal_that_earlier_insulin_covers_says_so():
    decision = decide(at_noon(boluses=(Dose(NOON_S - HOUR_S, 40),)), method(), WIDE)
    assert (decision.dose_u, codes(decision)[-2:]) == (0, ["zero_dose", "already_covered"])


@pytest.mark.parametrize("trust", [0, 0.25, 1])
def test_a_wrong_model_exceeds_the_habit_only_as_far_as_it_is_trusted(trust):
    assert dose_u(at_noon(60, 130), weakness=4, trust=trust) == rounded_down((1 + trust) * habit_u(60))


def test_a_meal_far_larger_than_any_learned_gets_no_larger_extra():
    familiar_g = 1.5 * max(method().model.diet.usual_g)
    expected_u = habit_u(200) + 0.25 * habit_u(familiar_g)
    assert dose_u(at_noon(200, 130), weakness=4, trust=0.25) == rounded_down(expected_u)


def test_a_correction_assumes_no_less_than_three_mg_dl_a_gram():
    assert dose_u(at_noon(0, 290), weakness=10) == rounded_down(habit_u(150 / 3))


def test_the_rise_from_a_dosed_meal_or_one_under_way_earns_no_correction():
    earlier_s = NOON_S - HOUR_S
    dosed = at_noon(0, 230, meals=(Meal(earlier_s, 80),), boluses=(Dose(earlier_s, habit_u(80)),))
    assert dose_u(dosed, weakness=4) == 0
    assert dose_u(at_noon(30, 290, meal_time_s=earlier_s), weakness=10) == rounded_down(2 * habit_u(30))


def test_a_doubtful_meal_or_bolus_never_enlarges_the_dose():
    assert dose_u(at_noon(meals=(Meal(NOON_S - 20 * MIN, 240),))) <= dose_u(at_noon())
    # Believed, its fading would promise a rise.
    assert dose_u(at_noon(boluses=(Dose(NOON_S - 9 * HOUR_S, 45),))) <= dose_u(at_noon())


def test_a_15_minute_sensor_gives_nearly_the_same_dose():
    assert dose_u(at_noon(readings=steady()[::3])) == pytest.approx(dose_u(at_noon()), rel=0.15)


@pytest.mark.parametrize(
    ("kept", "held"), [(slice(-1, None), True), (slice(0, None, 5), True), (slice(0, None, 4), False)]
)
def test_a_reading_with_no_other_in_20_minutes_earns_only_the_habit(kept, held):
    assert (dose_u(at_noon(readings=steady(300)[kept])) == rounded_down(habit_u(60))) is held


@pytest.mark.parametrize("boluses", [(), (Dose(NOON_S - 10 * MIN, 0.1),)])
@pytest.mark.parametrize(("mg_dl", "enlarges"), [(80, False), (99, False), (100, True)])
def test_rescue_food_earns_no_insulin(mg_dl, enlarges, boluses):
    fed = at_noon(30, mg_dl, meals=(Meal(NOON_S - 10 * MIN, 30),), boluses=boluses)
    more_u = method(weakness=0.4).advise(fed, ()).request.wanted_u - dose_u(at_noon(30, mg_dl), weakness=0.4)
    assert (more_u > 0) is enlarges


@pytest.mark.parametrize(("mg_dl", "times_habit"), [(70, 1), (80, 1.5), (90, 2)])
def test_the_leeway_fades_towards_a_low(mg_dl, times_habit):
    assert dose_u(at_noon(60, mg_dl), weakness=8) == rounded_down(times_habit * habit_u(60))


@pytest.mark.parametrize(("mg_dl", "share"), [(100, 1), (120, 0.5), (140, 0)])
def test_under_the_target_an_earlier_meals_insulin_comes_off_the_ceiling(mg_dl, share):
    earlier_s = NOON_S - HOUR_S
    situation = at_noon(60, mg_dl, meals=(Meal(earlier_s, 60),), boluses=(Dose(earlier_s, habit_u(60)),))
    expected_u = 2 * habit_u(60) - share * situation.snapshot.iob_u(WIDE)
    assert dose_u(situation, weakness=20) == rounded_down(expected_u)


@pytest.mark.parametrize(("marker", "bounds"), [(39, (39, 100)), (401, (330, 401))])
def test_the_forecast_starts_from_low_or_high_and_stays_in_a_cgms_range(marker, bounds):
    decision = decide(at_noon(250, readings=steady(140, [marker] * 24)), method(), WIDE, 0)
    means = decision_json(decision, "id", decision.status)["forecast"]["mean_mg_dl"]
    assert bounds[0] <= means[0] <= bounds[1]
    assert 39 <= min(means) <= max(means) <= 401


@pytest.mark.parametrize(("mg_dl", "bolus_u"), [(250, 0), (140, 2), (110, 0)])
def test_a_failed_model_gives_the_habit_less_iob_and_any_negative_correction(mg_dl, bolus_u):
    situation = at_noon(60, mg_dl, boluses=(Dose(NOON_S - HOUR_S, bolus_u),))
    decision = decide(situation, method(failed=True), WIDE)
    expected_u = habit_u(60) - decision.verdict.iob_u - habit_u(max(140 - mg_dl, 0) / 3)
    assert decision.dose_u == rounded_down(expected_u)
    assert "model_failed" in codes(decision)
    assert decision.forecast == method().advise(situation, ()).forecast_at(decision.dose_u)


def test_a_model_with_counts_refuses_a_meal_without():
    decision = decide(at_noon(None), method(), WIDE)
    assert (decision.dose_u, codes(decision)) == (0, ["carbs_needed"])


def test_without_counts_a_meal_is_the_usual_one_and_a_count_only_shrinks_it():
    usual_u, large_u, snack_u = (dose_u(at_noon(grams), use_carbs=False) for grams in (None, 200, 10))
    assert usual_u == pytest.approx(dose_u(at_noon(75)), rel=0.2)
    assert large_u == usual_u
    assert snack_u < usual_u / 4


def test_the_hours_after_the_next_meal_count_for_little():
    diet = replace(method().model.diet, meals_by_hour=tuple(float(hour == 18) for hour in range(24)))
    weights = time_weights(diet, 12 * HOUR_S)
    assert weights[AHEAD_S <= 6 * HOUR_S] == pytest.approx(1)
    assert weights[AHEAD_S >= 7 * HOUR_S] == pytest.approx(0.05)
    assert time_weights(diet, 19 * HOUR_S) == pytest.approx(1)


def test_each_slot_has_its_own_usual_meal():
    diet = method(use_carbs=False).model.diet
    slots = [diet.portion(Meal(NOON_S, None), hours * 3600).slot for hours in (-9, -8, -2, -1)]
    assert slots == [LUNCH_OR_DINNER, BREAKFAST, BREAKFAST, LUNCH_OR_DINNER]


@pytest.mark.parametrize(
    ("name", "value"),
    [("insulin_curve", -1.0), ("carb_curves", 0.0), ("variances", 0.0), ("rhythm", math.nan)],
)
def test_a_model_that_training_could_not_have_made_is_refused(name, value):
    fields = method().model.to_json()
    fields["process"][name] = np.full(np.shape(fields["process"][name]), value).tolist()
    with pytest.raises(ValueError, match=name):
        ResponseModel.from_json(fields)
