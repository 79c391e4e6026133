import fcntl
import json
import os
import shutil
import socket
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.loop.journal.entries import Paused
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.loop.state.reasons import Hold
from bolusd.daemon.settings import load_settings
from bolusd.daemon.setup import host, installed
from bolusd.daemon.setup.access import check_permissions, check_port
from bolusd.daemon.setup.devices import judge
from bolusd.drivers.clock import SystemClock
from bolusd.hil.bench.folder import write_settings
from bolusd.hil.bench.stands import MqttStand, SerialStand
from bolusd.hil.bench.wearer import Wearer, fasting_adult
from bolusd.safety.reasons import Rule
from tests.hil.bench.processes import daemon, status
from tests.support import need_program


@pytest.fixture(scope="module")
def patient():
    return fasting_adult(round(time.time()) - 1)


@pytest.fixture
def rig(request, tmp_path, patient):
    """The bench's devices in this process, with settings that name them. Whatever a test does, none may dose."""
    clock, given = SystemClock(), []
    wearer = Wearer(patient, clock, given.append)
    with ExitStack() as stack:
        if getattr(request, "param", "serial") == "mqtt":
            need_program("mosquitto", "mosquitto")
            stand = MqttStand(stack, tmp_path, wearer.pump, clock)
        else:
            stand = SerialStand(stack, tmp_path, wearer.pump, clock, speed=1e5)
        stand.show(wearer.live())
        config = write_settings(tmp_path, wearer, stand.tables)
        yield SimpleNamespace(config=config, folder=tmp_path, stand=stand, pump=wearer.pump)
    assert given == []


@pytest.fixture
def doctor(rig, capsys):
    """Returns what was found and how to mend it, by result and check."""

    def run():
        code = main(["doctor", "--config", str(rig.config), "--json"])
        report = json.loads(capsys.readouterr().out)
        results = {result: {} for result in ("ok", "warning", "failed", "skipped")}
        for finding in report["checks"]:
            assert bool(finding["mend"]) is (finding["result"] in ("warning", "failed"))
            results[finding["result"]][finding["check"]] = f"{finding['found']} {finding['mend']}"
        assert report["ok"] is (code == 0) is (not results["failed"])
        return SimpleNamespace(code=code, **results)

    return run


def edit(rig, old, new):
    text = rig.config.read_text()
    assert old in text
    rig.config.write_text(text.replace(old, new))


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("rig", ["serial", "mqtt"], indirect=True)
def test_a_sound_rig_passes_and_no_file_changes(rig, doctor):
    before = files_in(rig.folder)
    report = doctor()
    assert report.failed == report.skipped == {}
    assert {"settings", "permissions", "model", "journal", "cgm", "pump"} <= report.ok.keys()
    assert files_in(rig.folder) == before


@pytest.mark.parametrize(
    ("old", "new", "check", "words"),
    [
        ("max_bolus_u = 15", "max_bolus_u = 99", "settings", "max_bolus_u"),
        ("/model.json", "/bolusd.toml", "model", "bolusd train"),
        ("/journal.sqlite", "/bolusd.toml", "journal", "Move it aside"),
        ("/journal.sqlite", "/gone/journal.sqlite", "permissions", "mkdir"),
        ("/control.sock", "/bolusd.toml", "permissions", "`socket`"),
        ('/pump"', '/gone"', "pump_port", "pump.port"),
        ('/cgm"', '/bolusd.toml"', "cgm_port", "not a serial port"),
        ('"UTC"', '"Asia/Tokyo"', "pump", "`timezone`"),
    ],
)
def test_a_wrong_setting_fails_its_own_check(rig, doctor, old, new, check, words):
    edit(rig, old, new)
    report = doctor()
    assert report.failed.keys() == {check}
    assert words in report.failed[check]
    assert report.code == (2 if check == "settings" else 1)


def test_one_port_for_both_devices_is_never_opened(rig, doctor):
    edit(rig, '/pump"', '/cgm"')
    assert doctor().skipped.keys() == {"cgm", "pump"}


def test_the_devices_own_faults_are_named(rig, doctor):
    edit(rig, "basal_u_per_h = 1.7", "basal_u_per_h = 0.7")
    rig.pump.suspend()
    with os.fdopen(os.open(rig.folder / "cgm", os.O_RDONLY | os.O_NOCTTY), "rb") as port:
        fcntl.flock(port, fcntl.LOCK_EX)
        report = doctor()
    assert "another program" in report.failed["cgm"]
    assert "Resume it" in report.failed["pump"]
    assert "1.7 U/h" in report.warning["pump"]


def test_a_full_disk_and_a_file_open_to_all_fail(rig, doctor, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=199e6))
    rig.config.chmod(0o666)
    report = doctor()
    assert "199 MB" in report.failed["disk"]
    assert "chmod o-w" in report.failed["permissions"]


