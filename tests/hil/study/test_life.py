from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from bolusd.hil.patients.calculator import pump_calculated_u
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.uva_padova import person
from bolusd.hil.study.arms import Pupil, hire, setup_of
from bolusd.hil.study.chart import Chart
from bolusd.hil.study.life import Life
from bolusd.hil.study.product import ByProduct
from bolusd.hil.study.protocols import EVERYDAY, TRIAL_B
from bolusd.hil.study.rivals import ByCalculator, ByRules
from bolusd.safety.records import BasalRate, Dose

ADULT, CHILD = person("adult#001"), person("child#008")
ON_CALCULATOR = partial(ByCalculator, person=ADULT)


@cache
def after_a_week(one=ADULT, use_carbs=True):
    life = Life([EVERYDAY.subject(one, 0)])
    life.live(7)
    return life, Pupil(one, life.subjects[0].chart.history(), use_carbs)


class Spy:
    def __init__(self, use_carbs=True):
        setup = setup_of("response", after_a_week(ADULT, use_carbs)[1])
        self.situations, self._method = [], setup.model.method
        self.hire = partial(ByProduct, setup=replace(setup, model=replace(setup.model, method=self)))

    def advise(self, situation, doses_u):
        self.situations.append(situation)
        return self._method.advise(situation, doses_u)

    def __getattr__(self, name):
        return getattr(self._method, name)


