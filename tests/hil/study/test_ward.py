from dataclasses import replace

import numpy as np
import pytest

from bolusd.daemon.dosing.calculator import Calculator
from bolusd.hil.patients.diets import Serving
from bolusd.hil.patients.uva_padova import person
from bolusd.hil.study.arms import ByCalculator, ByProduct
from bolusd.hil.study.protocols import TRIAL_B
from bolusd.hil.study.ward import Ward

ADULT = person("adult#001")
PRODUCT = ByProduct(Calculator(ADULT.carb_ratio_g_per_u, ADULT.correction_mg_dl_per_u))


class Spy:
    def __init__(self):
        self.situations = []

    def advise(self, situation, doses_u):
        self.situations.append(situation)
        return PRODUCT.method.advise(situation, doses_u)


def lived(doser, low_minutes=(0, 0), servings=None):
    """A day with a meal at minute 60, and a sensor that reads LOW for a while."""
    subject = TRIAL_B.subject(ADULT, 0, doser)
    subject.servings = servings or [Serving(60, 70, 60)]
    subject.errors_mg_dl = np.zeros(288)
    subject.errors_mg_dl[low_minutes[0] // 5 : low_minutes[1] // 5] = -1000
    Ward([subject]).live(1)
    return subject


def minutes(subject, events):
    return [(event.time_s - subject.chart.start_s) / 60 for event in events]


def test_a_method_sees_the_announced_meal_and_the_sensor_and_nothing_later():
    spy = Spy()
    subject = lived(ByProduct(spy), (10, 15))
    (situation,) = spy.situations
    assert (situation.meal.carbs_g, situation.earlier_meals) == (60, ())
    assert minutes(subject, situation.snapshot.readings) == list(range(0, 61, 5))
    assert situation.snapshot.readings[2].mg_dl == 39


def test_what_is_learned_from_holds_the_sensor_and_the_count_but_not_the_truth():
    subject = TRIAL_B.subject(ADULT, 0, ByCalculator(ADULT))
    subject.servings = [Serving(60, 70, 60)]
    (truth,) = Ward([subject]).live(1)
    history = subject.chart.history()
    assert [reading.mg_dl for reading in history.readings] == list(np.rint(truth + subject.errors_mg_dl))
    assert subject.errors_mg_dl.std() > 5
    assert [meal.carbs_g for meal in history.meals] == [60]


def test_without_meal_information_no_count_reaches_the_method():
    class Counting(Spy):
        def advise(self, situation, doses_u):
            self.situations.append(situation)
            return PRODUCT.method.advise(
                replace(situation, meal=replace(situation.meal, carbs_g=50)), doses_u
            )

    spy = Counting()
    lived(ByProduct(spy, use_carbs=False), servings=[Serving(60, 70, 60), Serving(400, 70, 60)])
    last = spy.situations[-1]
    assert [meal.carbs_g for meal in (*last.earlier_meals, last.meal)] == [None, None]


def test_a_meal_refused_for_a_low_is_offered_once_more_as_under_way():
    spy = Spy()
    subject = lived(ByProduct(spy), (55, 80))
    assert (subject.refusals, subject.second_offers) == (1, 1)
    assert minutes(subject, subject.chart.boluses) == [85]  # the first reading with a trend
    assert minutes(subject, subject.chart.meals) == minutes(subject, [spy.situations[-1].meal]) == [60]
    assert spy.situations[-1].earlier_meals == ()


@pytest.mark.parametrize(("doser", "low_until"), [(replace(PRODUCT, offers_again=False), 80), (PRODUCT, 185)])
def test_a_meal_never_dosed_is_eaten_but_stays_out_of_the_chart(doser, low_until):
    chart = lived(doser, (55, low_until)).chart
    assert (chart.boluses, chart.meals) == ([], [])
    assert max(chart.mg_dl) > 190


def test_a_later_bolus_withdraws_the_second_offer():
    subject = lived(PRODUCT, (55, 80), [Serving(60, 70, 60), Serving(81, 30, 30)])
    assert (minutes(subject, subject.chart.boluses), subject.second_offers) == ([81], 0)


def test_branches_share_their_past_and_not_their_future():
    ward = Ward([replace(TRIAL_B, days=2).subject(ADULT, 0, ByCalculator(ADULT))])
    ward.subjects[0].servings = [Serving(900, 80, 80), Serving(1500, 60, 60)]
    ward.live(1)
    same, stronger = ward.branch([(0, ByCalculator(ADULT)), (0, ByCalculator(ADULT, 1.5))]).live(1)
    assert same == pytest.approx(ward.live(1)[0])
    assert stronger[:12] == pytest.approx(same[:12])
    assert stronger.mean() < same.mean() - 3


def test_a_wrong_basal_rate_has_acted_by_the_start_and_is_not_in_the_chart():
    wards = [Ward([TRIAL_B.subject(ADULT, 0, PRODUCT)], factor) for factor in (0.8, 1, 1.1)]
    under, right, over = (ward.live(1)[0, 0] for ward in wards)
    assert under - 10 > right > over + 5
    assert wards[0].subjects[0].chart.history().basal[0].u_per_h == ADULT.basal_u_per_h
