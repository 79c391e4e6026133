"""A meal that goes wrong in two ways at once. The plan for 60 g is 6 U."""

import pytest

from tests.daemon.dosing.examples import trained
from tests.daemon.loop.day import Day, blocked, refused
from tests.daemon.loop.rig import codes


@pytest.mark.parametrize("is_retracted", [False, True])
def test_food_logged_with_a_far_earlier_time_does_not_make_a_blocked_meal_new(is_retracted):
    day = Day()
    blocked(day)
    entry = day.run("log --carbs 60 --ago 100")
    if is_retracted:
        day.run(f"retract {entry['id']}")
    day.wait(60, by=10)
    day.dose("meal 60 --id b")
    assert day.given_u == [2, 4]


def test_a_late_meal_that_is_blocked_and_announced_anew_is_dosed_once():
    day = Day()
    day.wait(75, by=5)
    day.pump.block(2)
    day.dose("meal 60 --id a --ago 75")
    day.pump.clear()
    day.wait(50, by=5)
    day.dose("meal 60 --id b")
    assert day.given_u == [2, 4]


def test_a_meal_whose_late_dose_is_blocked_and_that_is_announced_anew_is_dosed_once():
    day = Day()
    refused(day)
    day.wait(100, by=5)
    day.pump.reachable = True
    day.pump.block(2)
    day.dose("revise a")
    day.pump.clear()
    day.wait(30, by=5)
    day.dose("meal 60 --id b")
    assert day.given_u == [2, 4]


def test_a_retry_begins_the_two_hours_of_the_same_food_again():
    day = Day()
    refused(day)
    day.wait(100)
    refused(day)
    day.wait(30)
    assert "same_food" in codes(day.run("meal 60 --id b"))


def test_a_meal_in_parts_that_is_dated_earlier_is_still_the_same_food():
    day = Day()
    refused(day, "meal 40 --id a")
    day.wait(10)
    day.run("meal 20")
    day.run("revise a --ago 100")
    day.wait(60)
    assert "same_food" in codes(day.run("meal 60"))


@pytest.mark.parametrize("given_by", ["keypad", "pen"])
def test_insulin_that_comes_to_light_after_a_meal_was_given_up_warns_of_a_low(given_by):
    day = Day()
    refused(day)
    if given_by == "keypad":
        day.pump.keypad(6)
    day.wait(10)
    day.run("revise a --carbs 0")
    day.pump.reachable = True
    if given_by == "pen":
        day.run("log --insulin 6 --ago 10")
    day.wait(5)
    assert day.alarms["low_ahead"].startswith("About 60 g")


@pytest.mark.parametrize("line", ["meal 20 --id a", "meal 20 --id b"])
def test_smaller_grams_announced_for_a_meal_dosed_at_the_keypad_warn_of_a_low(line):
    day = Day()
    day.pump.keypad(5)
    day.run("meal 60 --id a")
    day.wait(3)
    day.run(line)
    assert day.alarms["low_ahead"].startswith("About 30 g")


def test_a_second_course_that_was_logged_first_still_joins_its_meal_and_counts_once():
    day = Day("auto")
    day.run("meal 40 --id a")
    day.wait(20, by=10)
    day.run("log --carbs 20")
    day.wait(5, by=10)
    part = day.run("meal 20 --id b")
    assert (part["status"], part["carbs_g"], part["dose_u"]) == ("proposed", 60, 2)
    day.confirm(part)
    assert day.eaten_g == [60]


@pytest.mark.parametrize("taken_for", ["log --carbs 60", "meal 60 --id first"])
def test_saying_later_that_a_meal_was_another_does_not_date_it_later(taken_for):
    day = Day("auto")
    day.pump.reachable = False
    day.run(taken_for)
    day.wait(20)
    refused(day)
    day.wait(60, by=10)
    day.pump.reachable = True
    again = day.run("meal 60 --id a --another")
    assert (again["status"], again["meal_time"][11:16], again["dose_u"]) == ("proposed", "12:20", 6)


def test_logged_food_that_a_meal_was_wrongly_taken_for_is_not_offered_insulin():
    day = Day()
    day.run("log --carbs 60")
    day.wait(20)
    refused(day)
    day.pump.reachable = True
    day.dose("meal 60 --id a --another")
    day.wait(20)
    assert (day.offer, day.meals, day.eaten_g) == (None, [("a", 60, 6, "dosed")], [60, 60])


def test_an_id_is_not_spent_by_a_later_meal_that_took_its_meals_other_id():
    day = Day()
    refused(day)
    day.run("meal 60 --id b")
    day.wait(250)
    day.pump.reachable = True
    day.dose("meal 30 --id a")
    day.wait(400)
    assert day.run("meal 60 --id b")["status"] == "proposed"


def test_a_short_meal_whose_offer_another_meals_insulin_takes_away_stays_an_alarm():
    day = Day()
    refused(day, "meal 90 --id a")
    day.wait(35)
    refused(day, "meal 60 --id b")
    day.pump.reachable = True
    day.wait(5)
    day.confirm(day.offer)
    day.wait(30)
    assert (day.offer, day.given_u) == (None, [9])
    assert day.alarms["uncovered_meal"].startswith("Meal b got no insulin")


