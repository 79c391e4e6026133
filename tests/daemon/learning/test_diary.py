"""What training makes of a diary with gaps, lows, follow-ups or a stopped basal."""

from dataclasses import replace

import numpy as np
import pytest

from bolusd.daemon.cli.train import model_lines
from bolusd.daemon.dosing.decide import decide
from bolusd.daemon.learning.cleaning import clean
from bolusd.daemon.learning.train import train
from bolusd.safety.records import HOUR_S, BasalRate, Dose, Reading
from tests.daemon.dosing.examples import DAY, LIMITS, MIN, START_S, at_noon
from tests.daemon.learning.synthetic import diary, shape

WHOLE = diary(8)


def said(model, history):
    return " ".join(model_lines(model, clean(history), "mg/dL"))


def changed(history, by_mg_dl):
    return replace(history, readings=tuple(Reading(r.time_s, by_mg_dl(r)) for r in history.readings))


def test_a_whole_diary_raises_no_doubt():
    model = train(WHOLE)
    assert model.method.model.trust.leeway_at(12 * HOUR_S) == 1
    assert not any(words in said(model, WHOLE) for words in ("gaps", "Lows", "narrowly"))


@pytest.mark.parametrize("series", ["meals", "boluses"])
def test_a_quarter_of_the_diary_missing_is_found_and_said_and_does_not_weaken_insulin(series):
    history = replace(
        WHOLE, **{series: tuple(one for i, one in enumerate(getattr(WHOLE, series)) if i % 4 != 1)}
    )
    model = train(history)
    assert model.method.model.trust.unlogged == pytest.approx(0.25, abs=0.08)
    assert "The diary seems to have gaps" in said(model, history)
    assert model.validation.unit_effect_mg_dl == pytest.approx(-20, rel=0.2)
    whole_u, gappy_u = (decide(at_noon(45), one.method, LIMITS).dose_u for one in (train(WHOLE), model))
    assert gappy_u <= 1.05 * whole_u


@pytest.mark.parametrize(("low_min", "is_held"), [(15, True), (5, False)])
def test_lows_after_dinners_hold_dinners_alone_to_the_habit(low_min, is_held):
    lows_s = [meal.time_s + 4 * HOUR_S for meal in WHOLE.meals[2::3]]
    history = changed(
        WHOLE, lambda r: 39 if any(0 <= r.time_s - s < low_min * MIN for s in lows_s) else r.mg_dl
    )
    model = train(history)
    shares = [model.method.model.trust.leeway_at(hour * HOUR_S) for hour in (8, 12, 19)]
    assert shares == [1, 1, 0 if is_held else 1]
    assert ("Lows often followed evening meals" in said(model, history)) is is_held


def test_follow_ups_near_meals_leave_the_habit_as_it_was():
    extra = [
        Dose(dose.time_s + minutes * MIN, 0.3 * dose.units) for dose in WHOLE.boluses for minutes in (-25, 30)
    ]
    followed = replace(WHOLE, boluses=tuple(sorted([*WHOLE.boluses, *extra], key=lambda dose: dose.time_s)))
    assert clean(followed).dosed_meals == clean(WHOLE).dosed_meals


def test_the_rise_from_a_stopped_basal_is_not_taken_for_drift_or_food():
    stops_s = [START_S + day * DAY + (17 + day % 4) * HOUR_S for day in range(8)]
    slices_s = np.add.outer(stops_s, np.arange(5, 120, 10) * MIN).ravel()
    risen = changed(WHOLE, lambda r: r.mg_dl + 20 * 2 / 6 * shape(r.time_s - slices_s, 3).sum())
    rates = [BasalRate(at_s + hours * HOUR_S, rate) for at_s in stops_s for hours, rate in ((0, 0), (2, 2))]
    told, untold = (train(replace(risen, basal=basal)) for basal in ((BasalRate(START_S, 2), *rates), ()))
    assert told.validation.unit_effect_mg_dl == pytest.approx(-20, rel=0.1)
    assert told.method.model.process.drift_sd_mg_dl < 0.7 * untold.method.model.process.drift_sd_mg_dl
