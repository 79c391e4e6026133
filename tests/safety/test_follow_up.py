from dataclasses import replace

import pytest

from bolusd.safety.delivery import Reply
from bolusd.safety.facts import Rig
from bolusd.safety.gate import Verdict
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.reasons import Rule
from bolusd.safety.records import Dose, Meal, Reading, TempBasal
from tests.safety.cases import LIMITS, NOW, PUMP, ago, judge, outcome, settled, snapshot, trace

GIVEN = (1000, [])
HIGH = trace(300, 300)


def follow_up(readings=HIGH, wanted_u=1, limits=LIMITS, rig=None, factor=50, **world):
    rig = Rig(**{"pump": PUMP, **(rig or {})})
    world = snapshot(readings, rig=rig, **world)
    return judge(world, None, limits, wanted_u=wanted_u, habitual_u=0, follow_up_mg_dl_per_u=factor)


def test_a_sound_follow_up_needs_no_person_and_is_like_no_meal():
    assert follow_up(dosed_meals=(Meal(ago(40), 50),)) == Verdict(1000, 0, ())


def test_without_a_rig_it_is_only_advice():
    assert outcome(judge(snapshot(HIGH), None, wanted_u=1, follow_up_mg_dl_per_u=50)) == GIVEN


def test_its_size():
    assert outcome(follow_up(wanted_u=2)) == (2000, [])
    assert follow_up(wanted_u=2.05) == Verdict(2000, 0, (Rule.MAX_FOLLOW_UP.reason(2),))
    assert follow_up(limits=replace(LIMITS, max_follow_up_u=0.5)).dose_mu == 500


def test_twice_its_size_in_any_four_hours():
    def after(first_s, first_mu=1100, **changes):
        first = replace(settled(first_s, first_mu, is_follow_up=True), **changes)
        return follow_up(rig={"deliveries": (first, settled(ago(60), 2000, is_follow_up=True))})

    assert outcome(after(ago(240), 1000)) == GIVEN
    assert after(ago(240)) == Verdict(900, 0, (Rule.MAX_FOLLOW_UPS.reason(4),))
    assert after(ago(240), delivered_mu=0).dose_mu == 900
    assert outcome(after(ago(240, 1))) == GIVEN
    assert outcome(after(ago(240), is_follow_up=False)) == GIVEN
    assert outcome(after(ago(240), reply=Reply.NOT_SENT)) == GIVEN
    assert not settled(NOW, 1).is_follow_up


@pytest.mark.parametrize(
    ("readings", "dose_mu"),
    [(trace(160, 160), 1000), (trace(155, 160), 1600), (trace(165, 160), 400), (trace(145, 160), 2200)],
)
def test_its_need_is_by_glucose_ahead_and_the_clinicians_factor(readings, dose_mu):
    verdict = follow_up(readings, 3, replace(LIMITS, max_follow_up_u=5))
    assert verdict == Verdict(dose_mu, 0, (Rule.FOLLOW_UP_NEED.reason(),))


def test_its_need_loses_all_insulin_on_board():
    bolus = Dose(ago(30), 1)
    left_mu = 1000 * (2 - insulin_on_board_u([bolus], NOW, LIMITS))
    assert left_mu - 50 < follow_up(trace(210, 210), 2, boluses=(bolus,)).dose_mu <= left_mu


def test_its_factor_must_be_positive():
    assert outcome(follow_up(factor=0)) == (0, ["not_finite"])


def low(time_s, mg_dl=69):
    return (Reading(time_s, mg_dl), Reading(ago(40), 130), *trace(200, 200, every_min=15))


ZERO = TempBasal(ago(5), NOW + 1, 0)
ENDED = replace(ZERO, end_s=NOW)


@pytest.mark.parametrize(
    ("allowed", "refused", "rule"),
    [
        ({"readings": trace(124, 130)}, {"readings": trace(124, 129.9)}, Rule.FOLLOW_UP_NOT_HIGH),
        ({"boluses": (Dose(ago(30), 0.1),)}, {"boluses": (Dose(ago(29, 59), 0.1),)}, Rule.FOLLOW_UP_TOO_SOON),
        (
            {"boluses": (Dose(ago(90), 0.1, 3600),)},
            {"boluses": (Dose(ago(90), 0.1, 3601),)},
            Rule.FOLLOW_UP_TOO_SOON,
        ),
        (
            {"rig": {"deliveries": (settled(ago(30), 100),)}},
            {"rig": {"deliveries": (settled(ago(29), 100),)}},
            Rule.FOLLOW_UP_TOO_SOON,
        ),
        ({"rig": {"follow_up_s": ago(30)}}, {"rig": {"follow_up_s": ago(29, 59)}}, Rule.FOLLOW_UP_TOO_SOON),
        ({"rig": {"bolus_s": ago(30)}}, {"rig": {"bolus_s": ago(29, 59)}}, Rule.FOLLOW_UP_TOO_SOON),
        ({"readings": low(ago(60))}, {"readings": low(ago(59, 59))}, Rule.FOLLOW_UP_AFTER_LOW),
        ({"readings": low(ago(59), 70)}, {"readings": low(ago(59), 69.9)}, Rule.FOLLOW_UP_AFTER_LOW),
        (
            {"readings": low(ago(59), 75), "meters": (Reading(ago(59), 70),)},
            {"readings": low(ago(59), 75), "meters": (Reading(ago(59), 69),)},
            Rule.FOLLOW_UP_AFTER_LOW,
        ),
        ({"rig": {"declined_s": ago(180)}}, {"rig": {"declined_s": ago(179, 59)}}, Rule.FOLLOW_UP_DECLINED),
        ({"rig": {"stops": (ENDED,)}}, {"rig": {"stops": (ZERO,)}}, Rule.FOLLOW_UP_BASAL_STOPPED),
        (
            {"rig": {"pump": replace(PUMP, running_temp=replace(ZERO, amount=0.5))}},
            {"rig": {"pump": replace(PUMP, running_temp=ZERO)}},
            Rule.FOLLOW_UP_BASAL_STOPPED,
        ),
        ({}, {"rig": {"meal_is_short": True}}, Rule.FOLLOW_UP_MEAL_SHORT),
        ({"retracted": (Dose(ago(360), 1),)}, {"retracted": (Dose(ago(359), 1),)}, Rule.FOLLOW_UP_RETRACTED),
        ({}, {"readings": trace(300)}, Rule.FOLLOW_UP_DOUBT),
    ],
)
def test_when_there_is_none(allowed, refused, rule):
    assert outcome(follow_up(**allowed)) == GIVEN
    verdict = follow_up(**refused)
    assert (verdict.dose_mu, verdict.reasons) == (0, (rule.reason(),))


@pytest.mark.parametrize(
    ("readings", "codes"),
    [
        (trace(200, 300), ["follow_up_doubt", "jumping_trace"]),
        ((*HIGH, Reading(ago(-60), 300)), ["follow_up_doubt", "future_reading"]),
        ((), ["no_glucose", "follow_up_doubt"]),
    ],
)
def test_there_is_none_on_any_doubt_about_the_trace(readings, codes):
    assert outcome(follow_up(readings)) == (0, codes)


def test_every_other_limit_still_holds():
    assert outcome(follow_up(limits=replace(LIMITS, max_iob_u=0.5))) == (500, ["max_iob"])
    assert outcome(follow_up(rig={"pump": replace(PUMP, suspended=True)})) == (0, ["pump_suspended"])
