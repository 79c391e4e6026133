import copy
import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.safety.delivery import Reply, Stage
from bolusd.safety.gate import Approval, Proposal, Request, Verdict, approve, review
from bolusd.safety.limits import Limits
from bolusd.safety.reasons import Reason, Rule
from bolusd.safety.records import Dose, Meal, Reading
from tests.safety.cases import (
    LIMITS,
    NOW,
    PUMP,
    REQUEST,
    ago,
    judge,
    outcome,
    rigged,
    settled,
    snapshot,
    trace,
)

FULL = (6000, [])
PROPOSAL = Proposal("meal-1", NOW, 50, REQUEST, 6000)


def test_a_sound_request_passes_whole():
    assert judge(snapshot()) == judge(rigged()) == Verdict(6000, 0, (), needs_person=False)


@pytest.mark.parametrize(
    ("carbs_g", "passes"),
    [(None, True), (0, True), (250, True), (-0.1, False), (250.1, False), (math.nan, False)],
)
def test_carbohydrate_bounds(carbs_g, passes):
    verdict = judge(snapshot(), carbs_g, replace(LIMITS, max_auto_carbs_g=250))
    assert (verdict.dose_mu, verdict.reasons) == (
        (6000, ()) if passes else (0, (Rule.CARBS_OUT_OF_BOUNDS.reason(250),))
    )


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_no_number_may_be_other_than_finite(bad):
    worlds = [replace(snapshot(), now_s=bad), snapshot([Reading(bad, 150)]), snapshot(trace(bad))]
    for dose in (Dose(bad, 1), Dose(NOW, bad), Dose(NOW, 1, bad)):
        worlds += [snapshot(boluses=(dose,)), snapshot(extra_basal=(dose,))]
    verdicts = [judge(world) for world in worlds]
    verdicts += [
        judge(snapshot(), **{key: bad}) for key in Request.__slots__ if key not in ("less_iob", "meal")
    ]
    assert set(verdicts) == {Verdict(0, 0, (Rule.NOT_FINITE.reason(),))}


def test_a_correction_factor_must_be_positive():
    assert outcome(judge(snapshot(), correction_mg_dl_per_u=0)) == (0, ["not_finite"])
    assert outcome(judge(snapshot(), correction_mg_dl_per_u=0.5)) == FULL


def test_an_untrusted_dose_loses_iob_and_any_negative_correction():
    world = snapshot(trace(115), boluses=(Dose(NOW, 0.75),), extra_basal=(Dose(NOW, 0.25),))
    verdict = judge(world, correction_mg_dl_per_u=50)
    assert verdict == Verdict(4500, 1, (Rule.IOB_SUBTRACTED.reason(1), Rule.BELOW_TARGET.reason(0.5)))
    assert judge(world) == Verdict(6000, 1, ())
    assert outcome(judge(snapshot(trace(140)), correction_mg_dl_per_u=50)) == FULL
    assert outcome(judge(world, wanted_u=1, correction_mg_dl_per_u=50)) == (
        0,
        ["iob_subtracted", "below_target", "zero_dose"],
    )


def test_the_forecast_limit_only_ever_lowers():
    assert (
        outcome(judge(snapshot(), forecast_limit_u=9))
        == outcome(judge(snapshot(), forecast_limit_u=6))
        == FULL
    )
    assert judge(snapshot(), forecast_limit_u=5.9) == Verdict(5900, 0, (Rule.FORECAST_LOW.reason(70),))
    assert outcome(judge(snapshot(), forecast_limit_u=0)) == (0, ["forecast_low", "zero_dose"])


def test_the_maximum_bolus_and_the_pumps_own():
    assert outcome(judge(snapshot(), wanted_u=10)) == (10_000, [])
    assert judge(snapshot(), wanted_u=10.1) == Verdict(10_000, 0, (Rule.MAX_BOLUS.reason(10),))
    assert outcome(judge(rigged(replace(PUMP, max_bolus_mu=6000)))) == FULL
    assert judge(rigged(replace(PUMP, max_bolus_mu=5900))) == Verdict(
        5900, 0, (Rule.PUMP_MAX_BOLUS.reason(5.9),)
    )


def test_the_maximum_iob():
    assert outcome(judge(snapshot(boluses=(Dose(NOW, 9),)))) == FULL
    assert judge(snapshot(boluses=(Dose(NOW, 9.5),))) == Verdict(5500, 9.5, (Rule.MAX_IOB.reason(15),))
    assert judge(snapshot(boluses=(Dose(NOW, 68),))) == Verdict(
        0, 68, (Rule.MAX_IOB.reason(15), Rule.ZERO_DOSE.reason())
    )


