"""The rules of a meal's account, each on both sides of its limit."""

from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.cli.show import decision_text
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.state.history import read_past
from tests.daemon.dosing.examples import trained
from tests.daemon.loop.day import Day, blocked, refused
from tests.daemon.loop.rig import codes


def test_a_retry_keeps_its_time_and_late_never_earns_more():
    day = Day("auto", mg_dl=165)
    refused(day)
    day.wait(60, by=10)
    day.pump.reachable = True
    retry = day.run("meal 60 --id a")
    assert (retry["status"], retry["dose_u"], retry["meal_time"][11:16]) == ("proposed", 6, "12:00")
    assert "late_meal" in codes(retry)


def test_dating_a_meal_later_neither_raises_its_cap_nor_lifts_the_need_for_a_person():
    day = Day("auto")
    day.wait(60, by=10)
    day.run("meal 60 --id a --ago 60")
    later = day.run("revise a --ago 0")
    assert (later["dose_u"], day.given_u) == (6, [])
    assert {"meal_cap", "late_meal"} <= codes(later)


@pytest.mark.parametrize(("minutes", "meals"), [(240, 1), (245, 2)])
def test_after_four_hours_an_id_that_had_no_command_starts_a_new_meal(minutes, meals):
    day = Day()
    day.run("meal 60 --id a")
    day.wait(minutes)
    assert ("meal_too_old" in codes(day.run("revise a"))) is (meals == 2)
    assert day.run("meal 60 --id a")["dose_u"] > 5.9
    assert len(day.meals) == meals


@pytest.mark.parametrize(("minutes", "had_u"), [(15, 2), (16, 0)])
def test_a_bolus_from_a_quarter_of_an_hour_before_is_the_meals_and_comes_off_once(minutes, had_u):
    day = Day()
    day.pump.keypad(2)
    day.wait(minutes)
    decision = day.run("meal 60")
    assert (decision["had_u"], decision["dose_u"]) == (had_u, 4)


def test_a_bolus_given_with_another_meal_is_not_this_ones():
    day = Day()
    day.run("meal 60 --id a")
    day.wait(60)
    day.run("meal 20 --id b")
    day.pump.keypad(2)
    day.wait(5)
    assert day.meals == [("a", 60, 0, "not_dosed"), ("b", 20, 2, "dosed")]
    assert day.eaten_g == [20]


def test_a_commanded_proposal_is_the_cap_until_the_grams_rise():
    day = Day(mg_dl=115)
    assert day.dose("meal 60 --id a")["dose_u"] == 5.5
    day.wait(30, by=15)
    assert day.run("revise a")["dose_u"] == 0
    assert day.run("revise a --carbs 80")["dose_u"] == 2.5


def test_a_blocked_bolus_is_offered_the_rest_once_and_shows_what_was_delivered():
    day = Day("auto")
    blocked(day)
    assert day.meals == [("a", 60, 2, "short")]
    assert (day.status["last_decision"]["delivered_u"], day.status["uncovered_meal"]) == (2, None)
    day.wait(10)
    assert day.offer is None
    day.wait(5)
    assert (day.offer["dose_u"], day.offer["source"], day.given_u) == (4, "second_offer", [2])
    day.wait(60)
    assert (day.offer, day.meals) == (None, [("a", 60, 2, "short")])
    day.dose("revise a")
    assert (day.given_u, day.meals, day.alarms) == ([2, 4], [("a", 60, 6, "dosed")], {})


def test_each_shortfall_has_its_offer():
    day = Day()
    blocked(day)
    day.wait(15)
    day.pump.block(1)
    day.confirm(day.offer)
    day.pump.clear()
    day.wait(15)
    day.confirm(day.offer)
    assert day.given_u == [2, 1, 3]


def test_several_meals_can_be_short_and_are_offered_in_turn():
    day = Day()
    refused(day)
    day.wait(40)
    refused(day, "meal 90 --id b")
    assert day.status["uncovered_meal"]["meal_id"] == "b"
    day.pump.reachable = True
    day.wait(5)
    assert day.confirm(day.offer)["meal_id"] == "a"
    day.wait(15)
    assert day.offer["meal_id"] == "b"


