"""The settings file is edited while the daemon runs."""

from dataclasses import replace

import pytest

from bolusd.daemon.settings_change import SettingsFile, compare
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.safety.limits import BOUNDS
from tests.daemon.loop.rig import Rig, codes

EXTRA = 'participant = "P07"\nfollow_up = true\nlow_guard = true'


def watched(folder, mode="auto", **options):
    rig = Rig(folder, mode, EXTRA, **options)
    rig.controller.monitor.look_at_settings = SettingsFile(rig.config, rig.settings).change
    return rig


def edit(rig, old, new):
    text = rig.config.read_text()
    assert old in text
    rig.config.write_text(text.replace(old, new))


STRICTER = [
    ('"auto"', '"advise"', "mode"),
    ('"auto"', '"confirm"', "mode"),
    ("max_bolus_u = 12", "max_bolus_u = 3", "max_bolus_u"),
    ("max_iob_u = 20", "max_iob_u = 19", "max_iob_u"),
    *(
        ("[limits]", f"[limits]\n{key} = {value}", key)
        for key, value in {
            **{"max_hourly_u": 19, "max_carbs_g": 200, "max_auto_carbs_g": 90, "max_follow_up_u": 2},
            **{"low_mg_dl": 80, "max_reading_age_min": 10, "min_interval_min": 30, "proposal_min": 4},
            **{"insulin_peak_min": 90, "insulin_duration_h": 7},
        }.items()
    ),
    ("follow_up = true", "", "follow_up"),
    ("follow_up = true", 'follow_up = true\nmethod = "calculator"', "method"),
    ("P07", "P08", "participant"),
    ("123456", "654321", "pump"),
    ("ratio_g_per_u = 10", 'ratio_g_per_u = {"00:00" = 9, "18:00" = 11}', "calculator"),
    ("max_bolus_u = 12", "max_bolus_u = 1,5", "cannot be read"),
]


def test_every_limit_is_tried():
    assert BOUNDS.keys() <= {named for _, _, named in STRICTER}


@pytest.mark.parametrize(("old", "new", "named"), STRICTER)
def test_a_stricter_or_unreadable_file_holds_dosing(tmp_path, old, new, named):
    rig = watched(tmp_path)
    edit(rig, old, new)
    decision, status = rig.meal(), rig.status()
    assert (decision["status"], rig.commanded_u()) == ("refused", [])
    assert "settings_changed" in codes(decision) & rig.alarms()
    assert (status["can_dose"], named in status["settings_changed"]["message"]) == (False, True)


def test_the_hold_reaches_a_waiting_proposal_and_ends_with_a_restart(tmp_path):
    rig = watched(tmp_path, "confirm")
    proposal = rig.meal()
    edit(rig, "max_bolus_u = 12", "max_bolus_u = 3")
    assert (proposal["dose_u"] > 3, rig.confirm(proposal)["status"]) == (True, "refused")
    rig.restart()
    rig.confirm(rig.meal())
    assert (rig.commanded_u(), rig.status()["settings_changed"]) == ([3], None)


def test_the_hold_ends_when_a_lost_file_is_put_back(tmp_path):
    rig = watched(tmp_path)
    text = rig.config.read_text()
    rig.config.unlink()
    assert not rig.status()["can_dose"]
    rig.config.write_text(f"# Only a comment is new.\n{text}")
    assert (rig.status()["can_dose"], rig.status()["settings_changed"], rig.alarms()) == (True, None, set())


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('"confirm"', '"auto"', "mode"),
        ("max_bolus_u = 12", "max_bolus_u = 25", "limits.max_bolus_u"),
        ("[limits]", "[limits]\nmax_hourly_u = 30", "limits.max_hourly_u"),
        ("ratio_g_per_u = 10", "ratio_g_per_u = 5", "calculator"),
    ],
)
def test_a_looser_file_is_said_on_each_decision_and_does_not_apply(tmp_path, old, new, key):
    rig = watched(tmp_path, "confirm")
    before = rig.meal()
    edit(rig, old, new)
    assert "settings_changed" in codes(rig.confirm(before))
    assert rig.commanded_u() == [before["dose_u"]]
    assert rig.status()["settings_changed"]["keys"] == [key]
    rig.wait(20, step_min=5)
    after = rig.meal(20)
    assert "settings_changed" in codes(after) - rig.alarms()


@pytest.mark.parametrize(
    ("old", "new", "stops"),
    [
        ("max_bolus_u = 12", "max_bolus_u = 3", True),
        ("max_bolus_u = 12", "max_bolus_u =", True),
        ("low_guard = true", "", False),
        ('"auto"', '"advise"', False),
    ],
)
def test_the_low_guard_goes_on_unless_the_file_turns_it_off(tmp_path, old, new, stops):
    rig = watched(tmp_path, mg_dl=100)
    edit(rig, old, new)
    rig.wait(10, 62)
    assert bool(rig.pump.withheld()) is stops
    assert rig.status()["low_guard"]["state"] == ("stopped" if stops else "held")


@pytest.mark.parametrize("device", ["cgm", "pump", None])
@pytest.mark.parametrize(
    "edited", [{"rig": "rig2"}, {"host": "127.0.0.1"}, {"port": 1883}, {"username": "u"}]
)
def test_another_rig_or_broker_is_another_device_if_one_is_on_mqtt(tmp_path, device, edited):
    running = replace(Rig(tmp_path).settings, mqtt=BrokerSettings("localhost", "rig1"))
    if device:
        running = replace(running, **{device: type(getattr(running, device))("mqtt")})
    change = compare(running, replace(running, mqtt=replace(running.mqtt, **edited)))
    assert change.holds_dosing == (device is not None and "username" not in edited)
