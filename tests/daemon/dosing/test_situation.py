import math

import pytest

from bolusd.daemon.dosing.habit import BREAKFAST, LUNCH_OR_DINNER, slot_at
from bolusd.daemon.dosing.situation import situation_at
from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import during
from bolusd.safety.records import BasalRate, Dose, Meal
from tests.daemon.dosing.examples import DAY, LIMITS, MIN, NOON_S, START_S, at_noon, steady, week


def extra_basal_u(situation):
    return sum(dose.units for dose in situation.snapshot.extra_basal)


def test_the_future_changes_nothing():
    for now_s in (START_S + 3.3 * DAY, week().meals[9].time_s):
        past = during(week(), -math.inf, now_s)
        assert situation_at(week(), now_s, 50, LIMITS) == situation_at(past, now_s, 50, LIMITS)


def test_what_is_implausible_can_only_lower_a_dose():
    earlier_s = NOON_S - 120 * MIN
    situation = at_noon(
        boluses=(Dose(earlier_s, -5), Dose(earlier_s, 68)),
        meals=(Meal(earlier_s, -1), Meal(earlier_s, 250), Meal(earlier_s, 251)),
    )
    assert situation.snapshot.boluses == (Dose(earlier_s, 68),)
    assert situation.earlier_meals == (Meal(earlier_s, 250),)


def test_the_median_basal_is_by_time_and_not_by_rows():
    busy_hour = (BasalRate(NOON_S - minutes * MIN, 3.0) for minutes in range(60, 0, -5))
    assert extra_basal_u(at_noon(basal=(BasalRate(NOON_S - 90 * DAY, 1.0), *busy_hour))) == pytest.approx(2)


def test_a_given_schedule_replaces_the_median():
    history = History(steady(), basal=(BasalRate(NOON_S - DAY, 1.0),))
    assert extra_basal_u(situation_at(history, NOON_S, 50, LIMITS)) == 0
    situation = situation_at(history, NOON_S, 50, LIMITS, basal_schedule=(BasalRate(0, 0.5),))
    assert extra_basal_u(situation) == pytest.approx(0.5 * LIMITS.insulin_duration_h)


def test_a_meal_is_dosed_only_by_a_bolus_near_it():
    meals = (Meal(NOON_S - 71 * MIN, 20), Meal(NOON_S - 50 * MIN, 60))
    situation = at_noon(meals=meals, boluses=(Dose(NOON_S - 40 * MIN, 5),))
    assert situation.snapshot.dosed_meals == (Meal(NOON_S - 40 * MIN, 60),)


def test_after_a_long_gap_the_last_reading_is_kept():
    readings = steady(age_min=3000)
    assert at_noon(readings=readings).snapshot.readings == readings[-1:]


@pytest.mark.parametrize(
    ("local_min", "slot"),
    [(239, LUNCH_OR_DINNER), (240, BREAKFAST), (659, BREAKFAST), (660, LUNCH_OR_DINNER)],
)
def test_breakfast_is_by_local_time(local_min, slot):
    offset_s = 9 * 3600
    assert slot_at(100 * DAY + local_min * MIN - offset_s, offset_s) == slot