@pytest.mark.parametrize("hours", [3, 30])
def test_a_meal_that_never_got_its_insulin_stays_an_alarm_until_acknowledged(hours):
    day = Day()
    refused(day)
    day.wait(125)
    day.pump.reachable = True
    day.wait(60 * hours)
    day.rig.restart()
    assert (day.offer, day.status["uncovered_meal"], list(day.alarms)) == (None, None, ["uncovered_meal"])
    day.run("acknowledge uncovered_meal")
    day.wait(180)
    assert (day.alarms, day.status["acknowledged_alarms"]) == ({}, [])


def test_cancelling_a_part_delivered_dose_withdraws_the_rest_and_keeps_the_record():
    day = Day()
    first = blocked(day)
    day.wait(15)
    answer = day.run(f"cancel {first['id']}")
    assert (answer["status"], answer["delivered_u"]) == ("delivered", 2)
    day.wait(30)
    assert (day.offer, day.alarms) == (None, {})


@pytest.mark.parametrize("then", ["nothing", "blockage", "announced again", "a further part"])
def test_a_lowered_dose_is_never_topped_up(then):
    day = Day()
    day.pump.block(1 if then == "blockage" else 99)
    sent = day.confirm(day.run("meal 60 --id a"), "--dose 3")
    assert (sent["dose_u"], sent["proposed_u"]) == (3, 6)
    day.pump.clear()
    day.wait(20)
    if line := {"announced again": "meal 60", "a further part": "meal 20"}.get(then):
        day.run(line)
    if day.offer:
        day.confirm(day.offer)
    assert sum(day.given_u) == (5 if then == "a further part" else 3)


def test_a_person_can_still_ask_for_the_rest_of_a_lowered_dose():
    day = Day()
    day.confirm(day.run("meal 60 --id a"), "--dose 3")
    day.wait(20)
    assert day.run("revise a")["dose_u"] == 3


def test_a_dose_lowered_to_nothing_is_cancelled():
    day = Day()
    assert day.confirm(day.run("meal 60"), "--dose 0")["status"] == "cancelled"


def test_a_like_meal_refused_within_a_quarter_of_an_hour_is_a_repeat():
    day = Day("auto")
    day.run("meal 60 --id a")
    day.wait(5)
    assert "too_soon" in codes(day.run("meal 55 --id b"))
    day.wait(60)
    assert (day.given_u, day.alarms, day.eaten_g, day.meals[1][3]) == ([6], {}, [60], "repeat")


@pytest.mark.parametrize(
    ("line", "minutes", "is_same"),
    [
        ("meal 45", 120, True),
        ("meal 44", 120, False),
        ("meal 80", 60, True),
        ("meal 60", 125, False),
        ("meal 60 --another", 60, False),
    ],
)
def test_like_grams_within_two_hours_of_a_meal_not_fully_dosed_are_that_meal(line, minutes, is_same):
    day = Day()
    day.run("meal 60 --id a")
    day.wait(minutes)
    decision = day.run(f"{line} --id b")
    assert ("same_food" in codes(decision), len(day.meals), decision["meal_id"]) == (
        is_same,
        2 - is_same,
        "b",
    )


def test_an_id_taken_for_an_earlier_meal_is_spent_with_it_for_ever():
    day = Day()
    day.run("meal 60 --id a")
    day.wait(20)
    day.dose("meal 60 --id b")
    day.wait(30 * 60)
    day.rig.restart()
    for name in "ab":
        repeat = day.run(f"meal 60 --id {name}")
        assert (repeat["meal_id"], repeat["status"], "repeated_id" in codes(repeat)) == (
            name,
            "delivered",
            True,
        )
    assert day.given_u == [6]


def test_an_id_that_is_used_again_next_day_says_when_it_was_dosed_and_that_nothing_is_given():
    day = Day()
    day.dose("meal 60 --id lunch")
    day.wait(24 * 60)
    again = day.run("meal 70 --id lunch")
    assert "2026-03-10 12:00" in again["reasons"][0]["message"]
    assert decision_text(again).startswith("This request gave no insulin")


