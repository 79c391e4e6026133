"""The live forecast, follow-ups, the low guard, meter values and snoozes, through the real controller."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.state.history import read_past
from bolusd.daemon.settings import parse_settings
from bolusd.drivers.device import BolusResult
from bolusd.safety.delivery import Reply
from bolusd.safety.records import TempBasal
from tests.daemon.dosing.examples import trained
from tests.daemon.loop.day import Day
from tests.daemon.loop.rig import SETTINGS, codes

BOTH = "follow_up = true\nlow_guard = true"


def high(mode="auto", extra=BOTH, model=None):
    return Day(mode, extra, mg_dl=280, model=model or trained("response"))


def stopped_min(day):
    now_s = day.rig.clock.now_s()
    return [round((min(temp.end_s, now_s) - temp.start_s) / 60) for temp in day.pump.temp_basals]


def test_the_live_forecast_follows_each_entry_and_raises_low_ahead_with_grams():
    day = Day(model=trained("response"))
    assert min(day.status["forecast"]["mean_mg_dl"]) > 90
    day.pump.keypad(26)
    day.wait(1)
    assert min(day.status["forecast"]["mean_mg_dl"]) < 54
    assert " g of carbohydrate" in day.alarms["low_ahead"]


def test_there_is_no_live_forecast_without_a_model_or_a_fresh_reading():
    day = Day(model=trained("response"))
    day.wait(15, silent=True)
    assert day.status["forecast"] is Day().status["forecast"] is None


@pytest.mark.parametrize("mg_dl", [280, 60])
def test_with_default_settings_nothing_is_commanded_between_meals(mg_dl):
    day = Day("auto", mg_dl=mg_dl, model=trained("response"))
    day.wait(180)
    assert (day.given_u, day.pump.temp_basals, day.status["last_decision"]) == ([], [], None)


def test_in_auto_follow_ups_are_given_within_their_caps_and_replay():
    day = high()
    day.wait(235)
    assert len(day.given_u) > 1
    assert max(day.given_u) <= 2.4
    assert sum(day.given_u) <= 4.8
    assert (day.meals, day.status["last_decision"]["source"]) == ([], "follow_up")
    result = replay(day.rig.journal)
    assert (result.commands, result.differences) == (len(day.given_u), [])


def test_in_confirm_a_follow_up_waits_wakes_nobody_and_can_be_confirmed():
    day = high("confirm")
    assert (day.offer["source"], day.offer["blocked"], day.given_u) == ("follow_up", False, [])
    assert day.alarms.keys() <= {"high_glucose"}
    day.wait(25)
    assert day.offer is None
    day.wait(5)
    assert day.confirm(day.offer)["status"] == "sent"


def test_no_follow_up_comes_soon_after_a_bolus_that_gave_nothing():
    day = high("confirm")
    day.wait(20)
    day.pump.block(0)
    day.pump.keypad(2)
    day.pump.clear()
    for _ in range(5):
        day.wait(5)
        assert day.offer is None
    day.wait(5)
    assert day.offer["source"] == "follow_up"


def test_a_meal_that_a_follow_up_holds_up_is_short_and_is_like_no_follow_up():
    day = high()
    day.wait(5)
    assert "too_soon" in codes(day.run("meal 60"))
    day.wait(10)
    assert day.offer["source"] == "second_offer"
    assert "like_meal" not in codes(day.offer)


def test_a_meal_that_only_a_follow_up_covered_is_the_same_food_when_announced_again():
    day = high()
    day.wait(5)
    day.run("meal 5")
    day.wait(60, by=-10)
    day.wait(20)
    assert day.meals[0][2:] == (2.4, "dosed")
    again = day.run("meal 5")
    assert ("same_food" in codes(again), len(day.meals)) == (True, 1)


@pytest.mark.parametrize("cause", ["pause", "log --meter 180", "cancelled", "lowered", "retracted"])
def test_what_a_person_does_holds_follow_ups(cause):
    day = Day("confirm", BOTH, mg_dl=280, model=trained("response"))
    day.run(f"cancel {day.offer['id']}")
    if cause in ("cancelled", "lowered"):
        day.confirm(day.run("meal 30"), "--dose 0" if cause == "cancelled" else "--dose 0.1")
    else:
        day.run(f"retract {day.run('log --insulin 3')['id']}" if cause == "retracted" else cause)
    day.wait(115)
    assert [case.decided.source for case in day.rig.controller.state.cases.values()].count("follow_up") == 1
    assert day.status["follow_up"]["state"] in ("paused", "held")


def test_follow_ups_need_the_clinicians_factor_and_a_model_that_can_look_ahead(tmp_path):
    for day in (Day("auto", BOTH, 280), high(model=trained("stepwise"))):
        day.wait(60)
        assert (day.given_u, day.status["follow_up"]["state"]) == ([], "unable")
    text = SETTINGS.format(mode="auto", extra=BOTH).replace("[calculator]", "")
    text = "\n".join(line for line in text.splitlines() if "_per_u" not in line)
    with pytest.raises(BadInput, match=r"follow_up needs the \[calculator\]"):
        parse_settings(text, tmp_path / "bolusd.toml")


def test_the_guard_stops_the_basal_before_a_low_and_restores_it_on_the_rise():
    day = Day(extra=BOTH, mg_dl=130)
    day.wait(15, by=-7)
    assert (day.pump.basal_u_per_h, day.status["low_guard"]["state"]) == (0, "stopped")
    day.wait(15, by=4)
    assert (day.pump.basal_u_per_h, day.status["low_guard"]["state"]) == (1, "watching")
    assert stopped_min(day)[0] <= 15
    rates = read_past(day.rig.journal, ZoneInfo("UTC")).history.basal
    assert [rate.u_per_h for rate in rates] == [1, 0, 1]
    assert (day.status["iob_u"], replay(day.rig.journal).differences) == (0, [])


def test_the_guard_withholds_two_hours_and_then_alarms_even_through_restarts():
    day = Day(extra=BOTH, mg_dl=60)
    for _ in range(29):
        day.wait(5)
        day.rig.restart()
    assert (stopped_min(day), day.pump.basal_u_per_h) == ([30] * 4, 1)
    assert "low_guard_spent" in day.alarms


@pytest.mark.parametrize("case", ["advise", "paused", "a person's rate", "silent"])
def test_when_the_guard_does_nothing(case):
    day = Day("advise" if case == "advise" else "auto", BOTH, mg_dl=85)
    if case == "paused":
        day.run("pause")
    elif case == "a person's rate":
        day.pump.temp_basals.append(TempBasal(day.rig.clock.now_s(), day.rig.clock.now_s() + 7200, 0.5))
    day.wait(60, 60, silent=case == "silent")
    assert not any(temp.amount == 0 for temp in day.pump.temp_basals)


def test_a_stop_that_the_pump_does_not_take_is_an_alarm_and_is_tried_again():
    day = Day(extra=BOTH, mg_dl=100)
    day.pump.withhold = lambda _: BolusResult(Reply.REFUSED, "it is set to percent")
    day.wait(10, by=-10)
    assert "percent" in day.alarms["low_guard_failed"]
    del day.pump.withhold
    day.wait(5, by=-5)
    assert (day.pump.basal_u_per_h, "low_guard_failed" in day.alarms) == (0, False)


def test_a_pump_that_cannot_have_the_guard_says_so_and_still_doses():
    day = Day("auto", BOTH)
    day.pump.read = lambda since_s, read=day.pump.read: replace(read(since_s), can_withhold=False)
    assert day.run("meal 60")["status"] == "sent"
    assert (day.status["low_guard"]["state"], list(day.alarms)) == ("unable", ["low_guard_failed"])


def test_a_meter_value_is_in_the_settings_unit_and_can_only_lower_a_dose():
    day = Day(extra='units = "mmol/L"', mg_dl=240)
    assert day.run("meal 60 --id a")["dose_u"] == 8
    assert day.run("log --meter 10")["meter_mg_dl"] == pytest.approx(180, abs=0.5)
    assert day.confirm(day.offer)["dose_u"] == 6
    day.run("log --meter 2.8")
    assert {"low_glucose", "very_low_glucose"} <= day.alarms.keys()


@pytest.mark.parametrize(
    ("mg_dl", "minutes", "raised"), [(251, 60, False), (251, 65, True), (250, 65, False)]
)
def test_high_glucose_stands_after_an_hour(mg_dl, minutes, raised):
    day = Day(mg_dl=240)
    day.wait(minutes, mg_dl)
    assert ("high_glucose" in day.alarms) is raised


@pytest.mark.parametrize(
    ("mg_dl", "code", "minutes"),
    [(50, "very_low_glucose", 15), (60, "low_glucose", 30), (300, "high_glucose", 120)],
)
def test_an_acknowledgement_is_a_snooze(mg_dl, code, minutes):
    day = Day(mg_dl=mg_dl)
    day.run(f"acknowledge {code}")
    day.wait(minutes - 1)
    day.rig.restart()
    assert code not in day.alarms
    day.wait(1)
    assert code in day.alarms
