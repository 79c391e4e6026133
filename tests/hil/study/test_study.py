import json
import subprocess
import sys
from base64 import b64encode
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bolusd.daemon.dosing.response import Response
from bolusd.hil.cli import main
from bolusd.hil.study.arms import PAPER_ARMS
from bolusd.hil.study.grid import zone_shares_pct
from bolusd.hil.study.plan import Plan
from bolusd.hil.study.summary import summarise, wilcoxon_p
from bolusd.hil.study.trials import run_study

LEAST_GAIN_POINTS = {"adult": 4.0, "adolescent": 6.5, "child": 6.0}  # in Protocol A
SMALL = Plan(seeds=[0], arms=["calculator", "response"], protocols=["a"])
TINY = ["study", "--first-seed", "0", "--seeds", "2", "--people", "adult#001", "child#008"]


def study(plan):
    return summarise(plan, *run_study(plan))


def shortfalls(summary):
    """One seed is noisy, so each cohort need only keep three quarters of its target's gain, with fewer lows."""
    return [
        (cohort, round(ours["gain_points"], 1), round(ours["mean"]["under_70_pct"], 1))
        for cohort, arms in summary["protocols"]["a"]["cohorts"].items()
        for control, ours in [arms.values()]
        if ours["gain_points"] < 0.75 * LEAST_GAIN_POINTS[cohort]
        or ours["mean"]["under_70_pct"] > 0.75 * control["mean"]["under_70_pct"]
    ]


def test_response_doses_better_than_the_calculator():
    summary = study(SMALL)
    assert shortfalls(summary) == []


@pytest.mark.parametrize("factor", [0.5, 2])
def test_half_or_twice_the_dose_fails_that_study(monkeypatch, factor):
    advise = Response.advise

    def spoiled(self, situation, doses_u):
        advice = advise(self, situation, doses_u)
        return replace(advice, request=replace(advice.request, wanted_u=factor * advice.request.wanted_u))

    monkeypatch.setattr(Response, "advise", spoiled)
    summary = study(replace(SMALL, names=[f"adult#{number:03}" for number in range(1, 11)]))
    assert shortfalls(summary)
    assert (summary["worse_off"][0]["insulin_ratio"] > 1) == (factor > 1)


def test_the_baseline_keeps_its_strength():
    # The figures of another implementation of this protocol, over 16 other seeds.
    cohorts = study(Plan(range(4), ["calculator", "tuned-calculator"], ["a"]))["protocols"]["a"]["cohorts"]
    for arm, theirs in {"calculator": [91.8, 77.6, 69.0], "tuned-calculator": [95.8, 87.1, 77.6]}.items():
        assert [arms[arm]["mean"]["in_range_pct"] for arms in cohorts.values()] == pytest.approx(
            theirs, abs=1.2
        )


def test_arms_are_paired_and_nobody_depends_on_the_rest_of_the_plan():
    alone, _ = run_study(Plan([5], ["calculator"], ["free"], names=["adult#002"]))
    together, _ = run_study(
        Plan([4, 5], ["calculator", "response"], ["a", "free"], names=["adult#001", "adult#002"])
    )
    other_seed, control = together["free", "calculator", "adult#002"]
    assert control.glucose_mg_dl == pytest.approx(alone["free", "calculator", "adult#002"][0].glucose_mg_dl)
    assert control.meals_h != other_seed.meals_h
    ours = together["free", "response", "adult#002"][1]
    assert ours.meals_h == control.meals_h
    assert ours.glucose_mg_dl[:24] == pytest.approx(control.glucose_mg_dl[:24])


def test_wilcoxon_matches_the_exact_distribution():
    assert wilcoxon_p(np.arange(1, 11), np.zeros(10)) == pytest.approx(2 / 2**10)
    assert wilcoxon_p([0, 0, 1, 2], [0, 0, 0, 0]) == 0.5
    assert wilcoxon_p([0.1 + 0.2], [0.3]) == 1


def test_the_figures_do_not_depend_on_the_workers(capsys):
    words = [*TINY, "--people=child#008", "--arms", "calculator", "response", "--protocols=b-110", "--json"]
    command = [sys.executable, "-m", "bolusd.hil.cli", *words, "--workers", "2"]
    two = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert main([*words, "--workers", "1"]) == 0
    assert json.loads(two.stdout) == json.loads(capsys.readouterr().out)
    assert "Trials: 2 of 2" in two.stderr