@pytest.mark.parametrize(("meals", "status"), [(1, "sent"), (2, "proposed")])
def test_without_a_model_two_meals_show_what_is_usual(meals, status):
    day = Day("auto")
    for _ in range(meals):
        day.run("meal 20")
        day.wait(300)
    assert day.run("meal 95")["status"] == status


def test_a_stopped_meal_announced_again_a_little_larger_gets_no_more():
    day = Day()
    blocked(day)
    day.wait(20, by=20)
    day.dose("meal 75 --id b")
    assert day.given_u == [2, 4]


def test_grams_that_others_replaced_may_have_been_eaten_so_a_like_meal_waits():
    day = Day("auto")
    day.pump.reachable = False
    day.run("meal 45 --id a")
    day.pump.reachable = True
    assert "new_grams" in codes(day.dose("meal 15 --id b"))
    day.wait(90)
    like = day.run("meal 40")
    assert (like["status"], "like_meal" in codes(like), day.given_u) == ("proposed", True, [1.5])


def test_the_same_id_with_another_undoes_a_wrong_guess():
    day = Day()
    day.run("meal 60 --id a")
    day.wait(60)
    day.run("meal 60 --id b")
    assert day.run("meal 60 --id b --another")["meal_time"][11:16] == "13:00"


def test_food_that_is_logged_and_announced_counts_once_in_either_order():
    day = Day()
    day.run("log --carbs 60 --insulin 2")
    day.wait(40)
    assert day.dose("meal 60")["dose_u"] == 4
    day.wait(180)
    refused(day, "meal 30")
    day.run("log --carbs 32")
    assert day.eaten_g == [60, 30]


def test_an_uncounted_meal_is_like_any_announced_meal_and_never_like_logged_food():
    day = Day(model=trained("response", use_carbs=False))
    day.run("log --carbs 15")
    assert "same_food" not in codes(day.run("meal --id a"))
    day.wait(60)
    assert "same_food" in codes(day.run("meal 20 --id b"))


@pytest.mark.parametrize(("minutes", "joins"), [(30, True), (31, False)])
def test_unlike_grams_within_half_an_hour_join_a_dosed_meal(minutes, joins):
    day = Day()
    day.dose("meal 40 --id a")
    day.wait(minutes)
    assert day.run("meal 20 --id b")["carbs_g"] == (60 if joins else 20)


def test_a_part_that_comes_too_soon_is_short_and_joins_once_however_often_it_is_sent():
    day = Day()
    day.dose("meal 40 --id a")
    day.wait(5)
    for name in "bbc":
        day.run(f"meal 20 --id {name}")
    day.wait(10)
    day.confirm(day.offer)
    assert (day.given_u, day.meals) == ([4, 2], [("a", 60, 6, "dosed")])


@pytest.mark.parametrize(("minutes", "meals"), [(5, 1), (6, 2)])
def test_within_five_minutes_new_grams_replace_those_of_a_meal_that_has_had_nothing(minutes, meals):
    day = Day()
    first = day.run("meal 6")
    day.wait(minutes)
    second = day.run("meal 60")
    day.run(f"confirm {first['id']}")
    day.confirm(second)
    assert (day.given_u, day.eaten_g, len(day.meals)) == ([6], [60], meals)


@pytest.mark.parametrize(("minutes", "status"), [(115, "proposed"), (120, "sent")])
def test_a_like_meal_within_two_hours_of_a_dosed_one_waits_and_names_revise(minutes, status):
    day = Day("auto")
    day.run("meal 60")
    day.wait(minutes)
    like = day.run("meal 60")
    assert (like["status"], "revise" in str(like["reasons"])) == (status, status == "proposed")


@pytest.mark.parametrize(("minutes", "status"), [(115, "proposed"), (120, "sent")])
def test_the_two_hours_of_a_like_meal_run_from_the_last_dose_of_the_first(minutes, status):
    day = Day("auto")
    blocked(day)
    day.wait(80)
    assert day.dose("revise a")["status"] == "sent"
    day.wait(minutes)
    assert day.run("meal 60")["status"] == status