def test_the_hourly_limit_needs_no_iob():
    def after(*deliveries, limits=LIMITS):
        return judge(rigged(deliveries=deliveries), limits=limits)

    assert outcome(after(settled(ago(59), 4000), settled(ago(20), 5000))) == FULL
    assert after(settled(ago(59), 4100), settled(ago(20), 5000)) == Verdict(
        5900, 0, (Rule.MAX_HOURLY.reason(15),)
    )
    assert outcome(after(settled(ago(60), 10_000))) == FULL
    assert after(settled(ago(30), 10_000, delivered_mu=0)).dose_mu == 5000
    assert after(limits=replace(LIMITS, max_hourly_u=4)).dose_mu == 4000


def test_the_time_between_commands():
    assert outcome(judge(rigged(deliveries=[settled(ago(15), 100)]))) == FULL
    assert judge(rigged(deliveries=[settled(ago(14, 59), 100)])) == Verdict(0, 0, (Rule.TOO_SOON.reason(15),))
    assert judge(rigged(deliveries=[settled(ago(-180), 100)])).dose_mu == 0
    assert outcome(judge(rigged(deliveries=[settled(ago(1), 100, reply=Reply.NOT_SENT)]))) == FULL


@pytest.mark.parametrize("stage", [Stage.INTENT, Stage.SENT, Stage.UNCERTAIN])
def test_an_unsettled_delivery_blocks_however_old(stage):
    world = rigged(deliveries=[settled(ago(5000), 2500, stage=stage)], boluses=(Dose(NOW, 1),))
    reason = Rule.UNSETTLED_DELIVERY.reason(2.5)
    if stage is Stage.SENT:
        reason = replace(
            reason, message="A bolus of 2.5 U is under way. Wait until the pump has recorded it."
        )
    assert judge(world) == Verdict(0, 1, (reason,))


@pytest.mark.parametrize(
    ("dosed", "carbs_g", "like"),
    [
        (Meal(ago(119, 59), 40), 40, True),
        (Meal(ago(120), 40), 40, False),
        (Meal(ago(20), 40), 30, True),
        (Meal(ago(20), 40), 29, False),
        (Meal(ago(20), 30), 40, True),
        (Meal(ago(20), 29), 40, False),
        (Meal(ago(20), None), 40, True),
        (Meal(ago(20), 40), None, True),
    ],
)
def test_a_like_meal_needs_a_person(dosed, carbs_g, like):
    verdict = judge(snapshot(dosed_meals=(dosed,)), carbs_g)
    assert verdict == Verdict(6000, 0, (Rule.LIKE_MEAL.reason(),) if like else (), needs_person=like)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"suspended": True}, Rule.PUMP_SUSPENDED.reason()),
        ({"bolusing": True}, Rule.PUMP_BOLUSING.reason()),
        ({"alarm": "no delivery"}, Rule.PUMP_ALARM.reason("no delivery")),
        ({"history_fault": "bad page"}, Rule.PUMP_HISTORY_UNREADABLE.reason("bad page")),
        ({"time_s": ago(5)}, None),
        ({"time_s": ago(5, 1)}, Rule.PUMP_HISTORY_STALE.reason()),
        ({"time_s": ago(0, -1)}, Rule.PUMP_HISTORY_STALE.reason()),
        ({"clock_error_s": 90}, None),
        ({"clock_error_s": -90}, None),
        ({"clock_error_s": 91}, Rule.PUMP_CLOCK.reason(91)),
        ({"clock_error_s": -91}, Rule.PUMP_CLOCK.reason(91)),
        ({"clock_error_s": math.nan}, Rule.PUMP_CLOCK.reason(math.nan)),
        ({"reservoir_mu": 6000}, None),
        ({"reservoir_mu": 5975}, Rule.RESERVOIR_SHORT.reason(5.975)),
    ],
)
def test_the_pumps_state(change, reason):
    assert judge(rigged(replace(PUMP, **change))) == (
        Verdict(0, 0, (reason,)) if reason else Verdict(6000, 0, ())
    )


def test_no_pump_a_reservoir_drop_and_the_daemons_holds():
    assert outcome(judge(rigged(None))) == (0, ["no_pump"])
    assert judge(rigged(unexplained_mu=300)).reasons == (Rule.RESERVOIR_DROP.reason(0.3),)
    assert outcome(judge(rigged(unexplained_mu=1))) == (0, ["reservoir_drop"])
    assert outcome(judge(rigged(unexplained_mu=-1))) == (0, ["reservoir_rise"])
    assert outcome(judge(rigged(holds=(Reason("paused", ""),), readings=trace(60)))) == (
        0,
        ["low_glucose", "paused"],
    )


def test_rounding_follows_the_pump_where_there_is_one():
    assert judge(rigged(), wanted_u=0.99).dose_mu == 975
    assert judge(snapshot(), wanted_u=0.99).dose_mu == 900
    assert outcome(judge(rigged(), wanted_u=0.02)) == (0, ["zero_dose"])


