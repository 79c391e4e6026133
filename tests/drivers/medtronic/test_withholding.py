import math
from dataclasses import replace

import pytest

from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.messages import Command, encode_zero_basal
from bolusd.drivers.medtronic.packets import Packet, decode_packet, encode_packet
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.pump import Source
from bolusd.safety.delivery import Reply
from tests.drivers.approvals import basal_approval
from tests.drivers.medtronic.bench import HOUR, MINUTE, SERIAL, Bench

STOP = encode_packet(Packet(SERIAL, Command.SET_TEMP_BASAL, bytes.fromhex("03 0000 01").ljust(65, b"\0")))


@pytest.fixture(params=["522", "523"])
def bench(request):
    return Bench(request.param, first_step_s=2)


def withhold(bench, stop=True):
    return bench.driver.withhold(basal_approval(stop, bench.clock.now_s()))


def withheld_min(bench):
    return [round((end_s - start_s) / MINUTE) for start_s, end_s in bench.pump.withheld()]


def test_the_pump_ends_the_stop_by_itself(bench):
    before = bench.read()
    assert (before.can_withhold, before.running_temp) == (True, None)
    assert withhold(bench).reply is Reply.ACCEPTED
    ((began_s, _),) = bench.pump.withheld()
    running = bench.read(after_s=10 * MINUTE).running_temp
    assert (running.amount, running.end_s) == (0, pytest.approx(began_s + 30 * MINUTE, rel=0, abs=62))
    after = bench.read(after_s=50 * MINUTE)
    assert (after.running_temp, after.history_fault, withheld_min(bench)) == (None, None, [30])
    assert [(round(t.end_s - t.start_s), t.amount) for t in after.temp_basals] == [(1800, 0)]
    assert before.reservoir_mu - after.reservoir_mu == pytest.approx(500, abs=100)


def test_our_own_stop_is_cancelled(bench):
    withhold(bench)
    bench.read(after_s=10 * MINUTE)
    assert withhold(bench, stop=False).reply is Reply.ACCEPTED
    state = bench.read(after_s=HOUR)
    assert withheld_min(bench) == [round((t.end_s - t.start_s) / MINUTE) for t in state.temp_basals] == [10]


@pytest.mark.parametrize(
    ("fault", "reply", "minutes"),
    [
        ("lost-basal-ack", Reply.ACCEPTED, [30]),
        ("lost-basal-packet", Reply.REFUSED, []),
        ("ignored-basal", Reply.REFUSED, []),
        ("percent-basal", Reply.NOT_SENT, []),
        ("keypad-bolus", Reply.NOT_SENT, []),
        ("asleep", Reply.ACCEPTED, [30]),
    ],
)
def test_the_outcome_is_what_is_read_back(bench, fault, reply, minutes):
    bench.emulator.arm(fault)
    assert withhold(bench).reply is reply
    assert bench.read(after_s=HOUR).can_withhold == (fault != "percent-basal")
    assert withheld_min(bench) == minutes


@pytest.mark.parametrize(
    ("fault", "reply", "detail"),
    [("percent-basal", Reply.REFUSED, "answered: refused"), ("corrupt-reply", Reply.UNKNOWN, "")],
)
def test_trouble_that_begins_with_the_command_itself(bench, fault, reply, detail):
    bench.before_request = lambda request: STOP in request and bench.emulator.arm(fault, math.inf)
    result = withhold(bench)
    assert (result.reply, len(bench.pump.withheld())) == (reply, reply is Reply.UNKNOWN)
    assert detail in result.detail


@pytest.mark.parametrize("stop", [True, False])
@pytest.mark.parametrize(("u_per_h", "minutes"), [(0, 120), (0.5, 30)])
def test_a_rate_that_a_person_set_after_the_last_read_is_left_alone(bench, stop, u_per_h, minutes):
    withhold(bench)
    bench.read()
    bench.pump.set_temp_basal(u_per_h, minutes * MINUTE)
    assert withhold(bench, stop).reply is Reply.NOT_SENT
    assert (bench.pump.temp_rates()[-1].source, bench.pump.temp_rates()[-1].ended_by) == (Source.KEYPAD, None)


def test_nothing_is_sent_without_a_sound_approval_and_a_ready_pump(bench):
    def fresh(pump_id=SERIAL):
        return basal_approval(True, bench.clock.now_s(), pump_id)

    old = fresh()
    bench.clock.advance(61)
    results = [bench.driver.withhold(a) for a in (old, replace(fresh(), duration_s=0), fresh("654321"))]
    bench.pump.suspend()
    results += [withhold(bench), withhold(Bench("751"))]
    assert ({result.reply for result in results}, bench.pump.temp_rates()) == ({Reply.NOT_SENT}, [])


@pytest.mark.parametrize("fault", PumpFault)
def test_under_any_fault_the_command_goes_at_most_once_and_the_answer_is_true(fault):
    bench = Bench()
    bench.emulator.arm(fault, 2)
    reply = withhold(bench).reply
    assert sum(STOP in request for request in bench.requests) == (reply is not Reply.NOT_SENT)
    assert reply is Reply.UNKNOWN or (reply is Reply.ACCEPTED) == bool(bench.pump.withheld())


@pytest.mark.parametrize("duration_s", [-1800, 60, 3600, math.nan])
def test_no_other_duration_can_be_encoded(duration_s):
    with pytest.raises(CodecError):
        encode_zero_basal(duration_s)


def test_a_recorded_temporary_rate_is_set_and_read_back_as_on_the_real_pump(shared):
    lines = (shared / "devices/captures/medtronic/serial/temp_basal_set.csv").read_text().split()
    rows = [bytes.fromhex(line.split(",")[1]) for line in lines]
    bench = Bench("722")
    bench.pump.pump_id = decode_packet(rows[0][10:-1]).serial
    for request, recorded in zip(rows[::2], rows[1::2], strict=True):
        (burst,) = bench.emulator.receive(request)
        assert burst.data[2:-1] == recorded[2:]
    assert [(rate.u_per_h, rate.end_s - rate.start_s) for rate in bench.pump.temp_rates()] == [(1.05, 1800)]
