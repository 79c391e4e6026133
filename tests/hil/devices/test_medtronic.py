import csv
import struct

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.messages import Command, Model, encode_bolus
from bolusd.drivers.medtronic.packets import Packet, decode_packet, encode_packet
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import MemoryLink, Wire
from bolusd.hil.devices.medtronic import SYNC_WORD, MedtronicEmulator
from bolusd.hil.devices.pump import VirtualPump
from tests.drivers.medtronic.bench import MINUTE, Bench

DOSE = encode_packet(Packet("123456", Command.BOLUS, encode_bolus(2000, Model(523))))


def replies(emulator, data):
    return b"".join(burst.data for burst in emulator.receive(data))


def send_dose(bench, repeats=0, retries=0):
    head = struct.pack(">5BIB", rfspy.Opcode.SEND_AND_LISTEN, 0, repeats, 0, 0, 200, retries)
    heard = rfspy.decode_heard(replies(bench.emulator, head + DOSE + rfspy.END))
    return heard and decode_packet(heard.coded)


@pytest.mark.parametrize("name", ["status", "battery", "reservoir", "temp_basal_read", "set_frequency"])
def test_recorded_requests_get_the_real_devices_answers(shared, name):
    lines = (shared / "devices/captures/medtronic/serial" / f"{name}.csv").read_text().splitlines()
    rows = [bytes.fromhex(row[1]) for row in csv.reader(lines)]
    clock = VirtualClock(1_800_000_000)
    serial = decode_packet(rows[0][10:-1]).serial if len(rows[0]) > 10 else "123456"
    emulator = MedtronicEmulator(VirtualPump(clock, serial, reservoir_mu=151_450), clock, model="751")
    for request, recorded in zip(rows[::2], rows[1::2], strict=True):
        signal_and_counter = 2 if len(recorded) > 2 else 0
        assert replies(emulator, request)[signal_and_counter:] == recorded[signal_and_counter:] + rfspy.END


def test_repeats_and_retries_put_the_dose_on_the_air_again():
    bench = Bench()
    assert send_dose(bench, repeats=1) == Packet("123456", Command.NAK, b"\x0c")
    assert bench.emulator.dose_packets == 2
    bench.clock.advance(85)
    bench.emulator.arm("lost-bolus-ack")
    assert send_dose(bench, retries=3) == Packet("123456", Command.NAK, b"\x0c")
    assert (bench.emulator.dose_packets, len(bench.pump.boluses())) == (4, 2)


def test_a_pump_can_insist_on_the_first_step():
    bench = Bench(first_step_s=1)
    assert (send_dose(bench), bench.pump.boluses()) == (None, [])


def test_pages_that_roll_over_at_every_read_never_repeat():
    bench = Bench()
    bench.link = MemoryLink(Wire(bench, speed=1000), bench.clock)
    bench.restart()
    bench.emulator.arm("page-roll-over", 12)
    bench.read()
    bench.emulator.disarm()
    assert bench.read(MINUTE).history_fault is None


def test_the_pump_falls_asleep():
    bench = Bench()
    bench.read()
    bench.clock.advance(91)
    assert send_dose(bench) is None


@pytest.mark.parametrize(
    ("fault", "delivered_mu"),
    [
        (None, [[], [2000], [2000]]),
        ("late-bolus-record", [[], [], [2000]]),
        ("growing-bolus-record", [[1000], [2000], [2000]]),
        ("frozen-history", [[], [], []]),
        ("occlusion", [[1000]] * 3),
    ],
)
def test_when_a_bolus_is_listed(fault, delivered_mu):
    bench = Bench()
    if fault:
        bench.emulator.arm(fault)
    bench.bolus(2000)
    states = [bench.read(after_s) for after_s in (40, MINUTE, 3 * MINUTE)]
    assert [[round(b.delivered_mu, -2) for b in state.boluses] for state in states] == delivered_mu


def test_the_sticks_own_commands():
    emulator = Bench().emulator
    h = bytes.fromhex
    assert replies(emulator, h("00 0A FF 080001")) == b""
    assert replies(emulator, h("060B00 090B 062200 0922")) == h("0100 0000 0200 5A00")
    assert replies(emulator, h("060900 07 0909")) == h("0100")  # what follows a reset is lost
    assert replies(emulator, h("09FF09")) == h("2600")
    assert replies(emulator, h("03 00 00000000 01")) == h("BB00") + b"OK\0"


@given(st.lists(st.binary(max_size=30)))
def test_any_bytes_in_any_pieces_leave_a_stick_that_the_driver_recovers(pieces):
    bench = Bench()
    for piece in pieces:
        bench.emulator.receive(piece)
    # Only unplugging mends a sync word that another program has overwritten.
    assume(bench.emulator._registers.startswith(SYNC_WORD))
    assert bench.read().history_fault is None
    assert bench.pump.boluses() == []
