import math
from dataclasses import replace

import pytest

from bolusd.safety.facts import MealAccount
from bolusd.safety.gate import Verdict
from bolusd.safety.insulin import insulin_on_board_u
from bolusd.safety.reasons import Rule
from bolusd.safety.records import Dose, Meal, Reading
from tests.safety.cases import LIMITS, NOW, ago, judge, outcome, snapshot, trace

FULL = (6000, [])
HAD, OTHER = Dose(ago(60), 2), Dose(NOW, 1)
HAD_IOB_U = insulin_on_board_u([HAD], NOW, LIMITS)
FURTHER = [Rule.MEAL_HAD_INSULIN.reason(2), Rule.FURTHER_DOSE.reason()]
METHODS = [{}, {"less_iob": True}, {"correction_mg_dl_per_u": 50}]


def with_insulin(readings=None, boluses=(HAD, OTHER), cap_u=None, **request):
    return judge(snapshot(readings, boluses=boluses), meal=MealAccount(NOW, (HAD,), cap_u), **request)


@pytest.mark.parametrize("method", METHODS)
def test_the_cap_holds_under_every_method(method):
    assert outcome(judge(snapshot(), meal=MealAccount(NOW, cap_u=6), **method)) == FULL
    assert judge(snapshot(), meal=MealAccount(NOW, cap_u=5.9), **method) == Verdict(
        5900, 0, (Rule.MEAL_CAP.reason(5.9),)
    )
    verdict = with_insulin(cap_u=4.5, **method)
    assert (verdict.dose_mu, verdict.reasons[-2]) == (2500, Rule.MEAL_CAP.reason(4.5))
    assert outcome(with_insulin(cap_u=1, **method))[0] == 0


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_meals_own_insulin_comes_off_once_and_in_full(method):
    alone = with_insulin(boluses=(HAD,), **method)
    assert alone == Verdict(4000, HAD_IOB_U, tuple(FURTHER), needs_person=True)
    both = with_insulin(**method)
    assert (both.dose_mu, both.reasons) == (3000, (FURTHER[0], Rule.IOB_SUBTRACTED.reason(1), FURTHER[1]))


def test_insulin_that_the_snapshot_has_lost_earns_no_credit():
    assert with_insulin(boluses=(), less_iob=True).dose_mu == 4000


def test_a_trusted_forecast_answers_for_earlier_insulin_itself():
    assert with_insulin().dose_mu == 6000
    assert outcome(judge(snapshot(trace(100)), less_iob=True)) == FULL


@pytest.mark.parametrize(("spoken_for_u", "dose_mu"), [(0, 4000), (0.5, 4500), (1, 5000), (3, 5000)])
def test_a_methods_ceiling_loses_the_insulin_that_no_meal_needs(spoken_for_u, dose_mu):
    verdict = with_insulin(ceiling_u=7, spoken_for_u=spoken_for_u)
    spare = [Rule.IOB_SUBTRACTED.reason(1 - spoken_for_u)] if spoken_for_u < 1 else []
    assert (verdict.dose_mu, verdict.reasons[1:-1]) == (dose_mu, (*spare, Rule.METHOD_CEILING.reason()))


def test_a_ceiling_that_does_not_bind_is_not_named():
    assert outcome(judge(snapshot(), ceiling_u=6)) == FULL
    assert judge(snapshot(boluses=(OTHER,)), ceiling_u=6).dose_mu == 5000


@pytest.mark.parametrize(("readings", "dose_mu"), [(trace(69, 80), 3000), (trace(401), 2000)])
def test_no_correction_means_the_habit_less_what_the_meal_has_had(readings, dose_mu):
    assert with_insulin(readings).dose_mu == dose_mu


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_doubt_holds_every_method_to_the_habit(method):
    assert judge(snapshot(trace(401)), **method).dose_mu == 5000
    assert judge(snapshot(trace(401)), wanted_u=2, **method).dose_mu == 2000


def test_nothing_is_said_of_limits_once_nothing_is_left():
    verdict = judge(snapshot(), wanted_u=-1, forecast_limit_u=-0.5)
    assert outcome(verdict) == (0, ["forecast_low", "zero_dose"])


def test_logged_food_only_ever_lowers():
    assert outcome(judge(snapshot(), without_food_u=6)) == FULL
    assert judge(snapshot(), without_food_u=5.9) == Verdict(5900, 0, (Rule.LOGGED_FOOD.reason(),))


@pytest.mark.parametrize(
    ("began_s", "expected"),
    [
        (ago(10), Verdict(6000, 0, ())),
        (ago(10, 1), Verdict(6000, 0, (Rule.LATE_MEAL.reason(),), needs_person=True)),
        (ago(240), Verdict(6000, 0, (Rule.LATE_MEAL.reason(),), needs_person=True)),
        (ago(240, 1), Verdict(0, 0, (Rule.MEAL_TOO_OLD.reason(),))),
    ],
)
def test_a_late_meal_waits_for_a_person_and_an_old_one_gets_nothing(began_s, expected):
    assert judge(snapshot(), meal=MealAccount(began_s)) == expected


@pytest.mark.parametrize(
    ("carbs_g", "usual_g", "most_g"),
    [(100, None, None), (100.1, None, 100), (101, 80, 100), (80, 40, None), (80.1, 40, 80), (None, 1, None)],
)
def test_a_large_meal_waits_for_a_person(carbs_g, usual_g, most_g):
    reasons = (Rule.LARGE_MEAL.reason(most_g),) if most_g else ()
    assert judge(snapshot(), carbs_g, usual_large_g=usual_g) == Verdict(6000, 0, reasons, bool(most_g))


def test_a_like_meal_is_judged_from_when_this_one_began():
    world = snapshot(dosed_meals=(Meal(ago(125), 50),))
    assert outcome(judge(world, meal=MealAccount(ago(6)))) == (6000, ["like_meal"])
    assert outcome(judge(world, meal=MealAccount(ago(5)))) == FULL


@pytest.mark.parametrize(("age_min", "asks"), [(359, True), (360, False)])
def test_retracted_insulin_needs_a_person_while_it_would_act(age_min, asks):
    verdict = judge(snapshot(retracted=(Dose(ago(age_min), 20),)))
    assert verdict == Verdict(6000, 0, (Rule.RETRACTED_INSULIN.reason(),) if asks else (), asks)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_no_number_of_the_account_may_be_other_than_finite(bad):
    accounts = [MealAccount(bad), MealAccount(NOW, cap_u=bad), MealAccount(NOW, (Dose(NOW, bad),))]
    verdicts = [judge(snapshot(), meal=account) for account in accounts]
    verdicts += [judge(snapshot(meters=(Reading(NOW, bad),))), judge(snapshot(retracted=(Dose(NOW, bad),)))]
    verdicts += [judge(snapshot(), meal=MealAccount(NOW), ceiling_u=bad)]
    verdicts += [judge(replace(snapshot(), boluses=(Dose(NOW, bad),)), meal=MealAccount(NOW))]
    assert set(verdicts) == {Verdict(0, 0, (Rule.NOT_FINITE.reason(),))}
