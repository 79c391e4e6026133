import copy
from dataclasses import replace

import pytest

from bolusd.safety.delivery import Stage
from bolusd.safety.facts import Rig
from bolusd.safety.guard import BasalApproval, approve_basal, is_spent
from bolusd.safety.reasons import Reason
from bolusd.safety.records import Reading, TempBasal
from tests.safety.cases import LIMITS, NOW, PUMP, ago, settled, snapshot, trace

ABLE = replace(PUMP, can_withhold=True)
FALLING, RISING = trace(70, 65), trace(85, 90)
OURS = TempBasal(ago(10), ago(-20), 0)


def ask(stop=True, readings=FALLING, limits=LIMITS, rig=None, **pump):
    rig = Rig(**{"pump": replace(ABLE, **pump), **(rig or {})})
    return approve_basal("guard-1", stop, snapshot(readings, rig=rig), limits)


def codes(*words, **changes):
    refusals, approval = ask(*words, **changes)
    assert (approval is None) == bool(refusals)
    return [reason.code for reason in refusals]


def end(readings=RISING, running_temp=OURS):
    return codes(False, readings, rig={"stops": (OURS,)}, running_temp=running_temp)


def test_an_approval_is_for_one_stop_of_half_an_hour():
    refusals, approval = ask()
    assert (refusals, approval.command_id, approval.pump_id, approval.duration_s) == (
        [],
        "guard-1",
        "123456",
        1800,
    )
    assert "seal" not in repr(approval)
    twin = copy.copy(approval)
    assert [approval.spend(NOW), approval.spend(NOW), twin.spend(NOW)] == [True, False, False]
    assert ask(False, RISING, rig={"stops": (OURS,)}, running_temp=OURS)[1].duration_s == 0


@pytest.mark.parametrize(("after_s", "valid"), [(-1, False), (0, True), (60, True), (61, False)])
def test_an_approval_is_brief(after_s, valid):
    assert ask()[1].spend(NOW + after_s) is valid


def test_an_approval_cannot_be_made_or_lengthened_outside_the_gate():
    assert not BasalApproval("guard-1", "123456", 1800, NOW + 60).spend(NOW)
    assert not replace(ask()[1], duration_s=7200).spend(NOW)


@pytest.mark.parametrize(
    ("readings", "stops"),
    [
        (trace(79.9, 79.9), True),
        (trace(80, 80), False),
        (trace(79.9), True),
        (trace(80), False),
        (trace(115, 109.9), True),
        (trace(115, 110), False),
        (trace(60, 60), True),
        (trace(60, 60.1), False),
        (trace(50, 39), True),
        (trace(50, 38), False),
        ([Reading(ago(12), 60)], True),
        ([Reading(ago(12, 1), 60)], False),
        ((), False),
    ],
)
def test_it_starts_on_a_fresh_reading_that_is_low_or_heading_low_and_not_rising(readings, stops):
    assert codes(readings=readings) == ([] if stops else ["guard_not_needed"])


def test_it_starts_under_a_raised_low_limit():
    limits = replace(LIMITS, low_mg_dl=100)
    assert codes(readings=trace(99.9), limits=limits) == []
    assert codes(readings=trace(100), limits=limits) == ["guard_not_needed"]


@pytest.mark.parametrize(
    ("readings", "ends"),
    [
        (trace(79.9, 80), True),
        (trace(75, 79.9), False),
        (trace(90, 90), False),
        (trace(90), False),
        ([Reading(ago(20), 85), Reading(ago(15), 90)], False),
        ((), False),
    ],
)
def test_it_ends_when_glucose_is_rising_and_clear_of_a_low(readings, ends):
    assert end(readings) == ([] if ends else ["guard_not_needed"])


def test_a_low_meter_value_keeps_it_going():
    world = snapshot(RISING, rig=Rig(replace(ABLE, running_temp=OURS), stops=(OURS,)), meters=trace(65))
    assert approve_basal("guard-1", False, world, LIMITS)[1] is None