@pytest.mark.parametrize(
    ("again_min", "then_min", "is_same"), [(80, 120, True), (80, 125, False), (120, 120, True)]
)
def test_the_two_hours_of_the_same_food_run_from_its_last_announcement(again_min, then_min, is_same):
    """The second announcement may have been new food, and its own blockage must not earn it a second dose."""
    day = Day("auto")
    refused(day)
    day.wait(again_min)
    day.pump.reachable = True
    day.pump.block(2)
    assert "same_food" in codes(day.dose("meal 60 --id b"))
    day.pump.clear()
    day.wait(then_min)
    third = day.run("meal 60 --id c")
    assert ("same_food" in codes(third), third["had_u"]) == (is_same, 2 * is_same)


def test_the_two_hours_of_a_like_meal_run_from_a_further_part_that_needed_no_dose():
    day = Day("auto")
    day.run("meal 20")
    day.wait(20)
    day.pump.keypad(6)
    assert {"further_part", "zero_dose"} <= codes(day.run("meal 60"))
    day.wait(110)
    like = day.run("meal 60")
    assert (like["status"], "like_meal" in codes(like)) == ("proposed", True)


@pytest.mark.parametrize("snack", ["meal 40", "meal"])
def test_after_two_hours_a_snack_is_not_taken_for_a_larger_meal_that_got_nothing(snack):
    day = Day()
    refused(day, "meal 80 --id a")
    day.wait(10)
    assert "further_part" in codes(day.run("meal 40"))
    day.wait(115)
    day.pump.reachable = True
    decision = day.run(snack)
    assert "same_food" not in codes(decision)
    assert decision["dose_u"] <= 4.1


@pytest.mark.parametrize("mishap", [refused, blocked, lambda day: day.run("meal 60 --ago 12")])
@pytest.mark.parametrize(
    ("minutes", "line", "waits"),
    [
        (130, "meal 60", True),
        (225, "meal 50", True),
        (245, "meal 60", False),
        (130, "meal 30", False),
        (130, "meal 60 --another", False),
    ],
)
def test_for_four_hours_a_meal_like_one_that_lacks_insulin_waits_for_a_person(mishap, minutes, line, waits):
    day = Day("auto")
    mishap(day)
    day.pump.reachable = True
    day.wait(minutes)
    again = day.run(line)
    assert (again["status"], "earlier_uncovered" in codes(again)) == ("proposed" if waits else "sent", waits)


def test_a_meal_like_one_whose_dose_a_person_lowered_is_ordinary_after_two_hours():
    day = Day("auto")
    day.confirm(day.run("meal 60 --ago 12"), "--dose 3")
    day.wait(130)
    assert day.run("meal 60")["status"] == "sent"


def test_a_meal_too_old_for_a_dose_takes_in_no_more_announcements():
    day = Day()
    for minutes in (110, 110, 25):
        day.run("meal 60")
        day.wait(minutes)
    assert (day.run("meal 60")["status"], len(day.meals)) == ("proposed", 2)


def test_a_meal_is_like_each_size_that_was_taken_for_it():
    day = Day("auto")
    refused(day, "meal 50 --id a")
    day.pump.reachable = True
    assert day.dose("meal 40 --id b")["dose_u"] == 4
    day.wait(60)
    assert "like_meal" in codes(day.run("meal 60"))


def test_a_meal_that_was_dosed_late_at_the_keypad_is_still_like_the_next():
    day = Day("auto")
    day.run(f"cancel {day.run('meal 60 --ago 15')['id']}")
    day.wait(25)
    day.pump.keypad(6)
    day.wait(65)
    assert "like_meal" in codes(day.run("meal 60"))


def test_a_displaced_offer_is_made_again_and_nothing_unasked_displaces_a_proposal():
    day = Day()
    blocked(day)
    day.wait(15)
    newer = day.run("meal 90 --id b --another")
    assert day.rig.controller.scheduled_meal(35, "tea") is None
    day.wait(5)
    assert [proposal["id"] for proposal in day.status["proposals"]] == [newer["id"]]
    day.run(f"cancel {newer['id']}")
    assert day.offer["meal_id"] == "a"
    day.wait(6)
    assert day.offer["meal_id"] == "tea"


def test_a_block_shows_on_a_waiting_proposal_at_once():
    day = Day()
    day.run("meal 60")
    assert not day.offer["blocked"]
    day.run("pause")
    assert (day.offer["blocked"], day.offer["reasons"][0]["code"]) == (True, "paused")


