"""A workbook gives what the CSV that was opened in it gives."""

import csv
import io
import re
import shutil
import sys
import zipfile
from contextlib import suppress
from datetime import datetime, time, timedelta

import pytest
from openpyxl import Workbook

from bolusd.daemon.cli import main
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.formats import inputs
from bolusd.daemon.history.history_file import HEADER
from bolusd.daemon.history.summary import summarise
from tests.daemon.history.support import EXPORTS, FIXTURES, SECRETS, events, imported, save

TABLES = [
    FIXTURES / "history-v1.csv",
    *sorted(EXPORTS.rglob("*.csv")),
    *sorted(FIXTURES.glob("misread/*.csv")),
]


def typed(cell):
    """What a spreadsheet makes of a cell. Its times are fractions of a day, and come back a little early."""
    if re.fullmatch(r"-?\d+([.,]\d+)?", cell):
        return float(cell.replace(",", "."))
    if re.fullmatch(r"\d\d?:\d\d:\d\d", cell):
        return time.fromisoformat(cell.zfill(8))
    for form in ("%Y/%m/%d", "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M"):
        with suppress(ValueError):
            return datetime.strptime(cell, form) - timedelta(milliseconds=2)
    return cell or None


def opened(path, separator=None):
    text = path.read_text()
    rows = csv.reader(io.StringIO(text), delimiter=separator or (";" if "Index;" in text else ","))
    return [list(map(typed, row)) for row in rows]


def workbook(path, *sheets):
    book = Workbook()
    book.active.title = "Zoë Surname"
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet("Surname") if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = change(parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def clarity(tmp_path):
    return workbook(tmp_path / "clarity.xlsx", opened(EXPORTS / "clarity.csv"))


def test_every_table_reads_as_its_csv(tmp_path):
    for path in TABLES:
        assert imported(workbook(tmp_path / "a.xlsx", opened(path))).history == imported(path).history, path


@pytest.mark.parametrize(
    ("name", "separator"), [("carelink.csv", ","), ("carelink.csv", "\t"), ("clarity.csv", ";")]
)
def test_a_csv_opened_with_the_wrong_separator(tmp_path, name, separator):
    assert events(workbook(tmp_path / "a.xlsx", opened(EXPORTS / name, separator))) == events(EXPORTS / name)


def test_each_sheet_is_a_file_and_none_is_named_by_its_title(tmp_path):
    sheets = [[["My notes"]], [], *map(opened, sorted((EXPORTS / "glooko").rglob("*.csv")))]
    result = imported(path := workbook(tmp_path / "a.xlsx", *sheets))
    assert result.history == imported(EXPORTS / "glooko").history
    assert result.ignored == [f"{path}, sheet 1"]
    assert not any(secret in str(summarise(result)).replace(str(path), "") for secret in SECRETS)


def test_a_workbook_may_lie_in_a_zip_or_understate_its_rows(clarity, tmp_path_factory):
    rewritten(clarity, lambda xml: re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1:B2"', xml))
    packed = shutil.make_archive(tmp_path_factory.mktemp("zip") / "a", "zip", clarity.parent)
    assert events(clarity) == events(type(clarity)(packed)) == events(EXPORTS / "clarity.csv")


def test_tidepools_own_workbook(tmp_path):
    """The headings are those of config.json in tidepool-org/node-data-tools."""

    def sheet(kind, headings, *rows):
        about = ["Zulu Time", f"Tidepool {'Wizard' if kind == 'wizard' else 'Data'} Type", "Timezone Offset"]
        return [about + headings, *([datetime(2026, 3, 14, 7, m), kind, 60, *rest] for m, *rest in rows)]

    path = workbook(
        tmp_path / "TidepoolExport.xlsx",
        sheet("cbg", ["Value", "Units"], (0, 6.0, "mmol/L")),
        sheet("wizard", ["Carb Input", "Bolus"], (1, 50, "id1"), (4, 50, "id2"), (9, 20, "id3")),
        sheet("bolus", ["Normal", "Expected Normal"], (1, 1.5, 5), (4, 3.5), (9, 2)),
        sheet("basal", ["Delivery Type", "Duration (mins)", "Rate"], (0, "scheduled", 30, 0.8)),
        sheet("food", ["Nutrition"], (50, '{"carbohydrate":{"net":15,"units":"grams"}}')),
    )
    assert events(path, zone=None) == {
        "glucose": "08:00=108.1",
        "bolus": "08:01=1.5 08:04=3.5 08:09=2",
        "carbs": "08:01=50 08:09=20 08:50=15",
        "basal": "08:00=0.8 08:30=0.8",
    }


def test_a_bad_cell_is_named_by_sheet_and_row(tmp_path):
    rows = [HEADER.split(","), [], ["2026-03-14T08:00+01:00", datetime(2026, 6, 5)]]
    with pytest.raises(BadInput, match=r"sheet 2, line 3: .* has made it a date"):
        imported(workbook(tmp_path / "a.xlsx", [], rows))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda xml: xml[:-300], "damaged"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "damaged"),
        (lambda xml: xml + b" " * 2**25, "200 times its own size"),
        (lambda xml: xml.replace(b'<row r="9"', b'<row r="999999999"'), "1,048,576 rows"),
    ],
    ids=["cut short", "entities", "bomb", "endless"],
)
def test_what_is_damaged_or_too_large_is_refused(clarity, change, cause):
    with pytest.raises(BadInput, match=cause):
        imported(rewritten(clarity, change))


def test_the_workbooks_in_a_zip_share_its_limit(clarity, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in "abc":
            archive.write(clarity, f"{name}.xlsx")
    monkeypatch.setattr(inputs, "FILE_COUNT_LIMIT", 20)
    assert events(clarity)
    with pytest.raises(BadInput, match="in 20 files"):
        imported(tmp_path / "a.zip")


def test_a_missing_extra_is_named(clarity, tmp_path, monkeypatch, capsys):
    def run(path):
        status = main(["import", str(path), "--timezone=UTC", f"--out={tmp_path / 'out.csv'}"])
        return status, "the extra `xlsx`" in "".join(capsys.readouterr())

    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert run(clarity) == run(tmp_path) == (1, True)
    save(tmp_path, (EXPORTS / "clarity.csv").read_text())
    assert run(tmp_path) == (0, True)


def test_a_history_in_a_workbook_is_never_overwritten(tmp_path):
    path = workbook(tmp_path / "a.xlsx", opened(TABLES[0]))
    assert main(["import", str(path), "--out", str(path)]) == 2
