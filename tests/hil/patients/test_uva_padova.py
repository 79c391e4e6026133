import csv
import json

import numpy as np
import pytest

from bolusd.hil.patients.body import Bodies
from bolusd.hil.patients.uva_padova import people, person


def a_day(cohort, meals_g, boluses_u):
    bodies, rows = Bodies(cohort), []
    for minute in map(str, range(0, 1440, 5)):
        for index, one in enumerate(cohort if minute in meals_g else ()):
            bodies.eat(index, meals_g[minute])
            bodies.bolus(index, boluses_u(one)[minute])
        bodies.advance(5)
        rows.append(bodies.glucose_mg_dl)
    return np.array(rows).T


def test_all_thirty_follow_simglucose_within_1_mg_dl(shared):
    reference = json.loads((shared / "reference/simglucose/traces.json").read_text())
    theirs = reference["patients"]
    assert {one.name for one in people()} == set(theirs)

    ours = a_day(people(), reference["meals_g"], lambda one: theirs[one.name]["bolus_u"])

    for one, trace in zip(people(), ours, strict=True):
        assert one.basal_u_per_h / 60 == pytest.approx(theirs[one.name]["basal_u_per_min"])
        assert np.abs(trace - theirs[one.name]["glucose_mg_dl"]).max() < 1, one.name


def test_the_ratios_are_those_of_simglucose(shared):
    for row in csv.DictReader((shared / "reference/simglucose/Quest.csv").read_text().splitlines()):
        one = person(row["Name"])
        assert (one.carb_ratio_g_per_u, one.correction_mg_dl_per_u) == (float(row["CR"]), float(row["CF"]))


def test_fasting_on_basal_is_steady():
    traces = a_day(people(), {}, None)
    assert np.ptp(traces, axis=1).max() < 0.1


def test_company_changes_nobody():
    meals_g, boluses_u = {"60": 70}, lambda one: {"60": 70 / one.carb_ratio_g_per_u}
    assert a_day(people()[7:8], meals_g, boluses_u)[0] == pytest.approx(
        a_day(people(), meals_g, boluses_u)[7]
    )


@pytest.mark.parametrize(("grams", "units"), [(0, 100), (500, 0)])
def test_an_overdose_or_a_feast_stays_physical(grams, units):
    traces = a_day(people(), {"0": grams}, lambda one: {"0": units})
    assert ((traces >= 0) & (traces < 10_000)).all()
    assert (traces.min(axis=1) < 54).all() if units else (traces.max(axis=1) > 250).all()


def test_a_copy_made_in_mid_meal_lives_on_as_the_original():
    bodies = Bodies(people()[:3])
    bodies.eat(1, 80)
    bodies.advance(4)
    bodies.bolus(1, 6)
    copy = bodies.copy([1, 1])
    copy.bolus(1, 2)
    for group in (bodies, copy):
        group.advance(180)
    assert copy.glucose_mg_dl[0] == pytest.approx(bodies.glucose_mg_dl[1])
    assert copy.glucose_mg_dl[1] < copy.glucose_mg_dl[0] - 1