def test_a_mistyped_pen_dose_counts_and_alarms_until_it_is_retracted():
    day = Day("auto")
    entry = day.run("log --insulin 20 --ago 30")
    assert (entry["insulin_u"], entry["id"] in day.alarms["large_logged_dose"]) == (20, True)
    assert day.run("meal 60 --id a")["dose_u"] == 0
    day.run(f"retract {entry['id']}")
    again = day.run("meal 60 --id a")
    assert (again["status"], again["dose_u"], "retracted_insulin" in codes(again)) == ("proposed", 6, True)
    assert (day.alarms, day.status["logged"][0]["retracted"]) == ({}, True)


@pytest.mark.parametrize(("flags", "grams"), [("--carbs 0", 60), ("--carbs 40", 20), ("--carbs 70", None)])
def test_a_meal_revised_to_need_less_than_it_has_had_says_how_much_food_makes_up(flags, grams):
    day = Day()
    day.dose("meal 60 --id a")
    day.wait(20)
    day.run(f"revise a {flags}")
    assert day.alarms.get("low_ahead", "About None g").startswith(f"About {grams} g")
    day.run(f"log --carbs {grams or 5}")
    assert "low_ahead" not in day.alarms


def test_a_meal_dosed_on_its_own_rise_and_then_dated_earlier_has_had_too_much():
    day = Day()
    day.wait(50, by=10)
    assert day.dose("meal 60 --id a")["dose_u"] == 8
    day.run("revise a --ago 50")
    assert day.alarms["low_ahead"].startswith("About 15 g")


def test_a_meal_that_was_not_eaten_gets_no_correction_either():
    day = Day(mg_dl=250)
    day.run("meal 60 --id a")
    assert (day.run("revise a --carbs 0")["dose_u"], day.offer, day.eaten_g) == (0, None, [])


@pytest.mark.parametrize("method", ["response", "stepwise"])
@pytest.mark.parametrize(
    "entries", [["150"], ["30 --insulin 1"], ["25", "10 --insulin 3"], ["20", "25", "15", "90"]]
)
def test_logged_food_never_makes_a_dose_larger(method, entries):
    def dose_u(entries):
        day = Day(model=trained(method), mg_dl=150)
        for entry in entries:
            day.run(f"log --ago 20 --carbs {entry}")
        return day.run("meal 60")["dose_u"]

    assert 0 < dose_u(entries) <= min(dose_u([]), dose_u(entries[1:]), dose_u(entries[:-1]))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("revise nothing", "no meal 'nothing'"),
        ("revise a --ago 241", "0 to 240"),
        ("revise a --carbs 251", "0 to 250 g"),
        ("meal 60 --ago 240.5", "0 to 240"),
        ("log --insulin 1 --ago 361", "0 to 360"),
        ("log --meter 5.5", "its unit"),
        ("log", "nothing to log"),
        ("retract nothing", "no logged entry"),
        ("retract a", "only a logged entry"),
        ("retract {id}", "only a logged entry"),
        ("confirm {id} --dose 6.05", "only be lowered"),
    ],
)
def test_bad_input_names_its_cause_gives_nothing_and_loses_nothing(line, cause):
    day = Day()
    waiting, before = day.run("meal 60 --id a"), day.status
    with pytest.raises(BadInput, match=cause):
        day.run(line.format(**waiting))
    assert (day.status, day.given_u) == (before, [])


def test_a_cancelled_further_part_enlarges_no_later_dose():
    day = Day()
    day.dose("meal 40 --id a")
    day.wait(20)
    day.run(f"cancel {day.run('meal 150')['id']}")
    assert day.run("meal 15")["dose_u"] == 1.5


def test_a_corrected_slip_replaces_the_grams_even_after_a_small_bolus():
    day = Day()
    day.pump.keypad(0.5)
    day.run("meal 150")
    assert day.run("meal 15")["dose_u"] == 1


def test_logging_a_dosed_meal_does_not_make_its_repeat_short():
    day = Day()
    day.dose("meal 60")
    day.run("log --carbs 60")
    day.wait(5)
    assert "repeat" in codes(day.run("meal 60"))
    day.wait(30)
    assert (day.offer, day.alarms, day.eaten_g) == (None, {}, [60])


