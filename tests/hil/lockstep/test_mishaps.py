"""Seventeen ways in which a meal of 60 g does not go as announced.

The plan is the dose for that meal announced on time. Unless a test says otherwise, the person confirms all.
"""

from functools import partial

import pytest

from tests.hil.lockstep.day import Day

PATIENTS = ("adult#006", "adolescent#002", "child#003")
STEP_U = 0.05


def silent(mg_dl):
    return None


@pytest.fixture(
    scope="module",
    params=[(name, has_model) for name in PATIENTS for has_model in (False, True)],
    ids=lambda param: f"{param[0]}-{'model' if param[1] else 'calculator'}",
)
def new_day(request):
    return partial(Day, *request.param)


@pytest.fixture(scope="module")
def plan_u(new_day):
    plan_u = new_day().until(0).run("meal", 60)["dose_u"]
    assert plan_u >= 10 * STEP_U
    return plan_u


@pytest.fixture(scope="module")
def most_u(new_day, plan_u):
    """The most that is within the plan."""
    return 1.1 * max(plan_u, new_day().habitual_u)


def blocked_after(day, units):
    day.until(0).pump.block(units)
    day.patient.eat(60)
    day.dose(60, "--id", "lunch")
    assert day.given_u == pytest.approx(units)
    day.until(10).pump.clear()
    return day


def refused_for_a_gap(day):
    day.until(-20).until(0, silent)
    day.patient.eat(60)
    assert day.run("meal", 60, "--id", "lunch")["status"] == "refused"
    return day


def confirm_what_waits(day, decision):
    assert (decision["status"], day.given_u) == ("proposed", 0)
    day.run("confirm", decision["id"])
    day.until(180, confirming=True)


def test_01_a_blocked_meal_announced_under_a_new_id_is_dosed_once(new_day, plan_u):
    day = blocked_after(new_day(), plan_u / 2)
    day.until(30).dose(60, "--id", "again")
    day.until(180, confirming=True)
    assert plan_u / 2 < day.given_u <= 1.1 * plan_u


def test_02_the_rest_of_a_blocked_meal_is_offered(new_day, plan_u):
    day = blocked_after(new_day(), plan_u / 3).until(180, confirming=True)
    assert 0.8 * plan_u <= day.given_u <= 1.1 * plan_u


def test_03_a_retry_after_the_pump_was_out_of_range_waits_for_a_person(new_day, most_u):
    day = new_day("auto").until(0)
    day.pump.reachable = False
    day.patient.eat(60)
    assert day.run("meal", 60, "--id", "lunch")["status"] == "refused"
    day.until(60).pump.reachable = True
    confirm_what_waits(day, day.run("meal", 60, "--id", "lunch"))
    assert 0 < day.given_u <= most_u


def test_04_a_retry_with_other_grams_after_a_gap_waits_for_a_person(new_day, most_u):
    day = refused_for_a_gap(new_day("auto")).until(50, silent).until(60)
    confirm_what_waits(day, day.run("meal", 55, "--id", "lunch"))
    assert 0 < day.given_u <= most_u


def test_05_a_refused_meal_that_is_logged_and_then_offered_counts_once(new_day, most_u):
    day = refused_for_a_gap(new_day()).until(10, silent)
    day.run("log", "--carbs", 60)
    day.until(180, confirming=True)
    assert 0 < day.given_u <= most_u


def test_06_a_late_meal_is_not_dosed_on_top_of_its_own_rise(new_day, most_u):
    day = new_day().until(0)
    day.patient.eat(60)
    confirm_what_waits(day, day.until(75).run("meal", 60, "--ago", 75))
    assert 0 < day.given_u <= most_u


def test_07_a_meal_that_was_not_eaten_warns_of_a_low_and_earns_no_later_insulin(new_day, plan_u):
    day, never_announced = new_day().until(0), new_day().until(0)
    day.dose(60, "--id", "lunch")
    never_announced.pump.keypad(plan_u)
    day.until(15).run("revise", "lunch", "--carbs", 0)
    assert "low_ahead" in day.alarms()
    day.until(35, confirming=True)
    assert day.given_u == plan_u
    later_u, without_u = (one.until(35).run("meal", 95)["dose_u"] for one in (day, never_announced))
    assert later_u <= without_u + STEP_U


def test_08_an_uneaten_meal_announced_anew_gets_nothing_unattended(new_day, plan_u):
    day = new_day("auto").until(0)
    day.run("meal", 60, "--id", "lunch")
    assert day.given_u == plan_u
    day.until(65).run("meal", 60, "--id", "again")
    assert day.until(120).given_u == plan_u


def test_09_grams_typed_ten_times_too_large_wait_for_a_person(new_day):
    day = new_day("auto").until(0)
    assert day.run("meal", 150)["status"] == "proposed"
    assert day.until(30).given_u == 0


def test_10_retracting_a_mistyped_pen_dose_restores_the_plan(new_day, plan_u):
    day = new_day().until(-5)
    entry = day.run("log", "--insulin", 20)
    day.until(0).run("retract", entry["id"])
    assert day.run("meal", 60)["dose_u"] == plan_u


def test_11_food_logged_by_a_slip_does_not_enlarge_the_meal(new_day, plan_u):
    day = new_day().until(-5)
    day.run("log", "--carbs", 150)
    assert 0 < day.until(0).run("meal", 60)["dose_u"] <= plan_u


def test_12_a_meal_half_dosed_by_pen_and_then_announced_is_within_the_plan(new_day, plan_u, most_u):
    day = new_day().until(0)
    day.patient.eat(60)
    day.pen(pen_u := round(plan_u / 2, 2))
    day.run("log", "--insulin", pen_u, "--carbs", 60)
    day.until(30).dose(60)
    assert pen_u < day.until(180, confirming=True).given_u <= most_u


def test_13_a_corrected_announcement_replaces_the_first(new_day, plan_u):
    day = new_day().until(0)
    slip, meal = day.run("meal", 6), day.run("meal", 60)
    day.run("confirm", slip["id"])
    assert day.given_u == 0
    day.run("confirm", meal["id"])
    assert day.given_u == plan_u


def test_14_a_meal_in_two_parts_gets_about_the_plan(new_day, plan_u, most_u):
    day = new_day()
    for minute, grams in ((0, 40), (10, 20)):
        day.until(minute).patient.eat(grams)
        day.dose(grams)
    assert 0.8 * plan_u <= day.until(180, confirming=True).given_u <= most_u


def test_15_a_dose_that_a_person_lowered_is_never_topped_up(new_day, plan_u):
    day = new_day().until(0)
    day.patient.eat(60)
    less_u = round(plan_u / 2 // STEP_U * STEP_U, 2)
    day.run("confirm", day.run("meal", 60)["id"], "--dose", less_u)
    assert day.until(180, confirming=True).given_u == less_u


def test_16_a_jump_of_a_one_minute_sensor_is_not_corrected(new_day):
    day = new_day().until(-30).until(-5, every=1)
    for minute in range(1, 6):
        day.until(minute - 5, lambda mg_dl, rise=22 * minute: mg_dl + rise, every=1)
    assert 0 < day.run("meal", 60)["dose_u"] <= day.habitual_u


def test_17_high_readings_after_a_long_silence_are_not_corrected(new_day):
    day = new_day().until(-15, silent).until(0, lambda mg_dl: mg_dl + 130)
    assert 0 < day.run("meal", 60)["dose_u"] <= day.habitual_u