@pytest.mark.parametrize(
    ("temp", "is_ours"),
    [
        (replace(OURS, end_s=ago(-23)), True),
        (replace(OURS, end_s=ago(-23, -1)), False),
        (replace(OURS, end_s=ago(-17, 1)), False),
        (replace(OURS, amount=0.5), False),
        (None, False),
    ],
)
def test_it_ends_only_its_own_stop(temp, is_ours):
    assert end(running_temp=temp) == ([] if is_ours else ["guard_leaves_alone"])


@pytest.mark.parametrize(
    ("other_start_s", "is_ours"),
    [(ago(16, 1), True), (ago(16), False), (ago(4), False), (ago(3, 59), True)],
)
def test_the_same_rate_set_by_a_person_at_about_the_same_time_is_left_alone(other_start_s, is_ours):
    spans = (TempBasal(ago(10), NOW, 0), TempBasal(other_start_s, NOW, 0))
    refusals = codes(False, RISING, rig={"stops": (OURS,)}, running_temp=OURS, temp_basals=spans)
    assert refusals == ([] if is_ours else ["guard_leaves_alone"])


@pytest.mark.parametrize(("end_s", "expected"), [(NOW + 1, []), (NOW, ["guard_leaves_alone"])])
def test_a_stop_that_has_run_out_is_not_ended(end_s, expected):
    stop = TempBasal(ago(30), end_s, 0)
    assert codes(False, RISING, rig={"stops": (stop,)}, running_temp=stop) == expected


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"running_temp": replace(OURS, amount=2)}, "guard_leaves_alone"),
        ({"suspended": True}, "pump_suspended"),
        ({"time_s": ago(6)}, "pump_history_stale"),
        ({"can_withhold": False}, "guard_unsupported"),
        ({"rig": {"holds": (Reason("paused", ""),)}}, "paused"),
        ({"rig": {"pump": None}}, "no_pump"),
    ],
)
def test_what_it_leaves_alone(change, code):
    assert codes(**change) == [code]


def test_without_a_rig_nothing_is_approved_and_a_pump_is_unable_unless_it_says_so():
    assert approve_basal("guard-1", True, snapshot(FALLING), LIMITS)[1] is None
    assert not (PUMP.can_withhold or PUMP.battery_low)


def test_neither_a_recent_bolus_nor_doubt_about_insulin_refuses_it():
    rig = {"deliveries": (settled(ago(1), 5000, stage=Stage.UNCERTAIN),), "unexplained_mu": 900}
    assert codes(rig=rig, history_fault="bad page") == []


@pytest.mark.parametrize("record", ["ours", "the pump's"])
@pytest.mark.parametrize(
    ("spans", "spent"),
    [
        ([(ago(90), NOW)], False),
        ([(ago(90, 1), NOW)], True),
        ([(ago(200), ago(30))], False),
        ([(ago(200), ago(29, 59))], True),
        ([(ago(200), ago(150)), (ago(90), NOW)], False),
        ([(ago(200), ago(150)), (ago(110), ago(60)), (ago(41), NOW)], True),
    ],
)
def test_at_most_two_hours_in_any_two_and_a_half(record, spans, spent):
    temps = tuple(TempBasal(*span, 0) for span in spans)
    change = {"rig": {"stops": temps}} if record == "ours" else {"temp_basals": temps}
    assert codes(**change) == (["guard_spent"] if spent else [])


def test_our_own_record_is_enough_to_tell_that_it_is_spent():
    assert is_spent(Rig(None, stops=(TempBasal(ago(91), NOW, 0),)), NOW)


def test_a_rate_above_zero_spends_nothing_and_a_spent_guard_can_still_end():
    assert codes(temp_basals=(TempBasal(ago(200), NOW, 0.1),)) == []
    stops = (TempBasal(ago(100), ago(10), 0), OURS)
    assert codes(False, RISING, rig={"stops": stops}, running_temp=OURS) == []