def test_a_correction_just_before_a_like_meal_does_not_make_it_a_repeat():
    day = Day()
    day.dose("meal 60")
    day.wait(70)
    day.pump.keypad(0.5)
    day.wait(20)
    day.pump.keypad(0.5)
    day.wait(5)
    refused(day, "meal 60 --id b")
    assert day.meals[-1][3] == "short"


def test_a_retry_with_another_keeps_its_time():
    day = Day("auto")
    refused(day, "meal 60 --id a --another")
    day.run("log --carbs 60")
    day.wait(60, by=10)
    day.pump.reachable = True
    assert (day.run("meal 60 --id a --another")["status"], len(day.meals)) == ("proposed", 1)


def test_a_pen_dose_logged_with_food_counts_for_the_meal_in_doubt():
    day = Day()
    refused(day)
    day.run("log --carbs 40 --insulin 6")
    assert day.meals == [("a", 60, 6, "dosed")]
    day.wait(300)
    day.pump.reachable = True
    day.run("log --carbs 60")
    day.run("log --carbs 60 --insulin 6")
    assert day.run("meal 60")["had_u"] == 6


def test_a_retry_of_the_whole_does_not_inflate_a_meal_in_parts():
    day = Day()
    refused(day, "meal 40 --id a")
    day.wait(10)
    for line in ("meal 20 --id b", "meal 60 --id c", "meal 60 --id c"):
        refused(day, line)
    assert day.meals == [("a", 60, 0, "short")]


@pytest.mark.parametrize(("first", "then", "doses_u"), [(40, 20, [6, 2]), (0, 60, [2, 6])])
def test_a_correction_that_a_meal_has_had_does_not_come_off_its_further_part(first, then, doses_u):
    day = Day(mg_dl=240)
    day.dose(f"meal {first}")
    day.wait(20)
    day.dose(f"meal {then}")
    assert day.given_u == doses_u


def test_logging_an_old_meal_leaves_the_present_one_short():
    day = Day()
    refused(day)
    day.run("log --carbs 60 --insulin 6 --ago 300")
    assert day.meals == [("a", 60, 0, "short")]


def test_an_offer_that_a_limit_holds_to_nothing_leaves_the_meal_short():
    day = Day()
    day.pump.block(1)
    day.dose("meal 110 --id a")
    day.pump.clear()
    day.wait(15)
    day.pump.block(1)
    day.confirm(day.offer)
    day.pump.clear()
    day.wait(15)
    assert (day.offer, day.meals, "missed_dose" in day.alarms) == (None, [("a", 110, 2, "short")], True)


def test_insulin_after_a_revision_is_not_left_over_from_it():
    day = Day()
    day.run("meal 150 --id a")
    day.dose("revise a --carbs 15")
    day.wait(60)
    day.pump.keypad(2)
    day.wait(5)
    assert day.alarms == {}


def test_a_short_meal_can_be_cancelled_by_the_id_that_its_alarm_names():
    day = Day()
    refused(day)
    assert (day.run("cancel a")["status"], day.meals) == ("cancelled", [("a", 60, 0, "not_dosed")])


def test_a_revision_says_that_it_took_effect_even_if_no_dose_is_allowed():
    day = Day()
    day.dose("meal 60 --id a")
    assert {"revised", "too_soon"} <= codes(day.run("revise a --carbs 40"))


def test_the_past_has_meals_as_revised_and_nothing_retracted_and_the_journal_replays():
    day = Day()
    day.confirm(day.run("meal 60 --id a"), "--dose 5")
    day.wait(30)
    day.dose("revise a --carbs 80 --ago 40")
    day.run(f"retract {day.run('log --carbs 150 --insulin 9')['id']}")
    history = read_past(day.rig.journal, ZoneInfo("UTC")).history
    assert [(meal.carbs_g, history.boluses[0].time_s - meal.time_s) for meal in history.meals] == [(80, 600)]
    assert [bolus.units for bolus in history.boluses] == day.given_u == [5, 2]
    result = replay(day.rig.journal)
    assert (result.commands, result.differences, result.not_reproduced) == (2, [], 0)
