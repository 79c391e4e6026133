"""Notes, neighbouring cells and equal amounts that pass for something else."""

import re

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.events import LONG_ACTING, PRIMES
from bolusd.daemon.history.sources.libreview import CALCULATOR_ONLY
from bolusd.daemon.history.sources.nightscout import DOUBTFUL_NOTE
from tests.daemon.history.support import EXPORTS, events, imported, save

TIME = "2026-03-14 08:00"
LIBREVIEW = (EXPORTS / "libreview.csv").read_text().splitlines()[1] + f"\nLibre,S,{TIME},"
CLARITY = (EXPORTS / "clarity.csv").read_text().splitlines()[0] + f"\n1,{TIME},"
GLOOKO_CGM = f"Timestamp,CGM Glucose Value (mmol/l),Serial Number\n{TIME},"
GLOOKO_BOLUS = (EXPORTS / "glooko/Insulin data/bolus_data_1.csv").read_text().splitlines()[1] + f"\n{TIME},"
GLOOKO_BASAL = (EXPORTS / "glooko/Insulin data/basal_data_1.csv").read_text().splitlines()[1] + f"\n{TIME},"
CARELINK = (
    "Date,Time,Basal Rate (U/h),Temp Basal Amount,Temp Basal Type,Bolus Volume Selected (U),"
    "Bolus Volume Delivered (U),Bolus Duration (h:mm:ss),Sensor Glucose (mmol/L),ISIG Value,Event Marker,Alarm"
    "\n2026/03/14,08:00,"
)


def treatment(tmp_path, kind, units, carbs_g, note):
    record = {"created_at": f"{TIME}Z", "eventType": kind, "insulin": units, "carbs": carbs_g, "notes": note}
    return imported(save(tmp_path, [record]))


@pytest.mark.parametrize(
    ("kind", "units", "carbs_g", "note"),
    [
        ("Meal Bolus", 8, 80, "Prime rib and potatoes"),
        ("Meal Bolus", 8, None, "Prime rib"),
        ("Meal Bolus", 5, 50, "forgot lantus last night"),
        ("Meal Bolus", 22, 180, "forgot lantus last night"),
        ("Meal Bolus", 5, 50, "Lantus"),
        ("Correction Bolus", 3, None, "missed basal"),
        ("Correction Bolus", 3, None, "Tresiba 18u"),
    ],
)
def test_a_note_about_something_else_leaves_the_bolus_and_is_reported(tmp_path, kind, units, carbs_g, note):
    result = treatment(tmp_path, kind, units, carbs_g, note)
    assert [dose.units for dose in result.history.boluses] == [units]
    assert result.notes[DOUBTFUL_NOTE] == 1


def test_a_brand_is_not_found_across_words(tmp_path):
    result = treatment(tmp_path, "Meal Bolus", 4, None, "eggplant, usual portion")
    assert ([dose.units for dose in result.history.boluses], result.notes) == ([4], {})


@pytest.mark.parametrize(
    ("kind", "units", "note", "reason"),
    [
        ("Note", 22, "basal dose", LONG_ACTING),
        ("Correction Bolus", 9, "Long-acting", LONG_ACTING),
        ("<none>", 9.5, "Tresiba U200 9,5u left thigh 22:00", LONG_ACTING),
        ("Correction Bolus", 0.7, "Primed new cannula", PRIMES),
        ("Correction Bolus", 22, "lantus, late because of the flight", "from 20 U up"),
        ("Note", 22, "", "from 20 U up"),
    ],
)
def test_what_a_note_shows_to_be_no_bolus(tmp_path, kind, units, note, reason):
    result = treatment(tmp_path, kind, units, None, note)
    assert not result.history.boluses
    assert [reason in why for why in result.left_out] == [True]


