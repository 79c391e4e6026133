"""The pump's end against commands that our own driver would never send."""

import json

import pytest

from bolusd.daemon.errors import BadInput, Failure
from bolusd.hil.devices.mqtt_pump import Ledger
from bolusd.hil.devices.pump import VirtualPump
from tests.drivers.mqtt.bench import NOW_S, Bench

BOLUS = "bolusd/rig1/pump/bolus"


class Rig(Bench):
    def __init__(self, folder):
        super().__init__(folder)
        self.end, self.truth = self.pump_end(truth=VirtualPump(self.clock, max_bolus_mu=5000))
        self.daemon, self.replies = self.listen("daemon", "pump/reply")

    def ask(self, topic, message, retain=False):
        self.replies.clear()
        self.daemon.publish(topic, json.dumps(message).encode(), retain)
        self.settle()
        return self.replies[0][1] if self.replies else None

    def command(self, **change):
        state = self.ask("bolusd/rig1/pump/read", {"v": 1, "nonce": "r", "history_s": 60})
        terms = {"id": "lunch", "pump_id": "123456", "dose_mu": 1000, "deadline": self.clock.now_s() + 60}
        return {"v": 1, "nonce": "c", "token": state["token"], **terms, **change}


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as parts:
        yield parts


def test_an_id_doses_once_even_after_the_pumps_end_restarts(rig):
    for _ in range(2):
        assert rig.ask(BOLUS, rig.command())["result"] == "accepted"
        rig.clock.advance(600)
        assert "another amount" in rig.ask(BOLUS, rig.command(dose_mu=2000))["detail"]
        rig.stop(rig.end.link)
        rig.end, _ = rig.pump_end(truth=rig.truth)
    assert len(rig.truth.boluses()) == 1


def test_the_id_is_on_disk_before_the_insulin_moves(rig):
    seen = []
    rig.truth.on_bolus = lambda _: seen.append((rig.folder / "rig1.ids").read_bytes())
    rig.ask(BOLUS, rig.command())
    assert seen == [b'{"v":1,"id":"lunch","dose_mu":1000}\n']


def test_an_id_that_cannot_be_stored_is_not_dosed(rig):
    (rig.folder / "rig1.ids").unlink()
    (rig.folder / "rig1.ids").mkdir()
    assert "could not be stored" in rig.ask(BOLUS, rig.command())["detail"]
    assert rig.truth.boluses() == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pump_id": "654321"}, "another pump"),
        ({"token": "guess"}, "token"),
        ({"deadline": NOW_S - 1}, "deadline"),
        ({"dose_mu": 5050}, "above_maximum"),
        ({"dose_mu": 1001}, "bad_amount"),
    ],
)
def test_the_pump_keeps_its_own_limits(rig, change, cause):
    reply = rig.ask(BOLUS, rig.command(**change))
    assert (reply["result"], rig.truth.boluses()) == ("refused", [])
    assert cause in reply["detail"]


def test_a_token_lapses_with_time_use_and_any_other_bolus(rig):
    command = rig.command(deadline=NOW_S + 9999)
    rig.clock.advance(121)
    assert "expired" in rig.ask(BOLUS, command)["detail"]
    command = rig.command()
    rig.truth.bolus(100, keypad=True)
    rig.clock.advance(30)
    assert "after the token" in rig.ask(BOLUS, command)["detail"]
    command = rig.command(dose_mu=100)
    assert rig.ask(BOLUS, command)["result"] == "accepted"
    rig.clock.advance(30)
    assert "not the latest" in rig.ask(BOLUS, command | {"id": "second"})["detail"]


def test_a_retained_or_malformed_command_is_ignored(rig):
    assert rig.ask(BOLUS, rig.command(), retain=True) is None
    for change in ({"v": 2}, {"dose_mu": 1.0}, {"dose_mu": -1000}, {"deadline": None}, {"id": None}):
        assert rig.ask(BOLUS, rig.command(**change)) is None
    assert rig.truth.boluses() == []


def test_only_this_rigs_daemon_can_command_the_pump(rig):
    command = rig.command()
    assert rig.mosquitto_pub(None, BOLUS, command).returncode != 0
    assert rig.mosquitto_pub("daemon", BOLUS, command, password="wrong").returncode != 0
    for role, name in (("carer", "rig1"), ("cgm", "rig1"), ("daemon", "rig2")):
        for topic in (BOLUS, "bolusd/rig1/pump/reply"):
            assert b"Not authorized" in rig.mosquitto_pub(role, topic, command, "-V", "5", rig=name).stderr
    rig.settle()
    assert rig.truth.boluses() == []
    assert rig.ask(BOLUS, command)["result"] == "accepted"


def test_an_unknown_fault_is_bad_input(rig):
    with pytest.raises(BadInput, match="lost-bolus-ack"):
        rig.end.arm("lost-ack")


def test_a_ledger_survives_a_cut_line_but_not_damage(tmp_path):
    path = tmp_path / "ids"
    path.write_bytes(b'{"v":1,"id":"a","dose_mu":100}\n{"v":1,"id":"b","do')
    Ledger(path).add("c", 200)
    assert Ledger(path).doses_mu == {"a": 100, "c": 200}
    path.write_bytes(b"damaged\n")
    with pytest.raises(Failure, match="cannot be read"):
        Ledger(path)
