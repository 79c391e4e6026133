from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest

from bolusd.daemon.history.records import History
from bolusd.daemon.learning.cleaning import TooLittleData, clean
from bolusd.daemon.learning.scoring import score
from bolusd.safety.records import Dose, Meal, Reading
from tests.daemon.dosing.examples import DAY, MIN, START_S

MEALS_S = [START_S + day * DAY + hour * 60 * MIN for day in range(4) for hour in (3, 8, 14)]
TIDY = History(
    tuple(Reading(START_S + 5 * MIN * index, 140 + 4 * (index % 3)) for index in range(4 * 288)),
    tuple(Dose(time_s, 5) for time_s in MEALS_S),
    tuple(Meal(time_s, 50) for time_s in MEALS_S),
)
NIGHT = 230  # the index of a reading far from any meal


def adding(**series):
    by_time = attrgetter("time_s")
    return replace(
        TIDY, **{k: tuple(sorted((*getattr(TIDY, k), *more), key=by_time)) for k, more in series.items()}
    )


def with_values(values):
    readings = list(TIDY.readings)
    for index, value in enumerate(values, NIGHT):
        readings[index] = Reading(readings[index].time_s, value)
    return replace(TIDY, readings=tuple(readings))


def test_a_tidy_history_is_used_whole():
    data = clean(TIDY)
    assert (len(data.time_s), len(data.traced_meals()), data.left_out) == (4 * 288, 12, ())
    assert (data.habit.g_per_u, data.habit.slot_u) == (10, (5, 5))


@pytest.mark.parametrize(
    ("values", "dropped"),
    [
        ([0, 38, 39, 401], 4),
        ([160, 162] * 5, 10),
        ([160, 163] * 5, 0),
        ([160] * 9, 0),
        ([140, 180, 140], 0),
        ([140, 181, 140], 3),
    ],
)
def test_markers_flat_stretches_and_jumps_are_not_used(values, dropped):
    data = clean(with_values(values))
    assert (len(TIDY.readings) - len(data.time_s), bool(data.left_out)) == (dropped, bool(dropped))


def test_a_second_stream_is_averaged_in_and_is_no_jump():
    data = clean(adding(readings=[Reading(r.time_s + 70, r.mg_dl + 50) for r in TIDY.readings]))
    assert data.mg_dl == pytest.approx(clean(TIDY).mg_dl + 25)


def test_a_15_minute_sensor_serves():
    readings = tuple(Reading(r.time_s, 140 + 4 * (n % 3)) for n, r in enumerate(TIDY.readings[1::3]))
    assert len(clean(replace(TIDY, readings=readings)).traced_meals()) == 12


@pytest.mark.parametrize(("missing", "bridged"), [(5, True), (6, False)])
def test_gaps_of_up_to_30_minutes_are_bridged(missing, bridged):
    data = clean(with_values([0] * missing))
    assert np.isfinite(data.glucose_at(np.array([TIDY.readings[NIGHT + 2].time_s]))[0]) == bridged


def test_implausible_entries_are_reported_and_left_out():
    data = clean(adding(boluses=[Dose(MEALS_S[0] + MIN, 68)], meals=[Meal(MEALS_S[1] + MIN, 900)]))
    assert (data.boluses, data.meals) == (TIDY.boluses, TIDY.meals)
    assert data.left_out == (
        "An implausible bolus of 68 U at 2026-03-02 08:01.",
        "An implausible meal of 900 g at 2026-03-02 13:01.",
    )


def test_large_boluses_are_believed_of_somebody_who_always_takes_them():
    assert clean(replace(TIDY, boluses=tuple(Dose(time_s, 30) for time_s in MEALS_S))).habit.slot_u == (
        30,
        30,
    )


def test_courses_are_one_meal_and_a_bolus_counts_once():
    first_s = MEALS_S[0]
    meals = [Meal(first_s + 10 * MIN, 20), Meal(first_s + 40 * MIN, 30), Meal(first_s + 150 * MIN, 40)]
    data = clean(adding(meals=meals, boluses=[Dose(first_s - 15 * MIN, 2), Dose(first_s + 25 * MIN, 3)]))
    first, second, third = data.dosed_meals[:3]
    assert (first.carbs_g, first.dose_u, first.start_s) == (70, 7, first_s - 15 * MIN)
    assert (second.carbs_g, second.dose_u) == (30, 3)
    assert third.time_s == MEALS_S[1]


def test_ten_meals_are_enough_and_nine_are_one_short():
    assert len(clean(TIDY, until_s=MEALS_S[9] + 120 * MIN).dosed_meals) == 10
    with pytest.raises(TooLittleData, match="There are 9: add 1 more"):
        clean(TIDY, until_s=MEALS_S[8] + 120 * MIN)


@pytest.mark.parametrize(
    ("series", "words"), [("readings", "glucose"), ("boluses", "insulin"), ("meals", "meals")]
)
def test_a_missing_series_is_named(series, words):
    with pytest.raises(TooLittleData, match=f"has no {words} .*Add those rows"):
        clean(replace(TIDY, **{series: ()}))


def test_without_counts_the_larger_boluses_mark_the_meals():
    history = replace(adding(boluses=[Dose(MEALS_S[0] + 120 * MIN, 0.5)]), meals=())
    data = clean(history, use_carbs=False)
    assert data.meals == tuple(Meal(time_s, None) for time_s in MEALS_S)
    assert data.habit.g_per_u is None


def test_a_loops_many_small_boluses_mark_no_meal_and_start_none():
    automatic = [
        Dose(reading.time_s + 1, (0.1, 0.2, 0.5)[n % 3]) for n, reading in enumerate(TIDY.readings[::6])
    ]
    data = clean(replace(adding(boluses=automatic), meals=()), use_carbs=False)
    assert [meal.start_s for meal in data.dosed_meals] == list(MEALS_S)
    assert f"The {len(automatic)} smaller boluses" in data.notes[0]
    assert not clean(TIDY, use_carbs=False).notes


@pytest.mark.parametrize(("sd", "widening", "coverage"), [(20, 1, 1), (10 / 1.5, 1.5, 0.9), (2.5, 2, 0.59)])
def test_the_band_is_widened_to_hold_90_percent_but_at_most_twice(sd, widening, coverage):
    errors = np.append(np.random.default_rng(0).normal(0, 10, 20_000), np.nan)
    validation = score(errors, np.full(len(errors), sd), 2 * errors, 10, -20, None)
    assert (validation.widening, validation.coverage) == pytest.approx((widening, coverage), abs=0.02)
    assert validation.skill == pytest.approx(0.5)
