import pytest

from bolusd.hil.devices.pump import Source
from bolusd.safety.delivery import Reply
from bolusd.safety.records import TempBasal
from tests.drivers.approvals import basal_approval
from tests.drivers.mqtt.bench import NOW_S, impatient
from tests.support import approval_for


def withhold(bench, pump, stop=True, meanwhile=lambda: None):
    pump.read(0)
    meanwhile()
    return pump.withhold(basal_approval(stop, bench.clock.now_s()))


def test_a_stop_ends_by_command_or_by_itself(bench):
    (_, truth), pump = bench.pump_end(), bench.pump()
    assert withhold(bench, pump).reply is Reply.ACCEPTED
    bench.clock.advance(600)
    state = pump.read(0)
    assert (state.running_temp, state.battery_pct) == (TempBasal(NOW_S + 600, NOW_S + 1800, 0), 83)
    assert withhold(bench, pump, stop=False).reply is Reply.ACCEPTED
    bench.clock.advance(600)
    assert withhold(bench, pump).reply is Reply.ACCEPTED
    bench.clock.advance(7200)
    assert truth.withheld() == [(NOW_S, NOW_S + 600), (NOW_S + 1200, NOW_S + 3000)]
    assert [(temp.start_s, temp.end_s) for temp in pump.read(0).temp_basals] == truth.withheld()


def test_an_earlier_pump_still_doses_and_is_sent_no_such_command(bench):
    (end, truth), pump = bench.pump_end(), bench.pump()
    end.can_withhold = False
    assert withhold(bench, pump).reply is Reply.NOT_SENT
    state = pump.read(0)
    assert (state.can_withhold, state.battery_pct, truth.withheld()) == (False, None, [])
    assert pump.bolus(approval_for(1000, state.pump_id, NOW_S)).reply is Reply.ACCEPTED


@pytest.mark.parametrize(
    ("fault", "is_set"),
    [("lost-command", False), ("reordered-command", False), ("delayed-command", True), ("lost-reply", True)],
)
def test_after_a_fault_the_read_back_is_true_and_stays_true(bench, fault, is_set, monkeypatch):
    (end, truth), pump = bench.pump_end(), bench.pump()
    command = pump._command
    monkeypatch.setattr(pump, "_command", lambda *given: impatient(pump, lambda: command(*given)))
    result = withhold(bench, pump, meanwhile=lambda: end.arm(fault))
    bench.settle()
    assert (result.reply, len(truth.withheld())) == (Reply.ACCEPTED if is_set else Reply.REFUSED, is_set)


@pytest.mark.parametrize("stop", [True, False])
def test_a_rate_that_a_person_set_is_left_alone(bench, stop):
    (_, truth), pump = bench.pump_end(), bench.pump()
    result = withhold(bench, pump, stop, meanwhile=lambda: truth.set_temp_basal(0.5, 1800))
    assert (result.reply, result.detail) == (Reply.REFUSED, "a person has set a temporary rate")
    assert [(rate.source, rate.ended_by) for rate in truth.temp_rates()] == [(Source.KEYPAD, None)]