def test_the_clock(rig, doctor):
    settings = load_settings(rig.config)
    cases = ((0, True), (2e9, False), (2e9, None), (2e9, True))
    assert [host.check_clock(settings, *case).result for case in cases] == [
        "failed",
        "warning",
        "warning",
        "ok",
    ]
    with closing(Journal(settings.journal, create=True)) as journal:
        journal.append(time.time() + 3600, Paused(True, "tester"))
    assert "dated ahead" in doctor().warning["clock"]


@pytest.mark.parametrize("rig", ["mqtt"], indirect=True)
def test_a_bad_login_fails_the_broker_and_shows_no_secret(rig, doctor):
    password = load_settings(rig.config).mqtt.password_file
    password.write_text("not the password")
    password.chmod(0o644)
    report = doctor()
    assert "refused the login" in report.failed["broker"]
    assert "chmod 600" in report.warning["permissions"]
    assert "not the password" not in str(report)
    password.unlink()
    report = doctor()
    assert "password_file" in report.failed["broker"]
    assert report.skipped.keys() == {"cgm", "pump"}


@pytest.mark.parametrize("rig", ["serial", "mqtt"], indirect=True)
def test_beside_a_daemon_it_opens_no_port_and_makes_no_login(rig, doctor, monkeypatch):
    monkeypatch.setattr("serial.Serial", lambda *_, **__: pytest.fail("a port was opened"))
    monkeypatch.setattr("bolusd.drivers.mqtt.link.Link.start", lambda _: pytest.fail("it logged in"))
    with daemon(rig.config):
        report = doctor()
        assert report.failed == {}
        assert {"daemon", "cgm", "pump"} <= report.ok.keys()
        edit(rig, "max_bolus_u = 15", "max_bolus_u = 16")
        assert "present settings" in doctor().warning["daemon"]
        assert status(rig.config)["can_dose"]
        (rig.folder / "control.sock").unlink()
        report = doctor()
        assert (report.failed.keys(), report.skipped.keys()) == ({"daemon"}, {"cgm", "pump"})


def test_a_socket_left_by_a_killed_daemon_is_no_daemon(rig, doctor, monkeypatch):
    monkeypatch.chdir(rig.folder)
    with socket.socket(socket.AF_UNIX) as left:
        left.bind("control.sock")
    assert "Medtronic" in doctor().ok["pump"]


def test_the_service_cannot_reach_a_home_or_write_elsewhere(rig, monkeypatch):
    edit(rig, f"{rig.folder}/model.json", "/home/anna/model.json")
    monkeypatch.setattr(installed, "DEFAULT_CONFIG", rig.config)
    found = " ".join(finding.found for finding in check_permissions(load_settings(rig.config), rig.config))
    assert "cannot see /home/anna/model.json" in found
    assert f"cannot write {rig.folder}/journal.sqlite" in found


def test_what_the_user_may_not_open_fails_with_its_mend(rig, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: path == rig.folder)  # root may open anything
    settings = load_settings(rig.config)
    settings.model.touch()
    settings.journal.touch()
    findings = check_permissions(settings, rig.config)
    assert [(finding.result, "chown" in finding.mend) for finding in findings] == [("failed", True)] * 2
    settings.pump.port.chmod(0o660)
    assert "sudo adduser" in check_port("pump", settings.pump.port).mend


def test_another_user_is_sent_to_the_daemons_and_told_to_change_nothing(rig, doctor, monkeypatch):
    if os.geteuid() == 0:
        os.chown(rig.folder, 1, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    monkeypatch.setattr(os, "access", lambda *_: False)
    report = doctor()
    assert (report.failed.keys(), report.ok.keys()) == ({"permissions"}, {"settings"})
    assert f"sudo -u {rig.folder.owner()}" in report.failed["permissions"]


def test_every_block_on_dosing_is_reported_once_with_what_to_do():
    rules = [rule for rule in Rule if any(word in rule.name for word in ("PUMP", "GLUCOSE", "SENSOR"))]
    blocks = [rule.reason(1.5) for rule in rules] + [
        hold.reason("a. b") for hold in Hold if hold != Hold.PAUSED
    ]
    for block in blocks:
        (finding,) = (found for check in ("cgm", "pump", "dosing") for found in judge(check, None, [block]))
        assert finding.mend
        assert f"{finding.found} {finding.mend}".startswith(block.message)


def test_it_says_whose_rig_it_is_and_what_would_act_unasked(rig, doctor):
    edit(rig, 'mode = "confirm"', 'mode = "auto"\nparticipant = "P07"\nfollow_up = true\nlow_guard = true')
    report = doctor()
    assert ("For P07" in report.ok["settings"], "over 100 g" in report.ok["settings"]) == (True, True)
    assert ("low_guard" in report.ok, "There will be none" in report.warning["follow_up"]) == (True, True)
    edit(rig, '"auto"', '"advise"')
    assert "does nothing" in doctor().warning["low_guard"]
