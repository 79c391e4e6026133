from itertools import islice

import numpy as np
import pytest

from bolusd.hil.patients import diets, sensor
from bolusd.hil.patients.calculator import calculated_u, pump_iob_u
from bolusd.hil.patients.patient import VirtualPatient, collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.safety.records import Dose

START_S = 1_700_000_100.0
ADULT = person("adult#001")


def test_the_sensor_errs_as_simglucose_does():
    # From simglucose 0.2.11's GuardianRT over 2000 days.
    errors = np.concatenate(list(islice(sensor.daily_errors_mg_dl(np.random.default_rng(0)), 2000)))
    assert errors.mean() == pytest.approx(0.85, abs=0.25)
    assert errors.std() == pytest.approx(11.68, abs=0.25)
    assert np.corrcoef(errors[3:], errors[:-3])[0, 1] == pytest.approx(0.722, abs=0.01)


def test_the_sensor_shows_whole_numbers_and_markers():
    assert sensor.displayed_mg_dl(np.array([-5, 39.6, 400.4, 700])).tolist() == [39, 40, 400, 401]


def test_how_time_is_cut_up_changes_nothing():
    at_once, by_bits = VirtualPatient(ADULT, START_S), VirtualPatient(ADULT, START_S)
    for patient in (at_once, by_bits):
        patient.eat(60)
        patient.bolus(4)
    at_once.advance_to(START_S + 7200)
    for second in range(0, 7201, 40):
        by_bits.advance_to(START_S + second)
    assert by_bits.history() == at_once.history()
    assert [reading.time_s - START_S for reading in at_once.readings] == list(range(0, 7201, 300))


def test_stopping_basal_raises_glucose():
    patient = VirtualPatient(ADULT, START_S)
    fasting_mg_dl = patient.glucose_mg_dl
    patient.set_basal(0)
    patient.advance_to(START_S + 8 * 3600)
    assert patient.glucose_mg_dl > fasting_mg_dl + 30
    assert patient.history().basal[-1].u_per_h == 0


def test_the_collection_week_is_the_papers():
    history = collection_week(ADULT, START_S, seed=3).history()
    hours = np.array([(meal.time_s + history.utc_offset_s(START_S)) / 3600 % 24 for meal in history.meals])
    assert hours.reshape(7, 3) == pytest.approx(np.tile([8, 12, 19], (7, 1)), abs=1)
    grams = np.array([meal.carbs_g for meal in history.meals])
    assert grams.reshape(7, 3).mean(axis=0) == pytest.approx([50, 75, 75], abs=4)
    assert len(history.readings) == 7 * 288 + 1
    assert history == collection_week(ADULT, START_S, seed=3).history()
    assert history != collection_week(ADULT, START_S, seed=4).history()


@pytest.mark.parametrize(("name", "daily_g"), [("adult#001", 196), ("child#001", 0.6 * 196)])
def test_free_living_varies_and_miscounts(name, daily_g):
    servings = diets.free_living_days(1000, person(name), np.random.default_rng(0))
    assert len(servings) / 1000 == pytest.approx(3.4, abs=0.05)
    assert sum(serving.eaten_g for serving in servings) / 1000 == pytest.approx(daily_g, rel=0.02)
    assert np.std([np.log(s.announced_g / s.eaten_g) for s in servings]) == pytest.approx(0.25, abs=0.01)


def test_the_calculator_is_the_papers_formula_with_four_hours_of_insulin():
    iob_u = pump_iob_u([Dose(-4 * 3600, 9), Dose(0, 3)], 0)
    assert calculated_u(ADULT, 60, 140 + 2 * ADULT.correction_mg_dl_per_u, iob_u) == pytest.approx(6 + 2 - 3)
    assert calculated_u(ADULT, 0, 80, 0) == 0
