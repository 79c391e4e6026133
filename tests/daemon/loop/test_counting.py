"""Insulin and meals that are easy to count twice, or not at all."""

from dataclasses import replace

import pytest

from bolusd.drivers.device import BolusResult, DeviceError
from bolusd.safety.delivery import Reply
from bolusd.safety.records import PumpBolus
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
