import json
import math
from dataclasses import replace

import pytest

from bolusd.drivers.device import DeviceError
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.pump import FINE_STEPS, Alarm
from bolusd.safety.delivery import Delivery, Reply, Stage, after_pump_read, after_reply
from bolusd.safety.gate import Approval
from bolusd.safety.records import BasalRate, Dose, TempBasal
from tests.drivers.mqtt.bench import NOW_S, SHORT_S, impatient
from tests.support import approval_for

SINCE_S = NOW_S - 86400


def approved(pump, clock, dose_mu=3000, command_id="lunch"):
    return approval_for(dose_mu, pump.read(SINCE_S).pump_id, clock.now_s(), command_id)


def programmed(truth):
    return [bolus.programmed_mu for bolus in truth.boluses()]


def test_a_bolus_is_given_and_appears_under_its_id(bench):
    (_, truth), pump = bench.pump_end(), bench.pump()
    assert pump.bolus(approved(pump, bench.clock, command_id='é/#"')).reply is Reply.ACCEPTED
    bench.clock.advance(60)
    running = pump.read(SINCE_S)
    bench.clock.advance(120)
    state = pump.read(SINCE_S)
    assert (running.bolusing, running.boluses[0].delivered_mu) == (True, 1500)
    assert state.boluses == (replace(running.boluses[0], delivered_mu=3000),)
    assert (state.boluses[0].command_id, state.boluses[0].time_s, state.bolusing) == ('é/#"', NOW_S, False)
    assert (state.reservoir_mu, state.steps, programmed(truth)) == (296_950, FINE_STEPS, [3000])


def test_history_is_dated_by_age_whatever_the_pumps_clock_did(bench):
    (_, truth), pump = bench.pump_end(), bench.pump()
    for step in (
        lambda: truth.bolus(2000, keypad=True, duration_s=1800),
        lambda: truth.set_temp_basal(2.5, 2100),
        lambda: truth.shift_clock(-3 * 3600),
        truth.suspend,
        truth.resume,
        lambda: truth.set_basal(0.5),
        truth.rewind,
        lambda: truth.prime(12_000),
        lambda: truth.raise_alarm(Alarm.OCCLUSION),
    ):
        step()
        bench.clock.advance(600)
    state = pump.read(SINCE_S)
    spans = ((600, 1800, 2.5), (1800, 2400, 0), (2400, 2700, 2.5), (3600, 4200, 0), (4800, 5400, 0))
    assert state.temp_basals == tuple(
        TempBasal(NOW_S + start, NOW_S + end, rate) for start, end, rate in spans
    )
    assert [(b.time_s, b.duration_s, b.command_id) for b in state.boluses] == [(NOW_S, 1800, None)]
    assert state.scheduled_basal == (BasalRate(SINCE_S, 1), BasalRate(NOW_S + 3000, 0.5))
    assert (state.primes, state.rewinds_s) == ((Dose(NOW_S + 4200, 12),), (NOW_S + 3600,))
    assert (state.clock_error_s, state.alarm, state.history_fault) == (-3 * 3600, "occlusion", None)
    recent = pump.read(NOW_S + 5000)
    assert (recent.boluses, recent.temp_basals) == ((), (TempBasal(NOW_S + 5000, NOW_S + 5400, 0),))


@pytest.mark.parametrize("error_s", [-89, 89])
def test_a_tolerated_clock_error_does_not_stop_a_dose(bench, error_s):
    (_, truth), pump = bench.pump_end(), bench.pump()
    truth.shift_clock(error_s)
    assert pump.bolus(approved(pump, bench.clock)).reply is Reply.ACCEPTED


@pytest.mark.parametrize(
    ("fault", "reply", "given_mu"),
    [
        ("lost-bolus-ack", Reply.UNKNOWN, 3000),
        ("lost-command", Reply.UNKNOWN, 0),
        ("duplicated-command", Reply.ACCEPTED, 3000),
        ("delayed-command", Reply.UNKNOWN, 3000),
        ("reordered-command", Reply.UNKNOWN, 0),
        ("lost-reply", Reply.UNKNOWN, 3000),
        ("duplicated-reply", Reply.ACCEPTED, 3000),
        ("delayed-reply", Reply.UNKNOWN, 3000),
        ("reordered-reply", Reply.UNKNOWN, 3000),
        ("garbled-reply", Reply.UNKNOWN, 3000),
        ("error-but-dosed", Reply.REFUSED, 3000),
        ("silence", Reply.UNKNOWN, 0),
    ],
)
def test_after_any_fault_history_settles_on_the_truth(bench, fault, reply, given_mu):
    (end, truth), pump = bench.pump_end(), bench.pump()
    approval = approved(pump, bench.clock)
    end.arm(fault)
    result = impatient(pump, lambda: pump.bolus(approval)) if reply is Reply.UNKNOWN else pump.bolus(approval)
    assert result.reply is reply
    delivery = after_reply(Delivery("lunch", NOW_S, 3000, truth.pump_id, ()), reply)
    for _ in range(2):
        delivery = after_pump_read(delivery, pump.read(SINCE_S), reservoir_agrees=True)
        bench.settle()
        bench.broker.restart()
        bench.settle()
        bench.clock.advance(600)
    assert (delivery.stage, delivery.delivered_mu) == (Stage.SETTLED, given_mu)
    assert programmed(truth) == ([given_mu] if given_mu else [])


