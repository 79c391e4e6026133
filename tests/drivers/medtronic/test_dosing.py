import math
from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest

from bolusd.drivers.clock import SystemClock
from bolusd.drivers.device import DeviceError
from bolusd.drivers.medtronic.messages import Command
from bolusd.drivers.medtronic.packets import Packet, encode_packet
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.drivers.medtronic.rfspy import BAUD
from bolusd.drivers.serial_link import SerialLink
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import Cable, PtyEnd, Wire
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.pump import COARSE_STEPS, FINE_STEPS, Source, VirtualPump
from bolusd.safety.delivery import Reply
from tests.drivers.medtronic.bench import HOUR, MINUTE, SERIAL, Bench
from tests.support import approval_for


@pytest.fixture(params=["522", "523"])
def bench(request):
    return Bench(request.param, first_step_s=2)


def commanded_mu(bench):
    return [bolus.programmed_mu for bolus in bench.pump.boluses() if bolus.source is Source.REMOTE]


@pytest.mark.parametrize("dose_mu", [100, 1100, 7900, 25_000])
def test_a_bolus_is_given_and_then_shows_in_history(bench, dose_mu):
    assert bench.bolus(dose_mu).reply is Reply.ACCEPTED
    assert commanded_mu(bench) == [dose_mu]
    assert bench.read().bolusing
    state = bench.read(after_s=20 * MINUTE)
    assert not state.bolusing
    bench.assert_true_to_the_pump(state)


@pytest.mark.parametrize(
    ("fault", "reply", "given"),
    [
        ("lost-bolus-ack", Reply.UNKNOWN, True),
        ("cut-off-bolus-ack", Reply.UNKNOWN, True),
        ("busy-but-dosed", Reply.UNKNOWN, True),
        ("error-but-dosed", Reply.REFUSED, True),
        ("lost-bolus-packet", Reply.UNKNOWN, False),
        ("nak-busy", Reply.UNKNOWN, False),
        ("nak-refused", Reply.REFUSED, False),
        ("nak-above-maximum", Reply.REFUSED, False),
        ("lost-first-ack", Reply.ACCEPTED, True),
        ("asleep", Reply.ACCEPTED, True),
        ("wrong-frequency", Reply.ACCEPTED, True),
    ],
)
def test_what_the_driver_knows_after_each_fault(bench, fault, reply, given):
    bench.emulator.arm(fault)
    assert bench.bolus(2000).reply is reply
    assert (commanded_mu(bench), bench.emulator.dose_packets) == ([2000] * given, 1)
    bench.assert_true_to_the_pump(bench.read(after_s=5 * MINUTE))


@pytest.mark.parametrize("times", [1, math.inf])
@pytest.mark.parametrize("fault", PumpFault)
def test_under_any_fault_an_approval_is_one_packet_at_most(fault, times):
    bench = Bench()
    bench.emulator.arm(fault, times)
    approval = bench.approval(100)
    replies = [bench.driver.bolus(approval).reply for _ in range(3)]
    assert bench.emulator.dose_packets == sum(reply is not Reply.NOT_SENT for reply in replies) <= 1


def test_pulling_the_plug_at_any_step_never_hides_a_dose():
    replies = set()
    for writes in range(1, 25):
        bench = Bench()
        bench.link.unplug(after_writes=writes)
        reply = bench.bolus().reply
        assert (reply is Reply.NOT_SENT) == (commanded_mu(bench) == [])
        replies.add(reply)
    assert replies == {Reply.NOT_SENT, Reply.UNKNOWN, Reply.ACCEPTED}


def test_half_a_dose_request_is_not_completed_into_a_dose_later(bench):
    dose_head = encode_packet(Packet(SERIAL, Command.BOLUS))[:7]
    bench.before_request = lambda request: (
        len(request) > 100 and dose_head in request and bench.emulator.arm("port-closed")
    )
    assert bench.bolus().reply is Reply.UNKNOWN
    bench.before_request = lambda request: None
    bench.read()
    assert commanded_mu(bench) == []


@pytest.mark.parametrize(
    ("spoil", "detail"),
    [
        (lambda bench, approval: replace(approval, dose_mu=3000), "approval"),
        (lambda bench, approval: bench.clock.advance(61), "approval"),
        (lambda bench, approval: approval_for(2000, "654321", bench.clock.now_s()), "654321"),
        (lambda bench, approval: bench.approval(1025), "cannot give"),
        (lambda bench, approval: bench.pump.suspend(), "suspended"),
        (lambda bench, approval: bench.pump.rewind(), "primed"),
        (lambda bench, approval: bench.emulator.arm("keypad-bolus"), "bolusing"),
        (lambda bench, approval: bench.emulator.arm("nak-first-step", math.inf), "refused"),
        (lambda bench, approval: bench.emulator.arm("lost-first-ack", math.inf), "stopped answering"),
        (lambda bench, approval: bench.emulator.arm("out-of-range"), "does not answer"),
    ],
)
def test_nothing_is_sent_unless_all_is_in_order(bench, spoil, detail):
    approval = bench.approval()
    result = bench.driver.bolus(spoil(bench, approval) or approval)
    assert (result.reply, bench.emulator.dose_packets) == (Reply.NOT_SENT, 0)
    assert detail in result.detail


def test_nothing_is_sent_to_another_model_than_was_read():
    bench = Bench("522")
    bench.read()
    bench.emulator = MedtronicEmulator(bench.pump, bench.clock, model="523")
    assert (bench.bolus().reply, bench.emulator.dose_packets) == (Reply.NOT_SENT, 0)
    assert "takes no remote bolus" in Bench("751").bolus().detail


class SkippingClock(SystemClock):
    """Real time, with jumps that spare the test from waiting for insulin."""

    skipped = VirtualClock(0)

    def now_s(self):
        return super().now_s() + self.skipped.now_s()

    def monotonic_s(self):
        return super().monotonic_s() + self.skipped.now_s()


@pytest.mark.parametrize(("model", "steps"), [("722", COARSE_STEPS), ("754", FINE_STEPS)])
def test_over_a_pseudo_terminal_through_a_lost_acknowledgement_and_a_replugging(tmp_path, model, steps):
    clock, port = SkippingClock(), tmp_path / "stick"
    pump = VirtualPump(clock, steps=steps)
    pump.preload(clock.now_s() - HOUR, 3000)
    emulator = MedtronicEmulator(pump, clock, model=model)
    driver = MedtronicPump(SerialLink(str(port), BAUD), SERIAL, "us", ZoneInfo("UTC"), clock)
    with pytest.raises(DeviceError, match="no such device"):
        driver.read(0)
    with Cable(Wire(emulator, BAUD, speed=10), PtyEnd(port)) as cable:
        emulator.arm("lost-bolus-ack")
        assert driver.bolus(approval_for(1100, SERIAL, clock.now_s())).reply is Reply.UNKNOWN
        cable.unplug()
        clock.skipped.advance(2 * MINUTE)
        cable.replug()
        state = driver.read(0)
        driver.close()
    assert [bolus.delivered_mu for bolus in state.boluses] == [3000, 1100]
    assert (state.history_fault, emulator.dose_packets) == (None, 1)
