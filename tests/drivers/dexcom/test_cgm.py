import json
import struct
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.drivers.clock import SystemClock
from bolusd.drivers.device import DeviceError
from bolusd.drivers.dexcom.cgm import BAUD, DexcomCgm
from bolusd.drivers.serial_link import SerialLink
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import Burst, Cable, MemoryLink, PtyEnd, Wire
from bolusd.hil.devices.dexcom import CgmFault, DexcomReceiver
from tests.drivers.dexcom.test_codec import frame

START_S = 1_800_000_000


class Rig:
    def __init__(self, revision=2, values=()):
        self.clock = VirtualClock(START_S)
        self.receiver = DexcomReceiver(self.clock, revision)
        self.link = MemoryLink(Wire(self.receiver, BAUD), self.clock, "cgm-port")
        self.cgm = DexcomCgm(self.link, self.clock)
        self.truth = {}
        self.measure(*values)

    def measure(self, *values):
        for value in values:
            self.clock.advance(300)
            self.receiver.record(self.clock.now_s(), value)
            self.truth[value] = self.clock.now_s()

    def values(self, since_s=0):
        """What the driver gives, each checked against the time at which it was really measured."""
        readings = self.cgm.read(since_s)
        assert [r.time_s for r in readings] == pytest.approx(
            [self.truth[r.mg_dl] for r in readings], rel=0, abs=3
        )
        return [reading.mg_dl for reading in readings]


@pytest.mark.parametrize("revision", [1, 2, 3, 4, 5])
def test_readings_come_from_as_many_pages_as_are_needed(revision):
    rig = Rig(revision, range(100, 200))
    rig.clock.advance(200)
    assert rig.values() == list(range(100, 200))
    assert rig.values(rig.truth[150] - 10) == list(range(150, 200))
    assert rig.values(rig.clock.now_s()) == []


def test_an_empty_receiver_has_no_readings_but_has_a_name():
    rig = Rig()
    assert rig.values() == []
    assert rig.cgm.identify()["ProductId"] == "G4Receiver"


def test_codes_low_and_high_are_passed_on():
    readings = Rig(values=[85, 25, 5, 450, 0]).cgm.read(0)
    assert [reading.mg_dl for reading in readings] == [85, 39, 5, 401, 0]


@pytest.mark.parametrize(("calibrated", "expected"), [(93, [80]), (70, [80]), (69, [80, 69])])
def test_a_display_only_record_counts_only_if_it_is_low(calibrated, expected):
    rig = Rig(values=[80])
    rig.receiver.record(rig.clock.now_s(), calibrated, display_only=True)
    assert [reading.mg_dl for reading in rig.cgm.read(0)] == expected


def test_backfill_is_dated_when_it_was_measured_and_is_never_the_newest():
    rig = Rig(5, [100])
    rig.clock.advance(600)
    rig.measure(130)
    rig.clock.advance(100)
    for value, offset_s in [(110, 300), (120, 600), (300, 950)]:
        rig.truth[value] = rig.truth[100] + offset_s
        rig.receiver.record(rig.truth[value], value, backfilled=True)
    assert rig.values() == [100, 110, 120, 130]
    rig.receiver.arm(CgmFault.ERROR_STATUS, after=3)
    assert rig.values() == [100, 130]
    assert rig.values() == [100, 110, 120, 130]


@pytest.mark.parametrize("fault", CgmFault)
@pytest.mark.parametrize("after", range(5))
def test_one_spoiled_reply_at_any_step_is_overcome(fault, after):
    rig = Rig(values=range(100, 150))
    rig.values()
    rig.cgm.close()
    rig.receiver.arm(fault, after=after)
    assert rig.values() == list(range(100, 150))


@pytest.mark.parametrize("fault", CgmFault)
def test_a_lasting_fault_is_reported_soon_and_recovered_from(fault):
    rig = Rig(values=[100, 110])
    rig.receiver.arm(fault, times=1000, after=1)
    began_s = rig.clock.monotonic_s()
    with pytest.raises(DeviceError, match="Dexcom receiver on cgm-port"):
        rig.cgm.read(0)
    assert rig.clock.monotonic_s() - began_s < 10
    rig.receiver.disarm()
    rig.measure(120)
    assert rig.values() == [100, 110, 120]


def test_a_time_that_comes_minutes_late_does_not_make_a_reading_fresh():
    rig = Rig(values=[100])
    rig.values()
    answer = rig.receiver.receive
    rig.receiver.receive = lambda data: [Burst(b.data, 900 if data[3] == 0x22 else 0) for b in answer(data)]
    with pytest.raises(DeviceError):
        rig.cgm.read(0)
    rig.receiver.receive = answer
    rig.clock.advance(895.5)
    assert rig.values() == [100]


def test_a_stopped_clock_does_not_keep_a_reading_fresh():
    rig = Rig(values=[100])
    assert rig.values() == [100]
    stopped = rig.receiver.receive(frame(b"", 0x22))
    answer = rig.receiver.receive
    rig.receiver.receive = lambda data: stopped if data[3] == 0x22 else answer(data)
    for _ in range(100):
        rig.clock.advance(2)
        assert all(reading.time_s < rig.truth[100] + 7 for reading in rig.cgm.read(0))
    with pytest.raises(DeviceError, match="clock has stopped"):
        DexcomCgm(rig.link, rig.clock).read(0)


