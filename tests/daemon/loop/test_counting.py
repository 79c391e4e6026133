"""Insulin and meals that are easy to count twice, or not at all."""

from dataclasses import replace

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.state.history import read_past
from bolusd.drivers.device import BolusResult, DeviceError
from bolusd.safety.delivery import Reply
from bolusd.safety.records import Dose, Meal, PumpBolus
from tests.daemon.loop.rig import Rig, codes


@pytest.mark.parametrize("ahead_h", [20, 30, 24 * 365])
@pytest.mark.parametrize("mended_while_running", [True, False])
def test_a_pen_dose_outlasts_a_boot_with_the_clock_ahead(tmp_path, ahead_h, mended_while_running):
    rig = Rig(tmp_path)
    rig.controller.log(8, None)
    rig.host.error_s = ahead_h * 3600
    rig.restart()
    rig.wait(2)
    rig.host.error_s = 0
    rig.wait(7, running=mended_while_running)
    rig.restart()
    assert rig.status()["iob_u"] > 7.5


def boot_with_the_clock_behind(rig, behind_h, pump_answers=True):
    """A Pi with no network goes on from the time that it last saved."""
    rig.wait(behind_h * 60, step_min=30, running=False)
    rig.host.error_s = -behind_h * 3600
    if not pump_answers:
        rig.radio.arm("out-of-range", 10_000)
    rig.restart()


@pytest.mark.parametrize("behind_h", [3, 30])
@pytest.mark.parametrize("pump_answers", [True, False])
@pytest.mark.parametrize("restarts_while_behind", [0, 1])
def test_a_pen_dose_logged_by_a_late_clock_outlasts_a_reboot(
    tmp_path, behind_h, pump_answers, restarts_while_behind
):
    rig = Rig(tmp_path)
    boot_with_the_clock_behind(rig, behind_h, pump_answers)
    rig.controller.log(8, None)
    for _ in range(restarts_while_behind):
        rig.restart()
    rig.wait(2)
    rig.host.error_s = 0
    rig.radio.disarm()
    rig.restart()
    assert rig.status()["iob_u"] > 7.5
    rig.wait(35)
    rig.wait(7 * 60, step_min=30, running=False)
    rig.restart()
    assert rig.status()["iob_u"] == 0


def with_a_hidden_bolus(folder):
    rig = Rig(folder)
    rig.wait(35)
    rig.radio.arm("frozen-history", 10_000)
    rig.pump.bolus(3000, keypad=True)
    rig.wait(20)
    return rig


def test_settling_waits_until_the_clocks_agree(tmp_path):
    rig = with_a_hidden_bolus(tmp_path)
    boot_with_the_clock_behind(rig, 3)
    with pytest.raises(BadInput, match="clock"):
        rig.controller.settle(3)
    rig.host.error_s = 0
    rig.restart()
    assert rig.controller.settle(3) == pytest.approx(3, abs=0.15)
    assert rig.status()["iob_u"] > 2.8


def test_insulin_settled_before_the_pump_has_answered_does_not_age_either(tmp_path):
    rig = with_a_hidden_bolus(tmp_path)
    boot_with_the_clock_behind(rig, 3, pump_answers=False)
    rig.controller.settle(3)
    rig.host.error_s = 0
    rig.restart()
    assert rig.status()["iob_u"] > 2.8


def test_a_history_keeps_the_time_that_was_logged_before_the_pump_had_answered(tmp_path):
    rig = Rig(tmp_path)
    boot_with_the_clock_behind(rig, 0, pump_answers=False)
    time_s = rig.controller.log(8, 80).time_s
    rig.wait(120, step_min=30, running=False)
    rig.restart()
    history = read_past(rig.journal, rig.settings.zone).history
    assert (history.boluses, history.meals) == ((Dose(time_s, 8),), (Meal(time_s, 80),))


def test_food_logged_before_the_pump_has_answered_still_counts_after_a_restart(tmp_path):
    rig = Rig(tmp_path)
    boot_with_the_clock_behind(rig, 0, pump_answers=False)
    rig.controller.log(None, 15)
    rig.restart()
    assert rig.eaten_g() == [15]


def test_a_pen_dose_ages_through_a_stop_if_the_pump_had_vouched_for_the_clock(tmp_path):
    rig = Rig(tmp_path)
    rig.radio.arm("out-of-range", 10_000)
    rig.wait(20)
    rig.controller.log(8, None)
    rig.wait(7 * 60, step_min=30, running=False)
    rig.restart()
    assert rig.status()["iob_u"] == 0


def test_nothing_is_written_after_an_error_that_ends_the_daemon(tmp_path, monkeypatch):
    rig = Rig(tmp_path)
    rig.controller.log(8, None)
    append = rig.journal.append

    def append_and_fail(*arguments):
        append(*arguments)
        monkeypatch.undo()
        raise MemoryError

    monkeypatch.setattr(rig.journal, "append", append_and_fail)
    rig.host.error_s = -3 * 3600
    with pytest.raises(MemoryError):
        rig.wait(1)
    rig.restart()
    rig.host.error_s = 0
    rig.wait(6)
    assert rig.status()["iob_u"] > 7.5