@pytest.mark.parametrize(
    ("start", "cells", "series", "value"),
    [
        (LIBREVIEW, "4,,,,{}", "bolus", "4,5"),
        (LIBREVIEW, "4,,,,{}", "bolus", "4,1"),
        (LIBREVIEW, "5,,,,,,{}", "carbs", "12,5"),
        (LIBREVIEW, "5,,,,,,,{}", "carbs", "2,5"),
        (CLARITY, "Carbs,,,,G7,,,{}", "carbs", "12,5"),
        (GLOOKO_CGM, "{}", "glucose", "5,6"),
        (GLOOKO_BOLUS, "Normal,0,0,10,{}", "bolus", "4,5"),
        (GLOOKO_BOLUS, "Normal,{},0,10,4", "bolus", "5,6"),
        (GLOOKO_BOLUS, "Normal,{0},0,10,{0}", "bolus", "0,5"),
        (GLOOKO_BASAL, "Scheduled,60,,{}", "basal", "0,8"),
        (CARELINK, "{}", "basal", "0,8"),
        (CARELINK, ",,,{0},{0}", "bolus", "4,5"),
        (CARELINK, ",,,,,,{},25", "glucose", "5,6"),
    ],
    ids=range(13),
)
@pytest.mark.parametrize("padding", ["", ",,,"], ids=["short", "padded by a spreadsheet"])
def test_a_decimal_comma_needs_quotes_in_any_row(tmp_path, start, cells, series, value, padding):
    def read(number):
        text = start.replace("\n", f"{padding}\n") + cells.format(number) + padding
        return events(save(tmp_path, text), flags=["--exchange-grams", "10"])

    with pytest.raises(BadInput, match=r"line 2: .*decimal comma"):
        read(value)
    assert read(f'"{value}"')[series] == read(value.replace(",", "."))[series]


@pytest.mark.parametrize(
    ("text", "series", "found"),
    [
        (LIBREVIEW + "5,,,,,,48,4", "carbs", "08:00=48"),
        (GLOOKO_CGM + "6,1\n2026-03-14 08:05,5.5,1", "glucose", "08:00=108.1 08:05=99.1"),
        (GLOOKO_CGM.replace("mmol/l", "mg/dl") + "108,1", "glucose", "08:00=108"),
        (GLOOKO_BOLUS + "Extended,0,0,10,4,1,3", "bolus", "08:00=4"),
        (GLOOKO_BASAL + "Scheduled,120,,1,2", "basal", "08:00=1 10:00=1"),
        (CARELINK + ",,,,,,6,25", "glucose", "08:00=108.1"),
    ],
    ids=range(6),
)
def test_whole_numbers_may_stand_side_by_side(tmp_path, text, series, found):
    assert events(save(tmp_path, text))[series] == found


def padded(text):
    return "".join(f"{line}{',' * (70 - line.count(','))}\n" for line in text.splitlines())


@pytest.mark.parametrize(
    "fixture",
    [
        "carelink.csv",
        "glooko/Insulin data/bolus_data_1.csv",
        "glooko/Insulin data/basal_data_1.csv",
        "tandem/export-Basal-doses.csv",
        "tandem/export-Bolus.csv",
    ],
)
def test_padding_does_not_hide_a_files_decimal_commas(tmp_path, fixture):
    text = re.sub(r"(?<=\d)\.(?=\d+\b(?!\.))", ",", (EXPORTS / fixture).read_text()).replace(";", ",")
    with pytest.raises(BadInput, match="decimal comma"):
        imported(save(tmp_path, padded(text)))


@pytest.mark.parametrize("fixture", ["glooko/Insulin data/bolus_data_1.csv", "tandem/export-Bolus.csv"])
def test_a_remark_may_stand_under_no_heading(tmp_path, fixture):
    text = (EXPORTS / fixture).read_text().rstrip() + ",2 slices"
    assert events(save(tmp_path, padded(text))) == events(EXPORTS / fixture)


def libreview_foods(names):
    return LIBREVIEW + f"\nLibre,S,{TIME},".join(f"5,,,,,,20,,,,{name}" for name in names)


def nightscout_foods(names, key="foodType"):
    return [{"created_at": f"{TIME}Z", "carbs": 20, key: name} for name in names]


def tidepool_foods(names):
    food = {"type": "food", "time": f"{TIME}Z", "nutrition": {"carbohydrate": {"net": 20}}}
    return [{**food, "name": name} for name in names]


@pytest.mark.parametrize(
    "foods", [libreview_foods, nightscout_foods, lambda n: nightscout_foods(n, "notes"), tidepool_foods]
)
@pytest.mark.parametrize(("names", "count"), [(["bread", "apple"], 2), (["bread", "Bread"], 1)])
def test_equal_foods_are_two_if_named_differently(tmp_path, foods, names, count):
    path = save(tmp_path, foods(names))
    assert len(imported(path).history.meals) == len(imported(path, path).history.meals) == count


def test_an_uploaders_copy_may_have_lost_its_name(tmp_path):
    assert len(imported(save(tmp_path, nightscout_foods(["bread", "", "apple"]))).history.meals) == 2


@pytest.mark.parametrize("cells", ["4,,,,,,,,,,,,,4,1", "5,,,,,,50,,,,,,,4"])
def test_a_dose_only_in_the_calculators_columns_is_reported_as_such(tmp_path, cells):
    result = imported(save(tmp_path, LIBREVIEW + cells))
    assert (result.history.boluses, result.left_out) == ((), {CALCULATOR_ONLY: 1})
