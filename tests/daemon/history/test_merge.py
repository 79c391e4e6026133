import pytest

from bolusd.daemon.history.history_file import HEADER, write_history
from tests.daemon.history.support import EXPORTS, events, glooko_cgm, imported, save


def treatments(folder, name, *times):
    return save(folder, [{"created_at": f"2026-03-14T{time}+01:00", "insulin": 5.5} for time in times], name)


@pytest.mark.parametrize("path", sorted(EXPORTS.iterdir()), ids=lambda path: path.name)
def test_importing_twice_or_into_the_result_changes_nothing(tmp_path, path):
    history = imported(path).history
    write_history(history, tmp_path / "history.csv")
    assert imported(path, path).history == history
    assert imported(path, tmp_path / "history.csv").history == history


def test_one_breakfast_logged_by_every_source_counts_once():
    found = events(EXPORTS)
    for series, event in (("glucose", "07:55="), ("bolus", "=5.5"), ("carbs", "=50")):
        assert found[series].count(event) == 1


def test_glucose_and_insulin_come_from_different_vendors():
    found = events(EXPORTS / "glooko/cgm_data_1.csv", EXPORTS / "tandem/export-Bolus.csv")
    assert (found["glucose"], found["bolus"]) == ("07:55=108.1 13:05=401 23:10=39", "08:00=5.5 19:00=4")


@pytest.mark.parametrize(("second", "count"), [("08:00:30", 1), ("08:00:31", 2)])
def test_a_repeated_upload_is_seconds_away(tmp_path, second, count):
    assert len(imported(treatments(tmp_path, "a", "08:00:00", second)).history.boluses) == count


@pytest.mark.parametrize(("times", "count"), [(["08:10:00"], 1), (["08:10:01"], 2), (["08:01", "08:03"], 2)])
def test_another_source_accounts_for_one_equal_dose_within_ten_minutes(tmp_path, times, count):
    assert len(imported(EXPORTS / "clarity.csv", treatments(tmp_path, "a", *times)).history.boluses) == count


def test_two_exports_of_one_loop_that_meet_between_equal_doses_keep_both(tmp_path):
    paths = treatments(tmp_path, "a", "08:00:00"), treatments(tmp_path, "b", "08:03:00")
    assert len(imported(*paths).history.boluses) == 2


def test_two_equal_boluses_of_a_history_stay_two(tmp_path):
    history = save(tmp_path, HEADER + "\n2026-03-14T08:00:00+01:00,,5.5,," * 2)
    assert events(history, history, EXPORTS / "clarity.csv")["bolus"] == "08:00=5.5 08:00=5.5"


def test_a_copy_with_no_seconds_in_mmol_merges_but_a_steady_minute_does_not(tmp_path):
    entries = save(
        tmp_path, [{"sgv": 109, "dateString": f"2026-03-14T07:5{n}:45+01:00"} for n in (5, 6)], "a"
    )
    copy = glooko_cgm(tmp_path, [("2026-03-14 07:55", 6.0), ("2026-03-14 07:56", 6.0)], "mmol/l")
    assert len(imported(entries).history.readings) == len(imported(entries, copy).history.readings) == 2


@pytest.mark.parametrize("values", [(60, 90), (90, 60)])
def test_of_two_readings_at_one_time_the_lower_stands(tmp_path, values):
    assert events(glooko_cgm(tmp_path, [("2026-03-14 08:00", v) for v in values])) == {"glucose": "08:00=60"}
