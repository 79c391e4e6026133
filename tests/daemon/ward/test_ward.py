"""What the ward believes, on a clock that the test moves."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.daemon.errors import BadInput
from bolusd.daemon.ward.settings import MAX_RIGS, WardSettings, load_ward_settings
from bolusd.daemon.ward.ward import Ward
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.clock import VirtualClock
from tests.daemon.loop.rig import SETTINGS
from tests.daemon.ward.statuses import RELEASED, status

OFFLINE = b'{"v":1,"online":false}'


class Desk:
    def __init__(self, **settings):
        self.clock, self.fault = VirtualClock(RELEASED["sent"]), None
        self.ward = Ward(
            WardSettings(BrokerSettings("localhost", "ward"), **settings), self.clock, lambda: self.fault
        )
        self.ward.overview()

    def send(self, rig="rig1", stored=False, ago_s=0, **changes):
        payload = status(self.clock.now_s() - ago_s, **changes)
        self.ward.hear(f"bolusd/{rig}/status", payload, stored)
        return payload

    def after(self, seconds=0):
        """The worst card."""
        self.clock.advance(seconds)
        return self.ward.overview().cards[0]

    def notified(self):
        return [(a.who, a.code, a.calls) for a in self.ward.to_notify()]


def test_a_rig_on_the_released_version_is_shown_and_its_low_is_passed_on():
    desk = Desk()
    desk.ward.hear("bolusd/rig1/status", json.dumps(RELEASED).encode(), False)
    card = desk.after()
    assert (card.who, card.is_current, card.report.glucose.mg_dl, len(card.trace)) == ("rig1", True, 62, 1)
    assert desk.notified() == [("rig1", "low_glucose", True)]


@pytest.mark.parametrize(("state", "relayed"), [("ok", 0), ("failing", 1), ("silent", 1)])
def test_alarms_are_passed_on_only_for_a_rig_that_cannot_send_them(state, relayed):
    desk = Desk()
    desk.send(alarms=["low_glucose", "low_reservoir"], notifier={"state": state, "message": "So."})
    assert (len(desk.notified()), len(desk.after().report.warnings)) == (relayed, relayed)


def test_a_low_that_was_passed_on_does_not_end_when_the_rigs_notifier_returns():
    desk = Desk()
    for state in ("silent", "ok"):
        desk.send(alarms=["low_glucose"], notifier={"state": state, "message": "So."})
        assert desk.notified() == [("rig1", "low_glucose", True)]


def test_one_low_is_one_alarm_on_its_card_and_sounds_until_all_are_acknowledged():
    desk, seen = Desk(), [{"code": "very_low_glucose", "message": "", "since": ""}]
    desk.send(alarms=["falling_glucose", "very_low_glucose", "low_glucose", "pump_alarm"])
    assert [alarm.code for alarm in desk.after(1).shown_alarms] == ["very_low_glucose", "pump_alarm"]
    desk.send(alarms=["falling_glucose"], acknowledged_alarms=seen)
    assert [alarm.code for alarm in desk.after().shown_alarms] == ["falling_glucose"]


def test_the_worst_come_first():
    desk = Desk()
    desk.send("dead")
    desk.clock.advance(120)
    seen = [{"code": "low_glucose", "message": "Low.", "since": ""}]
    for rig, changes in {
        "rig10": {},
        "rig9": {},
        "high": {"mg_dl": 240},
        "stored": {"stored": True},
        "reservoir": {"alarms": ["low_reservoir"]},
        "sensor": {"alarms": ["sensor_error"]},
        "low": {"mg_dl": 66, "alarms": ["low_glucose"]},
        "lower": {"mg_dl": 50, "acknowledged_alarms": seen},
    }.items():
        desk.send(rig, **changes)
    order = " ".join(card.rig for card in desk.ward.overview().cards)
    assert order == "lower low dead sensor reservoir stored high rig9 rig10"


@pytest.mark.parametrize("ago_s", [0, -86_400])
def test_a_stored_status_is_never_current_whatever_its_date(ago_s):
    desk = Desk()
    desk.send(stored=True, ago_s=ago_s)
    assert (desk.after().state, desk.after().is_current) == ("unconfirmed", False)
    assert desk.after(120).state == "silent"
    desk.send(stored=True)
    assert desk.notified() == [("rig1", "rig_silent", True)]
    desk.clock.advance(1)
    desk.send()
    assert (desk.after().is_current, desk.notified()) == (True, [])


@pytest.mark.parametrize("ahead_s", [0, 86_400])
def test_a_hung_rig_that_repeats_its_last_status_is_silent(ahead_s):
    desk = Desk()
    payload = desk.send(ago_s=-ahead_s)
    assert desk.after(119).state == "live"
    desk.ward.hear("bolusd/rig1/status", payload, False)
    assert desk.after(1).state == "silent"


def test_an_old_status_or_an_old_reading_is_not_current_though_it_has_just_come():
    desk = Desk()
    desk.send(ago_s=600)
    assert "dated 10 min ago" in desk.after(10).alarms[0].message
    desk.clock.advance(800)
    desk.send(glucose=RELEASED["glucose"])
    assert (desk.after().state, desk.after().is_current) == ("live", False)


def test_a_rig_that_dies_while_low_keeps_its_low_and_can_be_snoozed():
    desk = Desk()
    desk.send(participant="P01", alarms=["low_glucose"])
    desk.ward.hear("bolusd/rig1/online", OFFLINE, False)
    assert desk.notified() == [("P01 (rig1)", "rig_silent", True), ("P01 (rig1)", "low_glucose", True)]
    desk.ward.acknowledge("rig1", "anna")
    assert (desk.after(1799).calls, desk.after(1).calls) == (False, True)


def test_a_listed_rig_that_is_never_heard_is_silent_and_an_ignored_one_is_not_shown():
    desk = Desk(rigs={"rig1": ""}, ignore=("rig2",))
    desk.send("rig2", mg_dl=40)
    desk.send("<b>", mg_dl=40)
    assert desk.after(119).state == "unconfirmed"
    assert (desk.after(1).state, len(desk.ward.overview().cards)) == ("silent", 1)


def test_a_lost_broker_is_one_alarm_and_leaves_nothing_current():
    desk = Desk()
    desk.send("rig1"), desk.send("rig2")
    desk.fault = "it is away"
    assert (desk.after().is_current, desk.notified()) == (False, [])
    assert (desk.after(600).state, desk.notified()) == ("silent", [("The ward", "broker_lost", True)])
    desk.fault = None
    assert desk.notified() == []
    desk.send("rig1")
    assert (desk.after(10).rig, desk.notified()) == ("rig2", [("rig2", "rig_silent", True)])


def test_a_chart_holds_three_hours_of_one_person():
    desk = Desk()
    for _ in range(100):
        desk.clock.advance(300)
        desk.send(participant="P01")
    assert len(desk.after().trace) == 37
    desk.send(participant="P02")
    assert len(desk.after().trace) == 1


def test_a_flood_of_rigs_is_bounded_and_said():
    desk = Desk()
    for number in range(MAX_RIGS + 1):
        desk.ward.hear(f"bolusd/r{number}/online", b'{"v":1,"online":true}', False)
    overview = desk.ward.overview()
    assert (len(overview.cards), overview.alarms[0].code) == (MAX_RIGS, "too_many_rigs")


@pytest.mark.parametrize(
    "payload", [b"\xff", b"[]", b'{"v":2}', status(RELEASED["sent"], mg_dl=float("nan"))]
)
def test_a_status_that_cannot_be_read_is_an_alarm(payload):
    desk = Desk()
    desk.send()
    desk.ward.hear("bolusd/rig1/status", payload, False)
    assert "cannot be read" in desk.after(10).alarms[0].message


KEYS = st.sampled_from(
    [*RELEASED, *RELEASED["glucose"], "trace", "time_s", "notifier", "participant", "code", "logged"]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(KEYS, JSON)
def test_no_value_in_a_status_hides_a_rig(key, value):
    desk = Desk()
    desk.ward.hear("bolusd/rig1/status", json.dumps(RELEASED | {key: value}).encode(), False)
    assert desk.after().rig == "rig1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "mqtt.host is missing"),
        (SETTINGS.format(mode="auto", extra=""), "is a rig's settings file"),
        ('mqtt.host = "broker.example"', "must use TLS"),
        ('mqtt.host = "localhost"\nrigs.rig1 = "javascript:alert(1)"', "rigs.rig1 must be"),
        ('mqtt.host = "localhost"\nrigs.rig1 = ""\nignore = ["rig1"]', "in rigs too"),
    ],
)
def test_a_fault_in_the_settings_is_named(tmp_path, text, message):
    (tmp_path / "ward.toml").write_text(text)
    with pytest.raises(BadInput, match=message):
        load_ward_settings(tmp_path / "ward.toml")
