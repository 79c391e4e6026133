"""The daemon spares the pump's battery and the SD card, and misses nothing by it."""

from contextlib import closing

import pytest

from bolusd.daemon.loop.controller.requests import Request, carry_out
from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.recorder import restore
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.pump import COARSE_STEPS
from bolusd.safety.records import Reading
from tests.daemon.loop.rig import Rig, codes

PACKETS_AN_HOUR_IN_VERSION_0_1 = 20 * 286  # `bolusd-hil benchmark wear --release` counts them


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)


def with_an_old_pump(rig):
    rig.pump.steps = COARSE_STEPS
    rig.radio = rig.pump_link._wire._emulator = MedtronicEmulator(rig.pump, rig.clock, model="522")
    rig.restart()


def counted(owner, name):
    calls, method = [], getattr(owner, name)
    setattr(owner, name, lambda *given: calls.append(given) or method(*given))
    return calls


def on_disk(rig):
    with closing(Journal(rig.settings.journal)) as journal:
        return restore(journal)


@pytest.mark.parametrize("is_old", [False, True])
def test_quiet_hours_cost_little_and_look_well(rig, is_old):
    if is_old:
        with_an_old_pump(rig)
    before, writes = rig.radio.packets, counted(rig.journal, "append")
    for _ in range(5 * 30):
        rig.wait(2)
        status = rig.status()
        assert (status["can_dose"], status["pump"]["state"], status["alarms"]) == (True, "normal", [])
    assert rig.radio.packets - before <= 5 * PACKETS_AN_HOUR_IN_VERSION_0_1 / 4
    assert 4 <= len(writes) <= 5


def test_a_keypad_bolus_during_the_rest_is_seen_before_a_decision_and_before_a_command(rig):
    rig.wait(1)
    rig.pump.bolus(1000, keypad=True)
    rig.wait(6)
    assert rig.status()["pump"]["age_s"] > 6 * 60
    assert (proposal := rig.meal())["iob_u"] == pytest.approx(1, abs=0.02)
    rig.pump.bolus(1000, keypad=True)
    rig.wait(1)
    assert "proposal_voided" in codes(rig.confirm(proposal))
    assert rig.commanded_u() == []


def test_only_looking_takes_a_resting_pump_for_fresh(rig):
    rig.wait(10)
    monitor = rig.controller.monitor
    assert (
        rig.controller.snapshots.take().rig.pump.time_s
        == monitor.pump_state.time_s
        < rig.clock.now_s() - 9 * 60
    )
    view = View.of(rig.controller)
    assert view.status(rig.clock.now_s())["ready"]
    assert not view.status(rig.clock.now_s() + 6 * 60)["ready"]  # the loop has hung


@pytest.mark.parametrize(("asked", "alarm_within_min"), [(False, 19), (True, 6)])
def test_a_pump_that_falls_silent_raises_the_alarm_and_is_tried_less_and_less(rig, asked, alarm_within_min):
    rig.radio.arm("out-of-range")
    if asked:
        rig.meal()
    rig.wait(alarm_within_min)
    assert "pump_silent" in rig.alarms()
    rig.wait(15)
    reads = counted(rig.driver, "read")
    rig.wait(60)
    assert len(reads) <= 14
    rig.radio.disarm()
    rig.wait(6)
    assert "pump_silent" not in rig.alarms()


def test_a_pump_that_needs_a_person_is_watched_more_closely(rig):
    rig.pump.suspend()
    rig.wait(16)
    assert "pump_suspended" in rig.alarms()
    rig.pump.resume()
    rig.wait(4)
    assert rig.status()["can_dose"]


def test_a_delivery_that_never_settles_is_polled_less_and_less(rig):
    proposal = rig.meal()
    rig.radio.arm("frozen-history")
    rig.confirm(proposal)
    reads = counted(rig.driver, "read")
    for _ in range(3 * 360):
        rig.clock.advance(10)
        rig.controller.act()
    assert "uncertain_delivery" in rig.alarms()
    assert len(reads) < 50  # not one every 10 s
    rig.radio.disarm()
    rig.wait(16)
    assert rig.status()["last_decision"]["status"] == "delivered"


def test_a_long_bolus_on_an_old_pump_is_not_uncertain(tmp_path):
    rig = Rig(tmp_path)
    rig.config.write_text(rig.config.read_text().replace("max_bolus_u = 12", "max_bolus_u = 20"))
    with_an_old_pump(rig)
    assert rig.confirm(rig.meal(180))["dose_u"] >= 17
    for _ in range(16):
        rig.wait(1)
        assert "uncertain_delivery" not in rig.alarms()
    assert rig.status()["last_decision"]["status"] == "delivered"


def test_the_battery_alarm_comes_before_the_radio_stops_and_does_not_flicker(rig):
    for volts, percent, stands in ((1.26, 28, False), (1.25, 24, True), (1.27, 31, True), (1.45, 93, False)):
        rig.pump.battery_v = volts
        rig.wait(16)
        status = rig.status()
        assert (status["pump"]["battery_v"], status["pump"]["battery_pct"]) == (volts, percent)
        assert ("pump_battery" in rig.alarms(), status["can_dose"]) == (stands, True)


@pytest.mark.parametrize(
    "event",
    [
        lambda rig: rig.controller.log(1, None),
        lambda rig: rig.controller.pause("tester"),
        lambda rig: rig.confirm(rig.meal()),
        lambda rig: (rig.confirm(rig.meal()), rig.wait(6)),
        lambda rig: (rig.pump.bolus(500, keypad=True), rig.clock.advance(60), rig.controller.monitor.read()),
        lambda rig: rig.wait(15, mg_dl=60),
        lambda rig: carry_out(Request("sync"), rig.controller),
    ],
    ids=["logged", "paused", "sent", "settled", "keypad", "low", "sync"],
)
def test_what_matters_is_on_disk_at_once_with_all_that_came_before(rig, event):
    rig.wait(31)
    assert len(on_disk(rig).readings) == len(rig.controller.state.readings) - 6
    event(rig)
    stored, live = on_disk(rig), rig.controller.state
    assert (stored.attempts, stored.records, stored.logged) == (live.attempts, live.records, live.logged)
    assert stored.paused_by == live.paused_by
    assert [r for r in stored.readings if r.mg_dl < 70] == [r for r in live.readings if r.mg_dl < 70]
    assert len(stored.readings) >= 7


def test_readings_lost_in_a_crash_are_read_again(rig):
    rig.wait(50)
    values = [reading.mg_dl for reading in rig.controller.state.readings]
    rig.restart()
    assert [reading.mg_dl for reading in on_disk(rig).readings] == values


@pytest.mark.parametrize(("ahead", "is_held"), [(2, False), (3, True)])
def test_three_future_readings_stop_dosing_for_half_an_hour(rig, ahead, is_held):
    """A source that takes local time for UTC: its past readings are older than they look, too."""
    cgm = rig.controller.monitor._cgm
    read, now_s = cgm.read, rig.clock.now_s()
    future = [Reading(now_s + 900 * n, 60) for n in range(1, ahead + 1)]
    cgm.read = lambda since_s: [*read(since_s), *future]
    rig.wait(1)
    rig.restart()
    rig.wait(27)
    assert ("future_readings" in codes(rig.meal())) is is_held
    rig.wait(3)
    assert rig.status()["can_dose"]