def test_a_running_extended_bolus_counts_in_full_and_voids_no_proposal(tmp_path):
    rig = Rig(tmp_path)
    rig.pump.bolus(3000, keypad=True, duration_s=3 * 3600)
    rig.wait(70, step_min=10)
    proposal = rig.meal(80)
    assert proposal["iob_u"] > 2.7
    rig.wait(4)
    assert rig.confirm(proposal)["status"] == "sent"


def test_settling_counts_what_the_reservoir_lost_while_history_was_in_doubt(tmp_path):
    rig = Rig(tmp_path, mode="auto")
    rig.wait(35)
    rig.radio.arm("frozen-history")
    rig.meal(30)
    rig.wait(10)
    rig.pump.set_temp_basal(4, 1800)
    rig.wait(25)
    assert rig.controller.settle(3) == pytest.approx(3 + 3 * 25 / 60, abs=0.1)


def test_a_late_record_corrects_a_wrong_settlement(tmp_path, monkeypatch):
    rig = Rig(tmp_path, mode="auto")

    def silent(since_s):
        raise DeviceError("silent")

    def bolus_and_fall_silent(approval, bolus=rig.driver.bolus):
        bolus(approval)
        monkeypatch.setattr(rig.driver, "read", silent)
        return BolusResult(Reply.UNKNOWN, "lost")

    rig.driver.bolus = bolus_and_fall_silent
    rig.meal(60)
    assert rig.controller.settle(0) == 0
    monkeypatch.undo()
    rig.wait(6)
    status = rig.status()
    assert (status["last_decision"]["status"], status["last_decision"]["delivered_u"]) == ("delivered", 6)
    assert (status["iob_u"], status["alarms"]) == (pytest.approx(6, abs=0.1), [])


def test_while_a_meal_is_uncovered_one_under_another_id_waits_for_a_person(tmp_path):
    rig = Rig(tmp_path, mode="auto", mg_dl=65)
    rig.meal(60, "lunch")
    rig.wait(70, 240, step_min=10)
    again = rig.meal(30)
    assert (again["status"], rig.commanded_u()) == ("proposed", [])
    assert "earlier_uncovered" in codes(again)


def test_a_late_record_of_an_earlier_dose_cannot_hide_an_unsettled_one_from_a_restart(tmp_path):
    rig = Rig(tmp_path, mode="auto")
    rig.driver.bolus = lambda _: BolusResult(Reply.UNKNOWN, "lost")
    rig.meal(60, "first")
    (first,) = (attempt.delivery for attempt in rig.controller.state.unsettled)
    rig.wait(70, step_min=10)
    rig.driver.bolus = lambda _: BolusResult(Reply.ACCEPTED)
    assert rig.confirm(rig.meal(30, "second"))["status"] == "sent"
    rig.wait(10, step_min=10)

    def read_with_the_late_record(since_s, read=rig.driver.read):
        state, late = read(since_s), PumpBolus("late", first.time_s, 6000, 6000)
        return replace(state, boluses=(late,) if late.time_s >= since_s else ())

    rig.driver.read = read_with_the_late_record
    rig.wait(10, step_min=10)
    assert rig.status()["iob_u"] > 6
    rig.wait(30 * 60, step_min=180)
    rig.restart()
    assert "unsettled_delivery" in codes(rig.meal(50))


def test_a_bolus_does_not_age_when_the_pumps_clock_goes_forward_unrecorded(tmp_path):
    rig = Rig(tmp_path)
    rig.wait(35)
    rig.confirm(rig.meal(80))
    rig.wait(20)
    rig.pump.shift_clock(-3 * 3600)
    rig.wait(20)
    before_u = rig.status()["iob_u"]
    rig.radio.arm("frozen-history")
    rig.pump.shift_clock(3 * 3600)
    assert rig.meal(20, "snack")["iob_u"] == pytest.approx(before_u, abs=0.05)
    assert before_u > 6


@pytest.mark.parametrize(("alarm", "status"), [(None, "not_delivered"), ("occlusion", "uncertain")])
def test_after_an_alarm_only_a_record_or_a_person_settles_a_bolus(tmp_path, monkeypatch, alarm, status):
    """A blockage can stop a bolus at too little for the reservoir to show."""
    rig = Rig(tmp_path)
    rig.wait(35)
    rig.radio.arm("lost-bolus-packet")
    sent, read = rig.confirm(rig.meal()), rig.driver.read
    assert sent["status"] == "uncertain"
    with monkeypatch.context() as patch:
        patch.setattr(rig.driver, "read", lambda since_s: replace(read(since_s), alarm=alarm))
        rig.wait(3)
    rig.restart()
    rig.wait(20)
    assert rig.controller.state.cases[sent["id"]].status == status
