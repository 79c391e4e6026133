"""Every safety rule that needs no pump, on both sides of its limit, through the command."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.dosing.model import METHODS, make_model, save_model
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.history.records import History
from bolusd.safety.records import BasalRate, Dose, Meal, Reading
from tests.daemon.dosing.examples import DAY, MIN, NOON, NOON_S, steady, trained

REFUSED, PROPOSED = "refused", "proposed"


@cache
def failed(name):
    good = trained(name)
    parameters = json.loads(good.text)["model"]["parameters"]
    return make_model(name, True, parameters, replace(good.validation, rmse_mg_dl=999.0))


def straight_model(fall_mg_dl_per_u):
    """A failed model with a habit of 10 g a unit, by which glucose stays level but for the dose."""
    parameters = json.loads(trained("stepwise").text)["model"]["parameters"]
    parameters["habit"]["g_per_u"] = 10
    for chain in parameters["chains"]:
        for process in chain:
            process.update(slopes=[0] * 8 + [-fall_mg_dl_per_u / 8, 0], intercept=0, signal_variance=0)
    return make_model("stepwise", True, parameters, failed("stepwise").validation)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def words(tmp_path, method):
    def words(readings=None, model=None, **series):
        save_model(model or trained(method), tmp_path / "model.json")
        write_history(History(steady() if readings is None else readings, **series), tmp_path / "history.csv")
        files = ["--model", str(tmp_path / "model.json"), "--history", str(tmp_path / "history.csv")]
        return ["recommend", *files, "--at", NOON]

    return words


@pytest.fixture
def ask(words, capsys):
    def ask(*flags, carbs=75, **history):
        grams = [] if carbs is None else ["--carbs", str(carbs)]
        assert main([*words(**history), *grams, *map(str, flags), "--json"]) == 0
        decision = json.loads(capsys.readouterr().out)
        assert (decision["status"] == REFUSED) == (decision["dose_u"] == 0)
        return {**decision, "codes": [reason["code"] for reason in decision["reasons"]]}

    return ask


def habitual_u(carbs_g):
    return carbs_g / trained("stepwise").method.habit.g_per_u


def test_the_decision_has_the_promised_keys_and_is_repeatable(ask):
    decision = ask()
    assert list(decision)[:-1] == ["id", "status", "dose_u", "iob_u", "reasons", "forecast", "habitual_u"]
    assert list(decision["forecast"]) == ["minutes", "mean_mg_dl", "sd_mg_dl"]
    assert len({len(column) for column in decision["forecast"].values()}) == 1
    assert decision["status"] == PROPOSED
    assert ask() == decision


def test_the_forecast_is_at_the_allowed_dose_unless_another_is_asked(ask):
    plain = ask("--max-iob", 2)
    assert ask("--max-iob", 2, "--dose", plain["dose_u"]) == plain
    other = ask("--max-iob", 2, "--dose", 6.25)
    assert other["dose_u"] == plain["dose_u"]
    assert other["forecast"]["mean_mg_dl"][-1] < plain["forecast"]["mean_mg_dl"][-1]


@pytest.mark.parametrize(
    ("newest", "code"), [(69, "low_glucose"), (39, "low_glucose"), (38, "sensor_error"), (0, "sensor_error")]
)
def test_a_low_or_an_error_gives_no_dose_and_no_older_reading_is_used(ask, newest, code):
    decision = ask(readings=steady(85, [newest]))
    assert (decision["status"], decision["codes"]) == (REFUSED, [code])
    assert decision["forecast"]


@pytest.mark.parametrize("method", ["stepwise"])
def test_70_is_not_low(ask):
    assert ask(readings=steady(70), model=straight_model(0))["status"] == PROPOSED


@pytest.mark.parametrize(("age_min", "status"), [(12, PROPOSED), (12.1, REFUSED), (3000, REFUSED)])
def test_an_old_reading_gives_no_dose(ask, age_min, status):
    decision = ask(readings=steady(age_min=age_min))
    assert (decision["status"], "stale_glucose" in decision["codes"]) == (status, status == REFUSED)


def test_no_readings_give_no_dose_and_no_forecast(ask):
    decision = ask(readings=())
    assert (decision["codes"], decision["forecast"]) == (["no_glucose"], None)


def test_no_later_row_is_read(ask):
    later_s = NOON_S + 1
    rows = {"boluses": (Dose(later_s, 9),), "meals": (Meal(later_s, 90),), "basal": (BasalRate(later_s, 5),)}
    assert ask(readings=(*steady(), Reading(later_s, 50)), **rows) == ask()


@pytest.mark.parametrize(
    ("code", "doubted", "trusted"),
    [
        ("falling_fast", steady(109, [99]), steady(110, [100])),
        ("falling_fast", steady(105, [95]), steady(104, [95])),
        (
            "recent_low",
            steady(80, [69, 80, 90, 99, 110, 120, 130]),
            steady(80, [70, 80, 90, 99, 110, 120, 130]),
        ),
        (
            "recent_low",
            steady(80, [69, 80, 90, 99, 110, 120, 130]),
            steady(69, [80, 90, 99, 110, 120, 130, 140]),
        ),
        ("flat_trace", steady(280, [290, 292] * 5), steady(280, [290, 293] * 5)),
        ("flat_trace", steady(280, [290] * 10), steady(280, [290] * 9)),
        ("jumping_trace", steady(250, [291]), steady(250, [290])),
        ("high_marker", steady(395, [401]), steady(395, [400])),
    ],
)
def test_a_doubtful_trace_gets_no_correction(ask, code, doubted, trusted):
    decision = ask(readings=doubted, carbs=20)
    assert code in decision["codes"]
    assert decision["dose_u"] <= habitual_u(20)
    assert code not in ask(readings=trusted, carbs=20)["codes"]


def test_a_trusted_high_gets_a_correction(ask):
    assert ask(readings=steady(290), carbs=10)["dose_u"] > habitual_u(10)


@pytest.mark.parametrize("method", ["stepwise"])
@pytest.mark.parametrize(("carbs_g", "codes"), [(87, []), (88, ["forecast_low"]), (250, ["forecast_low"])])
def test_a_forecast_low_reduces_the_dose(ask, carbs_g, codes):
    decision = ask("--max-bolus=25", "--max-iob=50", model=straight_model(8), carbs=carbs_g)
    assert (decision["dose_u"], decision["forecast"]["mean_mg_dl"][-1]) == (8.7, 70.4)
    assert [
        code for code in decision["codes"] if code not in ("model_failed", "max_bolus", "large_meal")
    ] == codes


@pytest.mark.parametrize("on_board_u", [0.1, 2, 5, 9])
def test_no_dose_is_proposed_on_a_forecast_that_dips(ask, on_board_u):
    decision = ask(readings=steady(95), boluses=(Dose(NOON_S - 20 * MIN, on_board_u),), carbs=40)
    forecast = decision["forecast"]
    lowest = min(forecast["mean_mg_dl"][forecast["minutes"].index(60) :])
    assert decision["status"] == REFUSED or lowest >= 70


def test_the_maximum_bolus_holds_and_says_so(ask):
    assert "max_bolus" not in ask("--max-bolus", 25)["codes"]
    held = ask("--max-bolus", 1.58)
    assert (held["dose_u"], held["codes"]) == (1.5, ["max_bolus"])


def test_the_maximum_insulin_on_board_holds(ask):
    boluses = (Dose(NOON_S - 16 * MIN, 1),)
    free_u = ask(boluses=boluses)["dose_u"]
    assert ask("--max-iob", free_u + 1.1, boluses=boluses)["dose_u"] == free_u
    held = ask("--max-iob", free_u + 0.9, boluses=boluses)
    assert held["dose_u"] == pytest.approx(free_u - 0.1)
    assert "max_iob" in held["codes"]


@pytest.mark.parametrize(("age_min", "counts"), [(330, True), (360, False)])
def test_a_bolus_is_on_board_for_six_hours(ask, age_min, counts):
    assert (ask(boluses=(Dose(NOON_S - age_min * MIN, 10),))["iob_u"] > 0) == counts


def test_an_implausible_bolus_is_on_board_and_an_implausible_meal_adds_nothing(ask):
    decision = ask(boluses=(Dose(NOON_S - 30 * MIN, 68),))
    assert (decision["status"], decision["iob_u"] > 60) == (REFUSED, True)
    assert ask(meals=(Meal(NOON_S - 30 * MIN, 900),)) == ask()


def test_basal_above_the_median_counts_and_basal_below_earns_nothing(ask):
    def after_an_hour_at(u_per_h):
        return ask(basal=(BasalRate(NOON_S - 7 * DAY, 1), BasalRate(NOON_S - 60 * MIN, u_per_h)))

    assert 1.7 < after_an_hour_at(3)["iob_u"] < 2
    assert after_an_hour_at(0)["iob_u"] == 0
    assert after_an_hour_at(0)["dose_u"] <= after_an_hour_at(1)["dose_u"]


@pytest.mark.parametrize(
    ("age_min", "carbs_g", "warns"), [(119, 75, True), (120, 75, False), (119, 40, False)]
)
def test_a_like_meal_soon_after_a_dosed_one_is_flagged(ask, age_min, carbs_g, warns):
    then_s = NOON_S - age_min * MIN
    decision = ask(meals=(Meal(then_s, carbs_g),), boluses=(Dose(then_s, 1),))
    assert ("like_meal" in decision["codes"]) == warns


def test_a_failed_model_subtracts_insulin_on_board_and_a_negative_correction(ask, method):
    plain = ask(model=failed(method), carbs=40)
    assert (plain["codes"], plain["forecast"] is not None) == (["model_failed"], True)
    assert plain["dose_u"] == pytest.approx(habitual_u(40) - 0.05, abs=0.05)
    assert ask(model=failed(method), carbs=40, readings=steady(220))["dose_u"] == plain["dose_u"]
    on_board = ask(model=failed(method), carbs=40, boluses=(Dose(NOON_S, 1),))
    assert on_board["dose_u"] == pytest.approx(plain["dose_u"] - 1)
    below = ask(model=failed(method), carbs=40, readings=steady(110))
    assert (below["dose_u"] < plain["dose_u"], "below_target" in below["codes"]) == (True, True)


def test_a_model_trained_on_counts_needs_grams(ask, method):
    assert ask(carbs=None)["codes"] == ["carbs_needed"]
    assert ask(carbs=None, model=trained(method, use_carbs=False))["status"] == PROPOSED


def test_a_model_without_counts_gives_no_meals_dose_for_a_snack(ask, method):
    assert ask(carbs=5, model=trained(method, use_carbs=False))["dose_u"] <= 2 * habitual_u(5)


def test_carbohydrate_may_reach_its_bounds(ask):
    assert ask(carbs=0)["dose_u"] < 0.5
    assert "carbs_out_of_bounds" not in ask(carbs=250)["codes"]


@pytest.mark.parametrize("method", ["stepwise"])
@pytest.mark.parametrize(
    "flag",
    [
        *("--carbs=-0.1", "--carbs=250.1", "--carbs=nan", "--carbs=inf", "--carbs=1_5"),
        *("--dose=-1", "--dose=nan", "--max-bolus=0", "--max-bolus=25.1", "--max-bolus=nan"),
        *("--max-iob=-1", "--max-iob=50.1", "--at=2026-03-10T12:00", "--at=noon", "--at="),
        *("--model=absent.json", "--history=absent.csv"),
    ],
)
def test_bad_input_gets_one_message_and_no_dose(words, capsys, flag):
    assert main([*words(), "--carbs=50", flag, "--json"]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert any(part in err for part in flag.split("=") if part)


def test_a_person_may_see_mmol(words, capsys):
    assert main([*words(), "--carbs=75", "--max-bolus=1", "--show-unit=mmol/L"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("Proposed: 1 U")
    assert "maximum bolus of 1 U" in text
    assert 5 < float(text.split("+0:30")[1].split()[0]) < 12


def test_the_process_imports_no_scipy_and_no_plotting(words):
    command = [sys.executable, "-X", "importtime", "-m", "bolusd.daemon.cli", *words(), "--carbs=50"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numpy" in imports
    assert "scipy" not in imports
    assert "matplotlib" not in imports
