import json
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from bolusd.daemon.cli import doctor, main
from bolusd.daemon.setup import access
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.medtronic.anonymous import without_serials
from bolusd.drivers.medtronic.packets import encode_4b6b
from bolusd.hil.devices.cable import Cable, PtyEnd, Wire
from bolusd.hil.devices.dexcom import DexcomReceiver
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.pump import VirtualPump
from bolusd.hil.devices.replay import replay

CAPTURES = Path(__file__).parents[2] / "fixtures" / "captures"
SERIAL, METER = "481516", "C7A3B9"
SETTINGS = f"""
timezone = "UTC"
limits = {{max_bolus_u = 10, max_iob_u = 20}}
calculator = {{carb_ratio_g_per_u = 10, correction_mg_dl_per_u = 40}}
cgm = {{transport = "serial", port = "cgm"}}
pump = {{transport = "serial", port = "pump", serial = "{SERIAL}"}}
"""


@pytest.fixture
def stick(tmp_path):
    clock = SystemClock()
    receiver, pump = DexcomReceiver(clock), VirtualPump(clock, SERIAL, reservoir_mu=150_000, basal_u_per_h=0)
    receiver.record(time.time() - 60, 123)
    pump.preload(time.time() - 3600, 2500)
    stick = MedtronicEmulator(pump, clock)
    stick._radio.history._write(bytes.fromhex(f"3F 10 62 10 55 06 10 {METER}"))  # a linked meter's value
    (tmp_path / "bolusd.toml").write_text(SETTINGS)
    with ExitStack() as stack:
        for name, device in (("cgm", receiver), ("pump", stick)):
            stack.enter_context(Cable(Wire(device, speed=1e5), PtyEnd(tmp_path / name)))
        yield stick


def capture(folder, name="capture.json"):
    return main(["doctor", "--config", str(folder / "bolusd.toml"), "--capture", str(folder / name)])


def holds(data, number):
    """Plainly, or in the radio's line code at any bit."""
    bits = f"{int.from_bytes(b'1' + data):b}"
    return (
        bytes.fromhex(number) in data
        or f"{int.from_bytes(encode_4b6b(bytes.fromhex(number))) >> 4:036b}" in bits
    )


@pytest.mark.parametrize(
    "fault", ["asleep", "cut-off-reply", "foreign-packet", "bad-page-crc", "lost-fragment"]
)
def test_a_capture_holds_no_serial_number_and_replays_to_the_same_values(stick, tmp_path, fault, monkeypatch):
    raw = []
    monkeypatch.setattr(
        "bolusd.daemon.setup.capture.without_serials",
        lambda *given: raw.extend(given[0]) or without_serials(*given),
    )
    stick.arm(fault)
    capture(tmp_path)
    text = (tmp_path / "capture.json").read_text()
    saved = bytes.fromhex(
        "".join(word for line in json.loads(text)["pump"] for word in line.split(" ")[:3:2])
    )
    for number in (SERIAL, METER):
        assert holds(b"".join(map(b"".join, raw)), number)
        assert not holds(saved, number) and number not in text
    found = {
        "newest_mg_dl": 123,
        "reservoir_mu": 150_000,
        "battery_v": 1.42,
        "boluses_mu": [2500],
        "history_fault": None,
    }
    assert replay(tmp_path / "capture.json") == json.loads(text)["found"] == found


def test_a_failed_contact_is_saved_too(stick, tmp_path):
    stick.arm("out-of-range")
    assert capture(tmp_path) == 1
    assert " > aa00 " in (tmp_path / "capture.json").read_text()
    assert replay(tmp_path / "capture.json")["reservoir_mu"] is None


def test_no_file_is_overwritten_and_no_daemon_disturbed(stick, tmp_path, capsys, monkeypatch):
    assert [capture(tmp_path, name) for name in ("bolusd.toml", "no/folder")] == [2, 2]
    monkeypatch.setattr(doctor, "may_be_running", lambda settings: True)
    assert capture(tmp_path) == 2
    assert "stop the daemon" in capsys.readouterr().err
    assert ((tmp_path / "bolusd.toml").read_text(), stick.packets) == (SETTINGS, 0)


@pytest.mark.parametrize("path", sorted(CAPTURES.glob("*.json")), ids=lambda path: path.stem)
def test_every_stored_capture_still_gives_its_values(path):
    assert replay(path) == json.loads(path.read_text())["found"]


def test_a_port_that_carries_the_console_is_named(stick, tmp_path, monkeypatch):
    monkeypatch.setattr(access, "CONSOLES", tmp_path / "active")
    (tmp_path / "active").write_text(f"tty1 {(tmp_path / 'pump').resolve().name}\n")
    assert "console" in access.check_port("pump", tmp_path / "pump").found
    assert access.check_port("cgm", tmp_path / "cgm").result == "ok"
