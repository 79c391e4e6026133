"""What the stick's firmware and other projects' drivers show of the real devices."""

import math

import pytest

from bolusd.drivers.device import DeviceError
from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.messages import Command, Model, encode_bolus
from bolusd.drivers.medtronic.packets import Packet, encode_packet
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.hil.devices.pump import Alarm
from bolusd.safety.delivery import Reply
from tests.drivers.medtronic.bench import HOUR, MINUTE, SERIAL, ZONE, Bench


@pytest.mark.parametrize("region", ["us", "worldwide"])
def test_no_request_holds_the_byte_that_usb_drops(region):
    bench = Bench(region=region)
    bench.read()
    bench.emulator.arm("wrong-frequency")
    bench.read()
    assert bench.read(after_s=HOUR).history_fault is None
    assert bench.bolus().reply is Reply.ACCEPTED
    assert b"\xff" not in b"".join(bench.requests)


def test_a_number_that_would_hold_that_byte_is_moved_by_one():
    assert rfspy.set_frequency(round(0x2630FF * rfspy.HZ_PER_COUNT))[2] == bytes.fromhex("060BFE")
    assert b"\xff" not in rfspy.send_and_listen(b"\x55", listen_ms=511, repeats=255)


def test_a_pump_off_frequency_is_found_without_the_stick_leaving_the_bus():
    bench = Bench()
    bench.emulator.arm("wrong-frequency")
    assert bench.read().history_fault is None
    bench.link.write(bytes([rfspy.Opcode.RESET]))
    with pytest.raises(DeviceError, match="unplugged"):
        bench.read()
    assert bench.read(after_s=5).history_fault is None


@pytest.mark.parametrize("sent", ["06", "0609", "060A", "05", "0500", "0500F9", "04", "03", "09"])
def test_ending_a_half_sent_request_spoils_no_register(sent):
    bench = Bench()
    bench.emulator.receive(bytes.fromhex(sent))
    assert bench.read().history_fault is None


@pytest.mark.parametrize(("model", "bursts"), [("515", 2), ("722", 2), ("523", 1), ("754", 1)])
def test_an_old_pump_is_woken_by_two_bursts_and_a_new_one_by_one(model, bursts):
    bench = Bench(model)
    bench.emulator.arm("asleep")
    bench.read()
    before = bench.emulator.packets
    bench.read(after_s=HOUR)
    assert (bench.emulator.packets - before) // 250 == bursts


@pytest.mark.parametrize("model", ["522", "523"])
def test_an_open_menu_is_left_before_a_bolus(model):
    bench = Bench(model, first_step_s=2)
    bench.emulator.arm("menu-open")
    assert bench.bolus(1000).reply is Reply.ACCEPTED
    state = bench.read(after_s=MINUTE)
    assert (state.alarm, [bolus.delivered_mu for bolus in state.boluses]) == (None, [1000])


def test_no_bolus_is_sent_unless_the_keys_were_pressed():
    bench = Bench()
    press = encode_packet(Packet(SERIAL, Command.PRESS_KEY))
    bench.before_request = lambda request: press in request and bench.emulator.arm("corrupt-reply", math.inf)
    assert (bench.bolus().reply, bench.emulator.dose_packets) == (Reply.NOT_SENT, 0)


def test_a_pump_that_crashed_on_a_bolus_is_reported():
    bench = Bench()
    bench.read()
    bench.emulator.arm("menu-open")
    dose = encode_packet(Packet(SERIAL, Command.BOLUS, encode_bolus(2000, Model(523))))
    bench.emulator.receive(rfspy.send(dose))
    assert (bench.pump.status().alarm, bench.pump.status().rewound) == (Alarm.SOFTWARE, True)
    state = bench.read()
    assert "A52" in state.alarm
    assert "reset" in state.history_fault


def test_rare_records_hide_no_bolus():
    bench = Bench("554")
    bench.emulator.arm("rare-records")
    bench.pump.bolus(1000, keypad=True)
    bench.assert_true_to_the_pump(bench.read(after_s=5 * MINUTE))


@pytest.mark.parametrize(
    ("chemistry", "volts", "percent", "is_low"),
    [
        ("alkaline", 1.6, 100, False),
        ("alkaline", 1.35, 59, False),
        ("lithium", 1.35, 12, False),
        ("alkaline", 1.19, 3, True),
    ],
)
def test_the_battery_is_read_with_the_rest(chemistry, volts, percent, is_low):
    bench = Bench()
    bench.driver = MedtronicPump(bench.link, SERIAL, "us", ZONE, bench.clock, chemistry)
    bench.pump.battery_v = volts
    state = bench.read()
    assert (state.battery_v, state.battery_pct, state.battery_low) == (volts, percent, is_low)


def test_a_flat_battery_turns_the_radio_off():
    bench = Bench()
    bench.pump.battery_v = 1.15
    with pytest.raises(DeviceError, match=r"battery.*Remote Options"):
        bench.read()