def test_a_snack_that_is_too_small_for_a_dose_at_this_glucose_is_not_left_short():
    day = Day(mg_dl=95)
    day.run("log --insulin 1 --ago 240")
    refused(day, "meal 8")
    day.pump.reachable = True
    day.wait(10)
    assert (day.offer, day.alarms) == (None, {})


def test_a_retry_shows_the_block_that_has_arisen_on_its_proposal():
    day = Day()
    day.run("meal 60 --id a")
    day.run("pause")
    again = day.run("meal 60 --id a")
    assert (again["blocked"], again["reasons"][0]["code"]) == (True, "paused")


def test_food_that_was_logged_before_a_snack_keeps_its_time_when_it_is_announced():
    day = Day("auto")
    day.run("log --carbs 60")
    day.wait(75, by=8)
    refused(day, "meal 10")
    day.wait(6)
    day.pump.reachable = True
    late = day.run("meal 60")
    assert (late["status"], late["meal_time"][11:16], late["dose_u"]) == ("proposed", "12:00", 6)


def test_a_pen_dose_for_earlier_food_is_not_credited_to_a_later_meal():
    day = Day()
    day.run("log --carbs 30 --insulin 3")
    day.wait(100)
    given_u = day.dose("meal 60 --id a")["dose_u"]
    day.wait(18)
    assert "same_food" in codes(day.run("meal 30"))
    assert ("a", 60, given_u, "dosed") in day.meals


@pytest.mark.parametrize("taken_for", ["log --carbs 60", "meal 60 --id first"])
def test_saying_that_a_late_meal_was_another_keeps_the_time_that_was_given_for_it(taken_for):
    day = Day("auto")
    day.pump.reachable = False
    day.run(taken_for)
    day.wait(75, by=8)
    day.run("meal 60 --id a --ago 45")
    day.run("meal 60 --id c")
    day.pump.reachable = True
    again = day.run("meal 60 --id a --another")
    assert (again["status"], again["meal_time"][11:16]) == ("proposed", "12:30")


def test_saying_that_a_meal_was_not_the_logged_food_keeps_its_further_part():
    day = Day()
    day.run("log --carbs 60")
    day.wait(5)
    refused(day)
    day.wait(10)
    day.run("meal 25 --id b")
    again = day.run("meal 60 --id a --another")
    assert (again["carbs_g"], again["meal_time"][11:16]) == (85, "12:05")


@pytest.mark.parametrize(("first_g", "then_g"), [(20, 60), (60, 20), (60, 70)])
def test_saying_that_new_grams_were_another_meal_gives_the_first_its_own_back(first_g, then_g):
    day = Day()
    refused(day, f"meal {first_g} --id a")
    day.wait(2)
    day.run(f"meal {then_g} --id b")
    day.run(f"meal {then_g} --id b --another")
    assert [(meal["ids"], meal["carbs_g"]) for meal in day.status["meals"]] == [
        (["a"], first_g),
        (["b"], then_g),
    ]


def test_a_repeat_just_after_a_very_late_dose_is_not_short():
    day = Day()
    day.wait(115, by=3)
    day.dose("meal 60 --id a --ago 115")
    day.wait(6)
    assert "repeat" in codes(day.run("meal 60 --id b"))
    day.wait(10)
    assert (day.offer, day.alarms) == (None, {})


def test_a_late_uncounted_meal_that_is_blocked_and_announced_anew_is_the_same_food():
    day = Day(model=trained("response", use_carbs=False))
    day.wait(75, by=5)
    day.pump.block(0.5)
    day.dose("meal --id a --ago 75")
    day.pump.clear()
    day.wait(50, by=5)
    assert "same_food" in codes(day.run("meal --id b"))


def test_a_blocked_meal_is_offered_the_rest_while_the_sensor_reads_high():
    day = Day()
    day.pump.block(2)
    day.dose("meal 60")
    day.wait(60, by=20)
    day.wait(20, mg_dl=401)
    day.pump.clear()
    day.wait(5)
    assert day.offer["dose_u"] == 4


@pytest.mark.parametrize("revised_g", [40, 0])
def test_undoing_a_wrong_guess_does_not_undo_a_revision(revised_g):
    day = Day()
    refused(day)
    day.run("meal 60 --id b")
    day.run(f"revise a --carbs {revised_g}")
    day.run("meal 40 --id b")
    day.run(f"revise a --carbs {revised_g}")
    day.run("meal 40 --id b --another")
    assert ("a", revised_g, 0, "short" if revised_g else "not_eaten") in day.meals


def test_food_logged_with_a_far_earlier_time_costs_a_meal_neither_its_offer_nor_its_further_part():
    day = Day()
    blocked(day)
    day.run("log --carbs 60 --ago 110")
    day.wait(15)
    assert day.offer["dose_u"] == 4
    assert "further_part" in codes(day.run("meal 20"))


def test_food_logged_with_an_earlier_time_holds_its_meal_to_the_dose_of_that_time():
    day = Day("auto")
    day.wait(60, by=10)
    refused(day)
    day.run("log --carbs 60 --ago 60")
    day.pump.reachable = True
    retry = day.run("meal 60 --id a")
    assert (retry["status"], retry["dose_u"]) == ("proposed", 6)