def test_a_command_held_up_past_its_deadline_is_refused(bench):
    (end, truth), pump = bench.pump_end(), bench.pump()
    approval = approved(pump, bench.clock)
    end.arm("delayed-command")
    impatient(pump, lambda: pump.bolus(approval))
    bench.settle()
    bench.clock.advance(61)
    pump.read(SINCE_S)
    assert programmed(truth) == []


@pytest.mark.parametrize("fault", ["delayed-reply", "reordered-reply", "duplicated-reply"])
def test_an_old_state_is_never_taken_for_the_present(bench, fault):
    (end, truth), pump = bench.pump_end(), bench.pump()
    end.arm(fault)
    if fault == "duplicated-reply":
        pump.read(SINCE_S)
    else:
        with pytest.raises(DeviceError, match="did not answer"):
            impatient(pump, lambda: pump.read(SINCE_S))
        bench.settle()
    truth.suspend()
    assert pump.read(SINCE_S).suspended
    assert pump.read(SINCE_S).suspended


def test_frozen_history_hides_the_dose_but_not_the_reservoirs_drop(bench):
    (end, _), pump = bench.pump_end(), bench.pump()
    end.arm("frozen-history", math.inf)
    for command_id in ("a", "b"):
        assert pump.bolus(approved(pump, bench.clock, command_id=command_id)).reply is Reply.ACCEPTED
        bench.clock.advance(180)
    state = pump.read(SINCE_S)
    assert (state.boluses, state.reservoir_mu) == ((), 293_900)
    end.disarm()
    assert len(pump.read(SINCE_S).boluses) == 2


def test_nothing_leaves_without_a_live_approval_for_this_pump(bench):
    (end, _), pump = bench.pump_end(), bench.pump()
    spent = approved(pump, bench.clock)
    assert pump.bolus(spent).reply is Reply.ACCEPTED
    assert pump.bolus(approval_for(1000, "123456", NOW_S, "no-read-since")).reply is Reply.NOT_SENT
    end.arm("lost-command")  # any command that left would now be UNKNOWN
    forged, expired = Approval("x", "123456", 1000, NOW_S + 60), approval_for(1000, "123456", NOW_S - 61)
    for approval in (spent, forged, expired, approval_for(1000, "654321", NOW_S)):
        pump.read(SINCE_S)
        assert pump.bolus(approval).reply is Reply.NOT_SENT


def test_with_the_broker_away_a_command_is_not_sent_then_or_later(bench):
    (_, truth), pump = bench.pump_end(), bench.pump(retry_s=0.3)
    approval = approved(pump, bench.clock)
    bench.broker.stop()
    pump._timeout_s = SHORT_S
    assert pump.bolus(approval).reply is Reply.NOT_SENT
    with pytest.raises(DeviceError, match="MQTT broker"):
        pump.read(SINCE_S)
    bench.broker.start()
    bench.settle()
    assert programmed(truth) == []


def test_a_link_that_dies_as_the_command_leaves_never_replays_it(bench):
    class Tripwire(VirtualClock):
        """The driver reads the time between checking the link and sending."""

        is_set = False

        def now_s(self):
            if self.is_set:
                bench.broker.stop()
            return NOW_S

    clock = Tripwire(NOW_S)
    (_, truth), pump = bench.pump_end(), bench.pump(clock=clock, retry_s=0.3)
    approval = approved(pump, clock)
    clock.is_set = True
    assert impatient(pump, lambda: pump.bolus(approval)).reply in (Reply.UNKNOWN, Reply.NOT_SENT)
    bench.broker.start()
    bench.settle()
    assert programmed(truth) == []


def test_the_brokers_word_is_not_the_pumps_and_the_command_goes_once(bench):
    (end, _), pump = bench.pump_end(), bench.pump()
    approval = approved(pump, bench.clock)
    bench.stop(end.link)
    mute, heard = bench.listen("pump", "pump/bolus")
    assert impatient(pump, lambda: pump.bolus(approval)).reply is Reply.UNKNOWN
    bench.settle()
    assert [(command["id"], command["deadline"]) for _, command in heard] == [("lunch", NOW_S + 60)]
    bench.stop(mute)
    _, stored = bench.listen("pump", "pump/bolus")
    assert stored == []


def test_a_reply_of_another_version_or_shape_is_no_state(bench):
    pump, link = bench.pump(), bench.link("pump")

    def answer(request):
        link.publish("bolusd/rig1/pump/reply", json.dumps(json.loads(request) | {"v": 2}).encode())
        link.publish("bolusd/rig1/pump/reply", request)

    link.subscribe("bolusd/rig1/pump/read", answer)
    bench.start(link)
    with pytest.raises(DeviceError, match="state cannot be read"):
        pump.read(SINCE_S)
    assert "v must be 1" in pump._garbled


def test_rigs_with_the_same_pump_id_and_command_id_stay_apart(bench):
    ends = [bench.pump_end(rig)[1] for rig in ("rig1", "rig2")]
    pumps = [bench.pump(rig) for rig in ("rig1", "rig2")]
    approvals = [
        approved(pump, bench.clock, dose_mu) for pump, dose_mu in zip(pumps, (1000, 2000), strict=True)
    ]
    for pump, approval in zip(pumps, approvals, strict=True):
        pump.bolus(approval)
    assert [programmed(truth) for truth in ends] == [[1000], [2000]]
