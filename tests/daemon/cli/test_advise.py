import json
import math
import re
import sys
from dataclasses import astuple, replace
from datetime import UTC, datetime

import numpy as np
import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.learning.advisory import Summary, _advise_on
from bolusd.daemon.learning.cleaning import clean, during
from bolusd.daemon.reports.advice_findings import doubts
from bolusd.safety.records import Dose, Meal, Reading
from tests.daemon.dosing.examples import DAY, LIMITS, START_S, random_walk, trained, week
from tests.daemon.history.support import at, imported, save

LATER_MEALS = 5  # of six in the last two days: one had no bolus


@pytest.fixture
def advise(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def advise(*flags, history=None, status=0):
        write_history(history or week(), tmp_path / "history.csv")
        assert main(["advise", "history.csv", *flags]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in flags else out + err

    return advise


def test_each_meal_gets_what_recommend_would_have_said_before_it(advise, tmp_path, capsys):
    result = advise("--train-days=5", "--json")
    meal = result["meals"][1]
    meal_s = datetime.fromisoformat(meal["time"]).timestamp()
    before = replace(during(week(), START_S, meal_s - 1), readings=week().readings)
    write_history(before, tmp_path / "before.csv")
    assert main(["train", "history.csv", "--out=m.json", "--until", result["model"]["until"]]) == 0
    capsys.readouterr()
    question = ["--at", meal["time"], f"--carbs={meal['carbs_g']}", f"--dose={meal['given_u']}", "--json"]
    assert main(["recommend", "--model=m.json", "--history=before.csv", *question]) == 0
    decision = json.loads(capsys.readouterr().out)
    assert (meal["dose_u"], meal["iob_u"]) == (decision["dose_u"], decision["iob_u"])
    assert meal["forecast"]["mean_mg_dl"] == pytest.approx(decision["forecast"]["mean_mg_dl"], abs=0.11)


def test_the_summary_follows_from_the_meals(advise):
    result = advise("--train-days=5", "--method=stepwise", "--json")
    times_s, values = zip(*((r.time_s, r.mg_dl) for r in week().readings), strict=True)
    rows = []
    for meal in result["meals"]:
        minutes, mean, sd = map(np.array, meal["forecast"].values())
        read = np.interp(datetime.fromisoformat(meal["time"]).timestamp() + 60 * minutes, times_s, values)
        rows.append([mean - read, meal["glucose_mg_dl"] - read, sd])
    errors, last, sds = np.hstack(rows)
    summary = result["summary"]
    assert summary["meals"] == len(rows) == LATER_MEALS
    assert summary["rmse_ratio"] == pytest.approx(math.hypot(*errors) / math.hypot(*last), abs=0.01)
    assert summary["band_coverage"] == pytest.approx(np.mean(abs(errors) <= 1.645 * sds), abs=0.03)
    ratios = [meal["dose_u"] / meal["given_u"] for meal in result["meals"]]
    assert summary["median_dose_ratio"] == pytest.approx(np.median(ratios), abs=0.001)


def test_the_report_is_one_file_with_every_meal_and_claims_no_outcome(advise, tmp_path):
    text = advise("--train-days=5", "--report=advice.html", "--show-unit=mmol/L")
    html = (tmp_path / "advice.html").read_text()
    assert "shows no outcome" in text
    assert "shows no outcome" in html
    assert len(re.findall(r"<td[^>]*>\w+ 2026-03-0[78] ", html)) == LATER_MEALS
    assert set(re.findall(r'(?:src|href)="(.{10})', html)) == {"data:image"}
    assert "Glucose, mmol/L" in html
    assert "mg/dL" not in html
    assert re.findall("<h2>(.*?)</h2>", html)[:4] == [
        "Time in range",
        "The pattern at each meal",
        "The learned curves",
        "Where the advice differs",
    ]
    assert html.index("RMSE") > html.index("Where the advice differs")
    in_range = np.mean([70 <= reading.mg_dl <= 180 for reading in week().readings])
    assert f"for {in_range:.0%} of the time" in html
    assert re.search("One unit of insulin lowers .*Ten grams of carbohydrate raises", html)


def last_reading_before_each_later_meal(age_min):
    starts_s = [bolus.time_s for bolus in week().boluses if bolus.time_s > START_S + 5 * DAY]
    kept = [r for r in week().readings if not any(0 <= s - r.time_s <= 60 * age_min + 150 for s in starts_s)]
    trace = [r.time_s for r in kept], [r.mg_dl for r in kept]
    last = [Reading(s - 60 * age_min, np.interp(s - 60 * age_min, *trace)) for s in starts_s]
    return replace(week(), readings=tuple(sorted([*kept, *last], key=lambda reading: reading.time_s)))


@pytest.mark.parametrize(("age_min", "code"), [(12, None), (15, "earlier_reading"), (17, "stale_glucose")])
def test_a_slow_sensors_meal_is_worked_out_at_its_last_reading(advise, age_min, code):
    history = last_reading_before_each_later_meal(age_min)
    for meal in advise("--train-days=5", "--method=stepwise", "--json", history=history)["meals"][:2]:
        codes = {reason["code"] for reason in meal["reasons"]} & {"earlier_reading", "stale_glucose"}
        early = datetime.fromisoformat(meal["time"]) - datetime.fromisoformat(meal["worked_out_at"])
        assert codes == {code} - {None}
        assert (meal["dose_u"] > 0, early.total_seconds()) == (age_min < 17, 900 * (age_min == 15))
    if age_min == 15:
        assert "at the time of that reading" in advise("--train-days=5", "--method=stepwise", history=history)


def test_insulin_since_a_slow_sensors_last_reading_is_still_on_board():
    meal = clean(week()).dosed_meals[-1]
    history = last_reading_before_each_later_meal(15)
    boluses = sorted([*history.boluses, Dose(meal.start_s - 300, 5)], key=lambda bolus: bolus.time_s)
    without, after = (
        _advise_on(meal, each, trained("stepwise"), LIMITS).decision.verdict.iob_u
        for each in (history, replace(history, boluses=tuple(boluses)))
    )
    assert after - without == pytest.approx(5, abs=0.1)


def test_a_failed_validation_comes_before_any_figure(advise, tmp_path):
    flags = ("--train-days=5", "--method=stepwise")
    text = advise(*flags, "--report=advice.html", history=random_walk())
    assert text.startswith("The model FAILED validation")
    assert re.search("FAILED validation.*\nOver the 2 hours", text)
    assert re.search('</h1>\n<p class="warning">The model FAILED', (tmp_path / "advice.html").read_text())
    result = advise(*flags, "--json", history=random_walk())
    assert result["model"]["validation"]["passed"] is False
    assert "FAILED" in result["warnings"][0]


def test_a_real_loops_automatic_boluses_are_no_meals(shared, capsys):
    export = shared / "exports/nightscout/iaps-2026"
    treatments = json.loads((export / "treatments.json").read_text())
    by_hand_s = [at(record["created_at"]) for record in treatments if record["eventType"] == "Bolus"]
    meals = clean(imported(export, zone=None).history, use_carbs=False).dosed_meals
    assert sum(min(abs(meal.start_s - time_s) for time_s in by_hand_s) > 1 for meal in meals) <= 1
    assert main(["advise", str(export), "--no-carbs", "--train-days=2.5", "--method=stepwise"]) == 0
    assert re.search(r"Too few meals .*automatic boluses", capsys.readouterr().out)


def test_without_counts_the_advice_sees_none(advise):
    meals = [replace(m, carbs_g=12) if m.time_s > START_S + 5 * DAY else m for m in week().meals]
    plain, miscounted = (
        advise("--train-days=5", "--no-carbs", "--json", history=history)["meals"]
        for history in (week(), replace(week(), meals=tuple(meals)))
    )
    assert [meal["dose_u"] for meal in plain] == [meal["dose_u"] for meal in miscounted]
    assert all(meal["dose_u"] for meal in plain[:2])


def test_learning_starts_where_the_meals_do(advise):
    late = replace(week(), meals=during(week(), START_S + 2 * DAY, math.inf).meals)
    result = advise("--train-days=4", "--method=stepwise", "--json", history=late)
    assert result["model"]["meals"] >= 10
    assert min(meal["time"] for meal in result["meals"]) > result["model"]["until"] > "2026-03-07"


def test_sparse_meals_lengthen_the_learning_no_more_than_they_must(advise):
    def twice(events):
        return (*events, *(replace(event, time_s=event.time_s + 7 * DAY + 300) for event in events))

    one = week()
    sparse = replace(
        one, readings=twice(one.readings), boluses=twice(one.boluses), meals=twice(one.meals[::3])
    )
    result = advise("--json", history=during(sparse, START_S, START_S + 13 * DAY))
    start, end = (datetime.fromisoformat(result["model"][key]) for key in ("from", "until"))
    assert 7 < (end - start).days < 13
    assert result["meals"]


def test_meals_after_the_sensor_ended_are_refused_and_not_scored(advise):
    blind = replace(week(), readings=during(week(), START_S, START_S + 5 * DAY).readings)
    text = advise("--train-days=5", "--method=stepwise", "--report=advice.html", history=blind)
    assert f"{LATER_MEALS} had no current sensor reading, and 0 of the rest" in text
    assert len(re.findall(r"\d +– +no current reading", text)) == LATER_MEALS
    assert "No later meal has CGM readings" in text


@pytest.mark.parametrize(
    ("flags", "missing", "words"),
    [
        (["--train-days=0"], {}, "--train-days"),
        ([], {"meals": ()}, "no meals"),
        ([], {"boluses": ()}, "no insulin"),
        (["--report=history.csv"], {}, "the history itself"),
        (["--report=absent/advice.html"], {}, "absent"),
    ],
)
def test_what_is_missing_is_named(advise, flags, missing, words):
    assert words in advise(*flags, history=replace(week(), **missing), status=2)


@pytest.mark.parametrize("flags", [[], ["--train-days=1"]])
def test_a_length_of_learning_that_does_not_fit_is_answered_with_one_that_does(advise, flags):
    (days,) = re.findall(r"Try --train-days (\S+)\.$", advise(*flags, status=2))
    assert advise(f"--train-days={days}", "--method=stepwise", "--json")["meals"]


def test_where_no_length_of_learning_fits_more_days_are_asked_for(advise):
    ten_meals = during(week(), START_S, clean(week()).dosed_meals[9].start_s + 3 * 3600)
    assert advise(history=ten_meals, status=2).endswith("Add later days.\n")


def test_a_dose_that_would_wait_for_a_person_says_so_in_words(advise):
    meal = clean(week()).dosed_meals[-1]
    again_s = meal.time_s + 3300
    twice = replace(
        week(),
        meals=tuple(sorted([*week().meals, Meal(again_s, meal.carbs_g)], key=lambda each: each.time_s)),
        boluses=tuple(sorted([*week().boluses, Dose(again_s, 0.2)], key=lambda each: each.time_s)),
    )
    text = advise("--train-days=5", history=twice)
    assert "only if this was a second meal" in text
    assert "like_meal" not in text


def test_a_report_opens_with_what_weakens_it_and_keeps_the_imports_doubts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entries = [{"type": "sgv", "date": 1000 * r.time_s, "sgv": round(r.mg_dl)} for r in week().readings]
    treatments = [
        {"eventType": "Bolus", "created_at": datetime.fromtimestamp(time_s, UTC).isoformat(), key: amount}
        for key, events in (("insulin", week().boluses), ("carbs", week().meals))
        for time_s, amount, *_ in map(astuple, events)
    ]
    files = [str(save(tmp_path, rows, f"{number}.json")) for number, rows in enumerate((entries, treatments))]
    assert main(["advise", *files, "--train-days=5", "--method=stepwise", "--report=advice.html"]) == 0
    opening, rest = (tmp_path / "advice.html").read_text().split("<h2>", 1)
    assert "taken to be in UTC" in opening
    assert f"only {LATER_MEALS} of the meals" in opening
    assert "Worth checking in the files" in rest


@pytest.mark.parametrize(("ratio", "is_told"), [(0.99, False), (1.0, True)])
def test_a_forecast_that_later_beats_nothing_is_a_doubt(ratio, is_told):
    assert bool(doubts(Summary(10, 0, 10, 50 * ratio, 50, ratio, 0.9, 0, 1.0))) is is_told


def test_only_the_report_needs_the_plot_extra(advise, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "`plot`" in advise("--report=advice.html", status=1)
    assert "90% band" in advise("--train-days=5", "--method=stepwise")


def test_stepwise_shows_its_known_fault_on_a_real_person(shared, capsys):
    assert main(["advise", str(shared / "people" / "azt1d-6.csv"), "--method=stepwise", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert all(meal["forecast"] for meal in result["meals"] if meal["glucose_mg_dl"])
    assert result["summary"]["scored"] >= 100
    assert result["summary"]["rmse_ratio"] < 1.2
    assert result["summary"]["insulin_raises_forecast"] > 50
