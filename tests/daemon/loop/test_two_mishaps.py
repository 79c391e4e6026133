"""A meal that goes wrong in two ways at once. The plan for 60 g is 6 U."""

import pytest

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
    day.run("log --carbs 60 --ago 100")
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