def lived(doser, off_minutes=(0, 0), servings=None, off_mg_dl=-1000, whims=None):
    """A day with a meal at minute 60, and a sensor that is wrong for a while."""
    subject = TRIAL_B.subject(ADULT, 0)
    errors_mg_dl = np.zeros(288)
    errors_mg_dl[off_minutes[0] // 5 : off_minutes[1] // 5] = off_mg_dl
    servings = [Serving(60, 70, 60)] if servings is None else servings
    subject.luck = replace(subject.luck, servings=servings, sensor_error_mg_dl=errors_mg_dl, whims=whims)
    life = Life([subject]).branch([(0, doser)])
    life.live(1)
    life.subjects[0].doser.close()
    return life.subjects[0]


def minutes(subject, events):
    return [(event.time_s - subject.chart.start_s) / 60 for event in events]


def test_a_method_sees_the_announced_meal_and_the_sensor_and_nothing_later():
    spy = Spy()
    subject = lived(spy.hire, (10, 15))
    situation = spy.situations[0]
    assert (situation.meal.carbs_g, situation.earlier_meals) == (60, ())
    assert minutes(subject, situation.snapshot.readings) == list(range(0, 61, 5))
    assert situation.snapshot.readings[2].mg_dl == 39


def test_what_is_learned_from_holds_the_sensor_and_the_count_but_not_the_truth():
    subject = TRIAL_B.subject(ADULT, 0)
    subject.luck = replace(subject.luck, servings=[Serving(60, 70, 60, late_min=20), Serving(400, 20, None)])
    (truth,) = Life([subject]).live(1)
    history, errors_mg_dl = subject.chart.history(), subject.luck.sensor_error_mg_dl
    assert [reading.mg_dl for reading in history.readings] == list(np.rint(truth + errors_mg_dl))
    assert errors_mg_dl.std() > 5
    assert [meal.carbs_g for meal in history.meals] == [60]
    assert minutes(subject, [*history.meals, *history.boluses]) == [60, 80]


def test_without_meal_information_no_count_reaches_the_method():
    spy = Spy(use_carbs=False)
    lived(spy.hire, servings=[Serving(60, 70, 60), Serving(400, 70, 60)])
    last = spy.situations[-1]
    assert [meal.carbs_g for meal in (*last.earlier_meals, last.meal)] == [None, None]


@pytest.mark.parametrize(("takes_offers", "boluses"), [(True, [85]), (False, [])])
def test_a_meal_refused_for_a_low_is_offered_again_by_the_controller(takes_offers, boluses):
    subject = lived(hire("response", after_a_week()[1], takes_offers=takes_offers), (55, 80))
    assert (subject.doser.counts["refusals"], subject.doser.counts["second_offers"]) == (1, len(boluses))
    assert minutes(subject, subject.chart.boluses) == boluses  # the first reading with a trend


@pytest.mark.parametrize("arm", ["response", "follow-ups", "auto"])
def test_skipping_idle_turns_changes_no_dose(arm):
    start, pupil = after_a_week(CHILD)
    setups = [replace(setup_of(arm, pupil), skips_idle_turns=skips) for skips in (True, False)]
    life = start.branch([(0, partial(ByProduct, setup=setup)) for setup in setups])
    luck = start.subjects[0].luck
    lunch = next(one for one in luck.servings if one.minute > start.minute + 380 and one.announced_g)
    errors_mg_dl, reading = luck.sensor_error_mg_dl.copy(), (lunch.minute + lunch.late_min) // 5
    errors_mg_dl[reading] = -1000  # so that a meal is refused, and offered again
    for subject in life.subjects:
        subject.luck = replace(luck, sensor_error_mg_dl=errors_mg_dl)
    life.live(2)
    skipping, turning = life.subjects
    assert (skipping.chart.boluses, skipping.chart.basal) == (turning.chart.boluses, turning.chart.basal)
    assert turning.doser.counts["second_offers"]


def test_an_unknown_arm_is_an_error():
    with pytest.raises(ValueError, match="no arm 'magic'"):
        hire("magic", after_a_week()[1])


def test_branches_share_their_past_and_not_their_future():
    subject = replace(TRIAL_B, days=2).subject(ADULT, 0)
    subject.luck = replace(subject.luck, servings=[Serving(900, 80, 80), Serving(1500, 60, 60)])
    life = Life([subject])
    life.live(1)
    same, stronger = life.branch([(0, ON_CALCULATOR), (0, partial(ON_CALCULATOR, strength=1.5))]).live(1)
    assert same == pytest.approx(life.live(1)[0])
    assert stronger[:12] == pytest.approx(same[:12])
    assert stronger.mean() < same.mean() - 3


def test_a_wrong_basal_rate_has_acted_by_the_start_and_is_not_in_the_chart():
    lives = [Life([TRIAL_B.subject(ADULT, 0)], factor) for factor in (0.8, 1, 1.1)]
    under, right, over = (life.live(1)[0, 0] for life in lives)
    assert under - 10 > right > over + 5
    assert [rate.u_per_h for rate in lives[0].subjects[0].chart.basal] == [ADULT.basal_u_per_h]


@pytest.mark.parametrize(
    ("minute", "off_mg_dl", "treated"), [(300, -75, 1), (300, -60, 0), (1200, -75, 0), (1200, -90, 1)]
)
def test_a_low_is_treated_under_70_awake_and_under_55_asleep(minute, off_mg_dl, treated):
    subject = lived(ON_CALCULATOR, (minute, minute + 15), [], off_mg_dl, whims=np.zeros((288, 2)))
    assert len(subject.rescues_s) == len(subject.chart.meals) == treated


@pytest.mark.parametrize(("minute", "boluses"), [(300, [300]), (1200, [])])
def test_a_high_is_corrected_on_the_keypad_only_while_awake(minute, boluses):
    subject = lived(ON_CALCULATOR, (minute, minute + 60), [], 120, whims=np.zeros((288, 2)))
    assert minutes(subject, subject.chart.boluses) == boluses


def test_the_pump_calculator_takes_earlier_insulin_off_the_correction_alone():
    one = replace(ADULT, carb_ratio_g_per_u=10, correction_mg_dl_per_u=40)
    assert [pump_calculated_u(one, 60, *state) for state in ((200, 0.5), (200, 9), (80, 9))] == [7.5, 6, 5]


@pytest.mark.parametrize(
    ("day_and_night", "awake", "last_bolus_s", "doses_u"),
    [
        (False, True, -9e4, [1.2]),
        (False, False, -9e4, []),
        (True, False, -9e4, [1.2]),
        (True, True, -3300, []),
    ],
)
def test_the_rule_gives_60_percent_of_a_correction_at_most_hourly(
    day_and_night, awake, last_bolus_s, doses_u
):
    chart = Chart(0, [BasalRate(0, 1)], [145, 150, 155, 160], [Dose(last_bolus_s, 0.1)])
    ByRules(chart, replace(ADULT, correction_mg_dl_per_u=40), day_and_night).act_unasked(0, awake)
    assert [bolus.units for bolus in chart.boluses[1:]] == doses_u


def test_the_rules_guard_stops_the_basal_for_at_most_two_hours_and_then_restores_it():
    subject = lived(partial(ByRules, person=ADULT, day_and_night=True), (300, 460), [])
    rates = list(zip(minutes(subject, subject.chart.basal), subject.chart.basal, strict=True))
    assert [(minute, rate.u_per_h > 0) for minute, rate in rates[:3]] == [
        (0, True),
        (300, False),
        (420, True),
    ]
    assert subject.chart.basal[-1].u_per_h == ADULT.basal_u_per_h
