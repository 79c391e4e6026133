"""Real exports, against counts made by another program."""

import json

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.history.history_file import local_time, write_history
from bolusd.daemon.history.importing import OTHER_ZONE
from tests.daemon.history.support import at, imported

SAMPLES = [
    "nightscout/iaps-2026/",
    "nightscout/loop-2018/",
    "dexcom-clarity/en-mgdl-12col.csv",
    "dexcom-clarity/en-mgdl-g6-insulin.csv",
    "dexcom-clarity/en-mmol-g6.csv",
    "libreview/us-mgdl-excel-resaved.csv",
    "carelink/guardian-connect-eu.csv",
    "carelink/veo-es-exchanges.csv",
    "tidepool/api-cbg-only-synthetic.json",
    "tidepool/omnipod-libre-2018.json",
]
# The reference counts every insulin marker as a bolus, and takes an exchange for 10 g.
AS_COUNTED = {"zone": "UTC", "flags": ["--exchange-grams", "10", "--long-acting-from", "100"]}


@pytest.fixture(scope="module")
def expected(shared):
    return json.loads((shared / "exports" / "expected.json").read_text())


def test_every_sample_is_listed(expected):
    assert set(expected) == {"_rules", *SAMPLES}


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_matches_its_counts_and_importing_it_again_changes_nothing(
    shared, expected, sample, tmp_path
):
    path, facts = shared / "exports" / sample, expected[sample]
    history = imported(path, **AS_COUNTED).history
    assert len(history.readings) == facts["cgm_distinct_times"]  # readings at one time are merged
    for reading, fact in ((history.readings[0], facts["first"]), (history.readings[-1], facts["last"])):
        assert reading.time_s == at(fact["time"].removesuffix("Z") + "Z")
        assert reading.mg_dl == pytest.approx(fact["mg_dl"], abs=0.5)
    assert (len(history.boluses), len(history.meals)) == (facts["bolus_count"], facts["carb_count"])
    assert sum(dose.units for dose in history.boluses) == pytest.approx(facts["bolus_sum_u"])
    assert sum(meal.carbs_g for meal in history.meals) == pytest.approx(facts["carb_sum_g"])
    if "low_markers" in facts:
        assert sum(reading.mg_dl == 39 for reading in history.readings) == facts["low_markers"]
    if "sgv_13_to_38_included" in facts:
        assert sum(reading.mg_dl < 39 for reading in history.readings) == facts["sgv_13_to_38_included"]

    write_history(history, tmp_path / "history.csv")
    assert imported(path, path, tmp_path / "history.csv", **AS_COUNTED).history == history


def test_guardian_markers_of_20_units_or_more_are_left_out_as_long_acting(shared, expected):
    facts = expected["carelink/guardian-connect-eu.csv"]
    result = imported(shared / "exports/carelink/guardian-connect-eu.csv")
    long_acting = facts["markers_20u_or_more_included_probably_long_acting"]
    assert len(result.history.boluses) == facts["bolus_count"] - long_acting
    assert max(dose.units for dose in result.history.boluses) == 14
    assert any("10 U or more" in note and "--long-acting-from" in note for note in result.notes)


@pytest.mark.parametrize(("sample", "zone"), [("iaps-2026", "Europe/Moscow"), ("loop-2018", "US/Pacific")])
def test_nightscout_takes_local_time_from_the_profile_in_use(shared, sample, zone):
    path = shared / "exports" / "nightscout" / sample
    assert imported(path, zone=None).history == imported(path, zone=zone).history


def test_a_pump_that_logs_the_reduced_rate_is_not_reduced_twice(shared):
    history = imported(shared / "exports/carelink/veo-es-exchanges.csv", **AS_COUNTED).history
    rates = {local_time(history, rate.time_s)[:19]: rate.u_per_h for rate in history.basal}
    assert [rates[f"2018-06-27T{time}"] for time in ("00:04:08", "01:18:59", "03:18:59")] == [0.85, 0, 0.65]


def test_advice_comes_straight_from_an_export(shared, tmp_path, capsys):
    export, report = shared / "exports/carelink/veo-es-exchanges.csv", tmp_path / "advice.html"
    flags = ["--timezone", "Europe/Madrid", "--exchange-grams", "10", "--report", str(report)]
    assert main(["advise", str(export), *flags, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["meals"]
    assert "Medtronic CareLink" in err
    assert "<table" in report.read_text()


@pytest.mark.parametrize(
    ("sample", "advice"),
    [
        ("dexcom-clarity/en-mgdl-g6-insulin.csv", "no meals"),
        ("tidepool/omnipod-libre-2018.json", "add 7 more"),
        ("nightscout/loop-2018", "readings cover 0.4 days"),
        ("nightscout/iaps-2026", "--no-carbs"),
    ],
)
def test_an_export_with_no_meals_or_too_few_gets_told_what_to_add(shared, capsys, sample, advice):
    assert main(["advise", str(shared / "exports" / sample), "--timezone", "UTC"]) == 2
    assert advice in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(("zone", "is_noted"), [("Europe/Paris", True), ("America/Los_Angeles", False)])
def test_a_zone_that_contradicts_the_exports_own_is_noted(shared, zone, is_noted):
    notes = imported(shared / "exports/nightscout/loop-2018", zone=zone).notes
    assert bool(notes[OTHER_ZONE]) is is_noted