def test_one_run_gives_text_json_a_report_and_a_plot(tmp_path, capsys):
    files = {"--save": tmp_path / "s.json", "--report": tmp_path / "s.html", "--plot": tmp_path / "s.png"}
    words = [*TINY, "--seeds=1", "--protocols=a", "--workers=1"]
    assert main([*words, *(f"{flag}={path}" for flag, path in files.items())]) == 0
    text, html = capsys.readouterr().out, files["--report"].read_text(encoding="utf-8")
    person = json.loads(files["--save"].read_text())["protocols"]["a"]["people"]["child#008"]
    assert list(person) == list(PAPER_ARMS)
    figures = [f"{arm['in_range_pct']:.1f} /" for arm in person.values()]
    for words in (*PAPER_ARMS, *figures, "child#008", "median (IQR)", "second offer", "control-variability"):
        assert words in text
        assert words in html
    assert "target" not in (text + html).lower()
    assert html.count("<img src=") == html.count('<img src="data:image/png') >= 5
    assert b64encode(files["--plot"].read_bytes()).decode() in html


def test_the_everyday_rivals_keep_their_strength():
    # Another implementation of this life gave these gains and lows, over four seeds.
    plan = Plan([0], ["pump-calculator", "rules-awake", "rules-guard"], ["everyday"], "both")
    everyday = study(plan)["protocols"]["everyday"]
    control, awake, guarded = everyday["everybody"].values()
    assert list(everyday["cohorts"]) == ["adult", "adolescent", "child", "hovorka"]
    assert control["mean"]["in_range_pct"] == pytest.approx(76.2, abs=2.5)
    assert [awake["gain_points"], guarded["gain_points"]] == pytest.approx([5.4, 7.9], abs=1)
    lows = [arm["mean"]["under_70_pct"] for arm in (control, awake, guarded)]
    assert lows == pytest.approx([5.5, 6.8, 5.3], abs=1)


def test_a_night_goes_wrong_as_its_protocol_says():
    nights = ["night", "night-high-100", "night-false-low", "night-failed-set"]
    protocols = study(Plan([0], ["auto"], nights, names=["adolescent#002"]))["protocols"]
    usual, too_high, too_low, failed = (protocols[key]["everybody"]["auto"]["mean"] for key in nights)
    assert too_high["bolus_u_per_day"] > usual["bolus_u_per_day"]
    assert too_high["mean_mg_dl"] < usual["mean_mg_dl"] < too_low["mean_mg_dl"] < failed["mean_mg_dl"]


def test_the_grid_puts_each_day_in_magnis_zone():
    days = [
        (100, 170),
        (80, 170),
        (100, 250),
        (80, 250),
        (60, 170),
        (100, 350),
        (60, 250),
        (80, 350),
        (60, 350),
    ]
    zones = [
        max(
            (shares := zone_shares_pct([SimpleNamespace(glucose_mg_dl=np.linspace(*day, 288))])),
            key=shares.get,
        )
        for day in days
    ]
    assert "".join(zones) == "ABBBCCDDE"


def test_relearning_runs_from_each_ratio_beside_the_first_model(tmp_path, capsys):
    words = [
        "study",
        "--relearning=1",
        "--first-seed=0",
        "--seeds=1",
        "--people=adolescent#002",
        "--workers=1",
    ]
    assert main([*words, f"--save={tmp_path / 'r.json'}", f"--report={tmp_path / 'r.html'}"]) == 0
    assert "First model" in capsys.readouterr().out
    assert "First model" in (tmp_path / "r.html").read_text(encoding="utf-8")
    strong, right, weak = rows = json.loads((tmp_path / "r.json").read_text())["relearning"]
    assert [row["carb_ratio_factor"] for row in rows] == [0.7, 1, 1.3]
    assert (
        strong["on_calculator"]["mean_mg_dl"]
        < right["on_calculator"]["mean_mg_dl"]
        < weak["on_calculator"]["mean_mg_dl"]
    )
    assert weak["weeks"][-1]["in_range_pct"] > weak["on_calculator"]["in_range_pct"] + 5
    assert any(row["models_accepted"] for row in rows)
    for row in rows:
        assert (row["weeks"] != row["weeks_on_first_model"]) == (row["models_accepted"] > 0)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--seeds 0", "--seeds"),
        ("--seeds 100000", "--seeds"),
        ("--first-seed -1", "--first-seed"),
        ("--workers 0", "--workers"),
        ("--arms magic", "magic"),
        ("--arms absent.py:dose", "absent.py"),
        ("--scenario absent.csv", "absent.csv"),
        ("--patients absent.csv --physiology hovorka", "--patients"),
        ("--traces /dev/null/traces", "--traces"),
        ("--people adult#011", "adult#011"),
        ("--relearning --arms response", "--arms"),
        ("--relearning 0", "--relearning"),
        ("--save absent/study.json", "absent"),
        ("--save same --report same", "their own"),
        ("--report absent/study.html", "absent"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, cause, capsys):
    assert main(["study", *words.split()]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_a_missing_extra_is_named_before_any_work(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["study", "--report", str(tmp_path / "study.html")]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "`plot`" in message
