"""Made-up files in the layouts of real exports that were once misread, and others of each one's kind."""

import json

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history import automatic_mode, second_tries
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.history.summary import in_words, summarise
from tests.daemon.history.support import EXPORTS, FIXTURES, at, edited, events, imported, save

MISREAD = FIXTURES / "misread"
EXPECTED = json.loads((MISREAD / "expected.json").read_text())


def basal_u(history, start, end):
    start_s, end_s = (at(time if "T" in time else f"2026-03-14T{time}+01:00") for time in (start, end))
    ends_s = [*(rate.time_s for rate in history.basal[1:]), end_s]
    spans = zip(history.basal, ends_s, strict=True)
    return sum(
        r.u_per_h * max(min(until_s, end_s) - max(r.time_s, start_s), 0) / 3600 for r, until_s in spans
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_each_file_gives_its_right_values(name, tmp_path):
    facts, history = EXPECTED[name], imported(MISREAD / name).history
    assert len(history.readings) == facts["readings"]
    assert sum(dose.units for dose in history.boluses) == pytest.approx(facts["bolus_u"])
    assert sum(meal.carbs_g for meal in history.meals) == facts["carbs_g"]
    if basal := facts.get("basal"):
        assert basal_u(history, basal["start"], basal["end"]) == pytest.approx(basal["units"], abs=0.002)
    write_history(history, tmp_path / "history.csv")
    assert imported(MISREAD / name, MISREAD / name, tmp_path / "history.csv").history == history


# Each of these writes entries of (time, grams, units asked for, units given) as its source does.
def carelink(entries):
    rows = [
        "Date;Time;BWZ Carb Input (grams);Bolus Volume Selected (U);Bolus Volume Delivered (U);Bolus Number"
    ]
    for n, (time, grams, asked, given) in enumerate(entries, 1):
        rows += [f"2026/03/14;{time}:00;{grams}"]
        rows += [f"2026/03/14;{time}:02;;{asked};;{n}", f"2026/03/14;{time}:50;;{asked};{given};{n}"] * (
            asked > 0
        )
    return "\n".join(rows)


def glooko(entries):
    header = "Timestamp,Insulin Type,Carbs Input (g),Carbs Ratio,Insulin Delivered (U)\n"
    return header + "".join(f"2026-03-14 {t},Normal,{g},10,{given:.2f}\n" for t, g, _, given in entries[::-1])


def tandem(entries):
    header = "Completion Date Time,Insulin Delivered,Completion Status Desc,Carb Size,Carb Ratio\n"
    return header + "".join(
        f"2026-03-14T{time}:00,{given},{'Completed' if given == asked else 'Terminated by Alarm'},{grams},10\n"
        for time, grams, asked, given in entries
    )


def tidepool(entries):
    return [
        {"time": f"2026-03-14T{time}:0{second}+01:00", **record}
        for time, grams, asked, given in entries
        for second, record in enumerate(
            [
                {"type": "wizard", "carbInput": grams, "insulinCarbRatio": 10},
                {"type": "bolus", "normal": given, "expectedNormal": asked},
            ]
        )
    ]


def nightscout(entries):
    return [
        {"created_at": f"2026-03-14T{t}:00+01:00", "eventType": "Bolus Wizard", "carbs": grams}
        | {"insulin": given, "programmed": asked}
        for t, grams, asked, given in entries
    ]


MEALS = {
    "abandoned twice": ([("12:00", 42, 0, 0), ("12:04", 42, 0, 0), ("12:09", 42, 4.4, 4.4)], "12:09=42"),
    "abandoned afterwards": ([("12:00", 42, 4.4, 4.4), ("12:04", 42, 0, 0)], "12:00=42"),
    "corrected twice": ([("12:00", 403, 0, 0), ("12:01", 4, 0, 0), ("12:02", 40, 4, 4)], "12:02=40"),
    "cancelled and corrected": ([("12:00", 90, 9, 0.3), ("12:02", 60, 5.7, 5.7)], "12:02=60"),
    "finished": ([("12:00", 50, 5, 1.5), ("12:03", 50, 3.5, 3.5)], "12:00=50"),
    "finished at the third try": (
        [("12:00", 60, 6, 2), ("12:03", 60, 4, 0), ("12:09", 60, 4, 4)],
        "12:00=60",
    ),
    "two helpings": ([("12:00", 30, 3, 3), ("12:04", 30, 3, 3)], "12:00=30 12:04=30"),
    "a second course": ([("12:00", 60, 6, 6), ("12:02", 20, 2, 2)], "12:00=60 12:02=20"),
    "a low, then a meal": ([("12:00", 15, 0, 0), ("12:10", 60, 5, 5)], "12:00=15 12:10=60"),
    "a low treated twice": ([("12:00", 15, 0, 0), ("12:12", 15, 0, 0)], "12:00=15 12:12=15"),
    "the same grams later": ([("12:00", 40, 0, 0), ("12:16", 40, 4, 4)], "12:00=40 12:16=40"),
    "stopped, and the next meal": ([("12:00", 50, 5, 1), ("15:00", 50, 5, 5)], "12:00=50 15:00=50"),
}


@pytest.mark.parametrize("source", [carelink, glooko, tandem, tidepool, nightscout])
def test_a_meal_counts_once_and_its_insulin_in_full(tmp_path, source):
    for case, (entries, meals) in MEALS.items():
        path = save(tmp_path, source(entries))
        result = imported(path)
        assert events(path)["carbs"] == meals, case
        assert sum(d.units for d in result.history.boluses) == pytest.approx(sum(e[3] for e in entries)), case
        assert all(dose.units for dose in result.history.boluses)
        merged = sum(count for why, count in result.left_out.items() if why.startswith("meals merged"))
        assert merged == len(entries) - len(result.history.meals), case


@pytest.mark.parametrize("source", [carelink, tandem, tidepool, nightscout])
@pytest.mark.parametrize(
    "second", [("12:40", 50, 4, 4), ("12:03", 35, 3.5, 3.5)], ids=["new set", "the rest"]
)
def test_a_bolus_that_the_file_shows_as_stopped_may_be_finished_in_other_ways(tmp_path, source, second):
    assert events(save(tmp_path, source([("12:00", 50, 5, 1.5), second])))["carbs"] == "12:00=50"


def test_a_slip_and_its_correction_may_share_a_minute(tmp_path):
    for entries in ([("12:00", 145, 0, 0), ("12:00", 45, 4, 4)], [("12:00", 45, 4, 4), ("12:00", 145, 0, 0)]):
        assert events(save(tmp_path, glooko(entries)))["carbs"] == "12:00=45"


@pytest.mark.parametrize(
    ("grams", "units", "meals"),
    [(40, 4, "12:05=40"), (40, 8, "12:00=40 12:05=40"), (20, 2, "12:00=40 12:05=20")],
)
def test_a_diarys_entries_are_one_only_if_equal_and_dosed_once(tmp_path, grams, units, meals):
    rows = [(f"0{hour}:00", 50, 5) for hour in range(1, 6)] + [("12:00", 40, 0), ("12:05", grams, units)]
    records = [
        {"created_at": f"2026-03-14T{time}:00+01:00", key: value}
        for time, *values in rows
        for key, value in zip(("carbs", "insulin"), values, strict=True)
    ]
    assert events(save(tmp_path, records))["carbs"].endswith(f"05:00=50 {meals}")


def test_the_summary_counts_what_was_merged():
    said = in_words(summarise(imported(MISREAD / "glooko-carbs-overwritten.csv")))
    assert f"2  {second_tries.CORRECTED}" in said


STARTED = {"created_at": "2026-03-14T07:00:20Z", "eventType": "Correction Bolus", "insulin": 6}
COMBO = {"eventType": "Combo Bolus", "insulin": 2, "enteredinsulin": 6, "relative": 2, "duration": 120}
BOLUS = {"type": "bolus", "time": "2026-03-14T07:00:20Z", "normal": 6}


@pytest.mark.parametrize(
    ("first", "change", "units"),
    [
        (STARTED | {"programmed": 6}, {"insulin": 2.2}, [2.2]),
        (STARTED, {"insulin": 0, "notes": "* cancelled, delivered 0.0U"}, []),
        (STARTED, {"insulin": 2.2, "key600": "BOLUS1", "notes": "6,0E * annulé"}, [2.2]),
        (STARTED | COMBO, {"duration": 30, "enteredinsulin": 3, "notes": "* cancelled square"}, [1, 2]),
        (BOLUS, {"normal": 2.2, "expectedNormal": 6}, [2.2]),
        (STARTED, {"insulin": 2.2}, [2.2, 6]),
        (STARTED, {"insulin": 2.2, "programmed": 6, "type": "square"}, [2.2, 6]),
        (STARTED, {"insulin": 2.2, "programmed": 6, "created_at": "2026-03-14T06:59:40Z"}, [2.2, 6]),
    ],
    ids=["loop", "at once", "translated", "combo", "tidepool", "two doses", "dual", "given again"],
)
def test_a_cancelled_bolus_replaces_its_first_upload_and_no_other(tmp_path, first, change, units):
    together = [save(tmp_path, [first | change, first])]
    apart = [save(tmp_path, [first], "early.json"), save(tmp_path, [first | change], "late.json")]
    for paths in (together, apart):
        assert sorted(dose.units for dose in imported(*paths).history.boluses) == units


def test_a_cancelled_bolus_may_be_uploaded_twice_and_then_finished(tmp_path):
    records = json.loads((MISREAD / "nightscout-cancelled-bolus.json").read_text())
    again = {"eventType": "Meal Bolus", "insulin": 3.8, "carbs": 48, "created_at": "2026-03-14T11:20:00Z"}
    found = events(save(tmp_path, [*records, again]))
    assert (found["bolus"], found["carbs"]) == ("12:10=2.2 12:20=3.8", "12:10=48")


def automatic(tmp_path, *rows, name="export.csv"):
    header = "Date;Time;Basal Rate (U/h);Suspend;Bolus Volume Delivered (U);Bolus Source\n"
    rows = (row if ";" in row else f"{row};;;0,1;CLOSED_LOOP_MICRO_BOLUS" for row in ("00:00;1", *rows))
    return save(tmp_path, header + "".join(f"2026/03/14;{row}\n" for row in rows), name)


@pytest.mark.parametrize(
    ("between", "manual_u"),
    [
        ([], 0),
        (["11:00;2"], 0),
        (["10:30;;USER_SUSPEND", "10:41;;NORMAL_PUMPING", "10:41;1"], 0),
        (["10:36;1"], 1.4),
        (["11:30;;;3;BOLUS_WIZARD"], 0.5),
    ],
    ids=["a pause", "the schedule's row", "a suspension", "manual mode", "a manual bolus"],
)
def test_a_pause_has_no_basal_until_a_sign_of_manual_mode(tmp_path, between, manual_u):
    history = imported(automatic(tmp_path, "09:55:02", "10:00", *between, "12:00")).history
    assert basal_u(history, "09:55:02", "12:05") == pytest.approx(0.3 + manual_u, abs=0.001)
    assert basal_u(history, "00:00", "09:00") == 9


@pytest.mark.parametrize(("between", "manual_u"), [([], 9 + 55 / 60), (["12:00;1"], 8)])
def test_a_long_silence_is_manual_mode(tmp_path, between, manual_u):
    history = imported(automatic(tmp_path, "10:00", *between, "20:00")).history
    assert basal_u(history, "10:05", "20:00") == pytest.approx(manual_u)


def test_a_pause_may_lie_between_two_exports(tmp_path):
    result = imported(automatic(tmp_path, "10:00", name="a.csv"), automatic(tmp_path, "10:00", "11:00"))
    assert basal_u(result.history, "10:00", "11:05") == pytest.approx(0.2)
    assert result.notes == {automatic_mode.PAUSES: 1}


def test_other_sources_have_the_same_pauses(tmp_path):
    times = ["2026-03-14T10:00:00+01:00", "2026-03-14T11:00:00+01:00"]
    temp = {"eventType": "Temp Basal", "absolute": 1.2, "duration": 5, "notes": "microbolus 0.1U"}
    span = {"type": "basal", "deliveryType": "automated", "rate": 1.2, "duration": 300_000}
    for paths in (
        [save(tmp_path, [temp | {"created_at": t} for t in times], "a"), EXPORTS / "nightscout/profile.json"],
        [save(tmp_path, [span | {"time": t} for t in times], "b")],
    ):
        assert basal_u(imported(*paths).history, "10:00", "11:05") == pytest.approx(0.2)


def test_a_daily_total_is_spread_over_the_time_that_the_pump_ran(tmp_path):
    rows = ["00:00;;;10;CLOSED_LOOP_AUTO_INSULIN", "07:00;2", "10:00;;USER_SUSPEND", "14:00;;NORMAL_PUMPING"]
    path = automatic(tmp_path, *rows)
    assert events(path) == {"basal": "00:00=0.5 10:00=0 14:00=0.5 00:00=2"}
    assert imported(path).notes[automatic_mode.SPREAD_DAYS] == 1
    mixed = imported(automatic(tmp_path, *rows, "18:00;;;3;BOLUS_WIZARD"))
    assert (basal_u(mixed.history, "00:00", "10:00"), mixed.notes[automatic_mode.MIXED_DAYS]) == (13, 1)


@pytest.mark.parametrize(
    "change",
    [
        ("2026/03/14;", "2026-03-14T00:00:00;"),
        ("2026/03/14;", "3/14/2026 12:00:00 AM;"),
        (";08:00:00;", ";1899-12-30 08:00:00;"),
        (";1:00:00;", ";1900-01-01 01:00:00;"),
        (";1:00:00;", ";1:00:00 AM;"),
    ],
)
def test_dates_times_and_durations_that_went_through_a_workbook(tmp_path, change):
    assert events(edited(tmp_path, "carelink.csv", change)) == events(EXPORTS / "carelink.csv")


def test_amounts_typed_beside_a_reading_are_read(tmp_path):
    header = "Timestamp,Event Type,Glucose Value (mg/dL),Insulin Value (u),Carb Value (grams)\n"
    found = events(save(tmp_path, f"{header}2026-03-14T08:00:00,EGV,112,4,40"))
    assert found == {"glucose": "08:00=112", "bolus": "08:00=4", "carbs": "08:00=40"}


def test_a_decimal_comma_is_blamed_only_where_commas_part_the_cells(tmp_path):
    header = (EXPORTS / "libreview.csv").read_text().splitlines()[1].replace(",", ";")
    row = "Libre;S;2026-03-14 08:00;5;6;7;;;;30;1"
    assert events(save(tmp_path, f"{header}\n{row}")) == {"glucose": "08:00=108.1", "carbs": "08:00=30"}
    with pytest.raises(BadInput, match="more cells than the header") as refusal:
        imported(save(tmp_path, f"{header}\n{row}{';' * 20}a remark"))
    assert "decimal" not in str(refusal.value).replace(str(tmp_path), "")