def test_an_approval_is_for_one_dose_on_one_pump_once():
    verdict, approval = approve(PROPOSAL, rigged(), LIMITS)
    assert verdict == Verdict(6000, 0, ())
    assert (approval.command_id, approval.pump_id, approval.dose_mu) == ("meal-1", "123456", 6000)
    twin = copy.copy(approval)
    assert [approval.spend(NOW), approval.spend(NOW), twin.spend(NOW)] == [True, False, False]


@pytest.mark.parametrize(("after_s", "valid"), [(-1, False), (0, True), (60, True), (61, False)])
def test_an_approval_is_brief(after_s, valid):
    assert approve(PROPOSAL, rigged(), LIMITS)[1].spend(NOW + after_s) is valid


def test_an_approval_cannot_be_made_or_altered_outside_the_gate():
    assert not Approval("meal-1", "123456", 6000, NOW + 60).spend(NOW)
    assert not replace(approve(PROPOSAL, rigged(), LIMITS)[1], dose_mu=7000).spend(NOW)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"time_s": ago(5)}, FULL),
        ({"time_s": ago(5, 1)}, (0, ["proposal_expired"])),
        ({"time_s": ago(0, -1)}, (0, ["proposal_expired"])),
        ({"insulin_since": True}, (0, ["proposal_voided"])),
        ({"dose_mu": 4000}, (4000, [])),
        ({"dose_mu": 9000}, FULL),
        ({"carbs_g": 300}, (0, ["carbs_out_of_bounds"])),
    ],
)
def test_confirming_runs_the_gate_again_and_never_gives_more(change, expected):
    verdict, approval = approve(replace(PROPOSAL, **change), rigged(boluses=(Dose(NOW, 1),)), LIMITS)
    assert (outcome(verdict), verdict.iob_u) == (expected, 1)
    assert (approval.dose_mu if approval else 0) == verdict.dose_mu


def test_confirming_keeps_the_need_for_a_person():
    assert approve(PROPOSAL, rigged(readings=trace(109, 99)), LIMITS)[0].needs_person


@pytest.mark.parametrize("world", [snapshot(), rigged(None), rigged(readings=trace(60))])
def test_no_approval_without_a_sound_pump_and_glucose(world):
    assert approve(PROPOSAL, world, LIMITS)[1] is None


@pytest.mark.parametrize(
    ("key", "lowest", "highest"),
    [
        ("max_bolus_u", 0.1, 25),
        ("max_iob_u", 0.1, 50),
        ("max_hourly_u", 0.1, 50),
        ("max_carbs_g", 1, 250),
        ("max_auto_carbs_g", 1, 250),
        ("max_follow_up_u", 0.05, 10),
        ("low_mg_dl", 70, 110),
        ("max_reading_age_min", 5, 12),
        ("min_interval_min", 15, 240),
        ("proposal_min", 1, 5),
        ("insulin_peak_min", 35, 120),
        ("insulin_duration_h", 5, 10),
    ],
)
def test_limits_have_bounds(key, lowest, highest):
    for value in (lowest, highest):
        assert getattr(replace(LIMITS, **{key: value}), key) == value
    for value in (lowest - 0.01, highest + 0.01, math.nan):
        with pytest.raises(ValueError, match=f"^{key} must be from"):
            replace(LIMITS, **{key: value})


units = st.floats(-5, 40)


@given(
    st.builds(Request, units, units, st.none() | st.floats(10, 500), st.none() | units),
    st.lists(st.builds(Reading, st.floats(ago(60), ago(-10)), st.floats(0, 401)), max_size=8),
    st.lists(st.builds(Dose, st.floats(ago(400), ago(-60)), units, st.floats(0, 7200)), max_size=4),
    st.builds(Limits, st.floats(0.1, 25), st.floats(0.1, 50)),
    st.floats(70, 400),
)
def test_the_gate_only_lowers_keeps_every_limit_and_explains(request_, readings, boluses, limits, mg_dl):
    world = rigged(readings=[*readings, Reading(NOW, mg_dl)], boluses=tuple(boluses))
    verdict = review(request_, 50, world, limits)
    ceiling_u = min(request_.wanted_u, limits.max_bolus_u, limits.max_iob_u - verdict.iob_u)
    assert 0 <= verdict.dose_mu <= max(ceiling_u, 0) * 1000 + 1e-3
    assert verdict.dose_mu % 25 == 0
    assert verdict.reasons or verdict.dose_mu > max(request_.wanted_u * 1000 - 100, 0)
    more_insulin = replace(world, boluses=(*boluses, Dose(NOW, 1)))
    assert review(request_, 50, more_insulin, limits).dose_mu <= verdict.dose_mu