def test_a_reading_from_the_future_is_never_used_even_when_its_time_comes():
    rig = Rig(values=[100, 110])
    rig.receiver.step_clock(-3600)
    with pytest.raises(DeviceError, match="clock went back"):
        rig.cgm.read(0)
    rig.clock.advance(3660)
    assert rig.values() == []
    rig.measure(120)
    assert rig.values() == [120]


def test_a_clock_that_goes_back_by_less_than_a_readings_age_does_not_freshen_it():
    rig = Rig(values=[100])
    rig.clock.advance(1200)
    assert rig.values() == [100]
    rig.receiver.step_clock(-1100)
    assert rig.values() == rig.values() == []


@pytest.mark.parametrize("step_s", [-86400, -600, 600, 86400])
@pytest.mark.parametrize("step_first", [True, False])
def test_a_low_beside_a_clock_step_is_still_the_newest(step_s, step_first):
    rig = Rig(values=[100])
    rig.values()
    rig.receiver.step_clock(step_s * step_first)
    rig.measure(60)
    rig.receiver.step_clock(step_s * (not step_first))
    assert rig.values() == [60]


def test_readings_from_before_an_unseen_step_back_are_left_out():
    rig = Rig(values=[100, 110])
    rig.receiver.step_clock(-1000)
    rig.measure(120)
    assert rig.values() == [120]


EVENTS = st.one_of(
    st.tuples(st.just("wait"), st.integers(0, 2000)),
    st.tuples(st.just("step"), st.integers(-4000, 4000)),
    st.tuples(st.just("fault"), st.sampled_from(CgmFault), st.integers(1, 4), st.integers(0, 4)),
    st.tuples(st.just("measure")),
)


@given(st.lists(EVENTS, max_size=30), st.sampled_from([2, 5]))
def test_whatever_happens_between_polls_no_reading_looks_fresher_than_it_is(events, revision):
    rig = Rig(revision, [50])
    rig.values()
    for value, (kind, *arguments) in enumerate(events, 100):
        actions = {"wait": rig.clock.advance, "step": rig.receiver.step_clock, "fault": rig.receiver.arm}
        actions[kind](*arguments) if kind in actions else rig.measure(value)
        try:
            readings = rig.cgm.read(0)
        except DeviceError:
            rig.receiver.disarm()
            rig.clock.advance(30)
            continue
        assert all(reading.time_s <= rig.truth[reading.mg_dl] + 6 for reading in readings)
    rig.receiver.disarm()
    rig.measure(399)
    assert rig.cgm.read(0)[-1].mg_dl == 399


def test_captured_pages_through_the_driver(shared):
    entry = json.loads((shared / "devices/captures/dexcom/reply_frames.json").read_text())[3]
    pages = bytes.fromhex(entry["frame_hex"])[4:-2]
    newest_s = struct.unpack_from("<I", pages, 3 * 528 + 28 + 37 * 13)[0]

    class Recording:
        def receive(self, request):
            start = (int.from_bytes(request[5:9], "little") - 1465) * 528
            system_s = newest_s + 120 + int(clock.monotonic_s())
            answers = {0x10: struct.pack("<II", 1465, 1468), 0x22: struct.pack("<I", system_s)}
            return [Burst(frame({**answers, 0x0A: b"", 0x11: pages[start : start + 528]}[request[3]]))]

    clock = VirtualClock(START_S)
    readings = DexcomCgm(MemoryLink(Wire(Recording()), clock), clock).read(0)
    assert [r.mg_dl for r in readings] == [
        r["glucose"] for r in entry["decoded_here"] if not r["display_only"]
    ]
    assert clock.now_s() - readings[-1].time_s == pytest.approx(121, abs=1)


def test_over_a_pseudo_terminal_through_a_fault_and_a_replugging(tmp_path):
    receiver = DexcomReceiver(SystemClock())
    now_s = time.time()
    for index in range(50):
        receiver.record(now_s - 300 * (49 - index), 100 + index)
    receiver.arm(CgmFault.CORRUPT, after=2)
    port = tmp_path / "cgm"
    cgm = DexcomCgm(SerialLink(str(port), BAUD), SystemClock())
    with Cable(Wire(receiver, BAUD), PtyEnd(port)) as cable:
        assert [reading.mg_dl for reading in cgm.read(0)] == list(range(100, 150))
        cable.unplug()
        with pytest.raises(DeviceError, match=f"{port}: no such device"):
            cgm.read(0)
        cable.replug()
        assert cgm.read(0)[-1].time_s == pytest.approx(now_s, abs=5)
    cgm.close()


@pytest.mark.parametrize("revision", [2, 4, 5])
def test_noise_is_passed_on(revision):
    rig = Rig(revision, [230])
    rig.clock.advance(300)
    rig.receiver.record(rig.clock.now_s(), 240, noisy=True)
    assert [(reading.mg_dl, reading.noisy) for reading in rig.cgm.read(0)] == [(230, False), (240, True)]
