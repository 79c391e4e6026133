import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import HEADER, read_history, write_history
from bolusd.daemon.history.records import History
from bolusd.daemon.history.text import read_text, write_text
from bolusd.safety.records import BasalRate, Dose, Meal, Reading
from tests.daemon.history.support import FIXTURES, at, imported, save

V1 = FIXTURES / "history-v1.csv"
T = "2026-03-02T08:00:00+01:00"


def test_version_1_reads_whole_with_equal_boluses_and_implausible_values():
    history = read_history(V1)
    assert [reading.mg_dl for reading in history.readings] == [118, 121.5, 39, 401]
    assert [dose.units for dose in history.boluses] == [5.5, 1.25, 1.25, 68]
    assert history.meals == (Meal(at("2026-03-28T07:00Z"), 50), Meal(at("2026-03-29T07:15Z"), 403))
    assert [rate.u_per_h for rate in history.basal] == [0.85, 0]
    assert history.utc_offsets == ((at("2026-03-27T23:00Z"), 3600), (at("2026-03-29T07:10Z"), 7200))
    assert imported(V1, zone="Asia/Tokyo").history == history


def test_it_is_written_exactly_so(tmp_path):
    time_s = at(T)
    history = History((Reading(time_s - 300, 118),), (Dose(time_s, 5.5),), (), (), ((time_s, 3600),))
    write_history(history, tmp_path / "h.csv")
    assert (tmp_path / "h.csv").read_bytes() == (
        b"time,glucose_mg_dl,bolus_u,carbs_g,basal_u_per_h\n"
        b"2026-03-02T07:55:00+01:00,118,,,\n2026-03-02T08:00:00+01:00,,5.5,,\n"
    )


@given(st.lists(st.tuples(st.integers(10**9, 2 * 10**9), st.integers(1, 600_000)), unique_by=lambda p: p[0]))
def test_what_is_written_reads_back(tmp_path_factory, pairs):
    kinds = (Reading, Dose, Meal, BasalRate)
    series = [tuple(kind(time_s, value / 1000) for time_s, value in sorted(pairs)) for kind in kinds]
    history = History(*series, ((min(pairs)[0], -12600),) if pairs else ())
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_history(history, path)
    assert read_history(path) == history


def test_rows_come_in_any_order(tmp_path):
    header, *rows = V1.read_text().splitlines(keepends=True)
    assert read_history(save(tmp_path, header + "".join(reversed(rows)))) == read_history(V1)


@pytest.mark.parametrize("cells", ["broken,,,", ",5,5,50,1,2", "118,5,,,"])
def test_later_rows_are_not_read(tmp_path, cells):
    path = save(tmp_path, f"{HEADER}\n{T},100,,,\n2026-03-02T08:00:01+01:00,{cells}\n")
    assert read_history(path, until_s=at(T)).readings == (Reading(at(T), 100),)
    assert imported(path, until_s=at(T)).history.readings == (Reading(at(T), 100),)


def test_negative_and_huge_values_are_kept_for_learning_and_the_gate_to_judge(tmp_path):
    history = read_history(save(tmp_path, f"{HEADER}\n{T},-1,-5,-20,\n{T},,1e308,,\n"))
    assert (history.readings, history.meals) == ((Reading(at(T), -1),), (Meal(at(T), -20),))
    assert sorted(dose.units for dose in history.boluses) == [-5, 1e12]


@pytest.mark.parametrize(
    "time", ["2026-03-02 07:00Z", "20260302T080000+0100", "2.3.2026 8:00 +01:00", "Mar 2, 2026 7:00 AM UTC"]
)
def test_other_spellings_of_a_time(tmp_path, time):
    assert read_history(save(tmp_path, f'{HEADER}\n"{time}",LOW\n')).readings == (Reading(at(T), 39),)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2026-03-02T08:00:00,100,,,", "lacks an offset"),
        ("2026-03-02,100,,,", "not a date with a time of day"),
        ("2026-02-30T08:00:00+01:00,100,,,", "does not exist"),
        ("0001-01-01T00:00:00+01:00,100,,,", "year is not from 1971"),
        ("1970-01-01T00:00:00+00:00,100,,,", "year is not from 1971"),
        (",100,,,", "time is missing"),
        (f"{T},nan,,,", "'nan' for glucose_mg_dl is not a finite number"),
        (f"{T},,1e999,,", "bolus_u is not a finite number"),
        (f"{T},,1_0,,", "bolus_u is not a finite number"),
        (f"{T},,,,-5", "'-5' for basal_u_per_h is negative"),
        (f"{T},,5,5,50,", "decimal comma"),
        (f"{T},118,5,,,", "decimal comma"),
        (f'{T},"100,,,\n{T},,5,,\n{T},"101,,,', "quotation mark is not closed"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(BadInput, match=rf"export.csv, line 3: .*{cause}"):
        read_history(save(tmp_path, f"{HEADER}\n{T},100,,,\n{row}\n"))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (HEADER.replace("bolus_u", "bolus"), "lacks bolus_u"),
        (HEADER.replace("mg_dl", "mmol_l"), "lacks glucose_mg_dl"),
        (HEADER + ",bolus_u", "repeats bolus_u"),
        ("a,b", "bolusd import"),
    ],
)
def test_a_wrong_header_is_refused(tmp_path, header, cause):
    with pytest.raises(BadInput, match=cause):
        read_history(save(tmp_path, header + "\n"))


def test_real_people_survive_writing(shared, tmp_path):
    path = shared / "people" / "t1d-uom-2313.csv"
    history = read_history(path)
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    assert len(history.readings) == sum(bool(row[1]) for row in rows)
    assert sum(dose.units for dose in history.boluses) == pytest.approx(sum(float(r[2] or 0) for r in rows))
    write_history(history, tmp_path / "h.csv")
    assert read_history(tmp_path / "h.csv") == history


def test_reading_a_history_loads_no_importer():
    code = "import sys, bolusd.daemon.history.history_file; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert "bolusd.daemon.history.formats.tables" in modules
    assert not {"numpy", "json", "zoneinfo", "bolusd.daemon.history.sources"}.intersection(modules)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_in_any_encoding_with_any_line_ends(tmp_path, encoding, end):
    assert read_text(save(tmp_path, f"a = 'Zoë €'{end}b{end}".encode(encoding)), 100) == "a = 'Zoë €'\nb\n"


def test_what_is_not_text_within_the_limit_is_refused(tmp_path):
    assert read_text(save(tmp_path, "x" * 1024), 1024) == "x" * 1024
    causes = {
        save(tmp_path, "x" * 1025): "limit is 1 KiB",
        save(tmp_path, bytes(100), "zeros"): "not a text file",
        tmp_path: "a folder",
        tmp_path / "absent": "No such file",
    }
    for path, cause in causes.items():
        with pytest.raises(BadInput, match=cause):
            read_text(path, 1024)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    def lines():
        yield "half"
        raise OSError("disk full")

    path = save(tmp_path, "old")
    with pytest.raises(OSError, match="disk full"):
        write_text(path, lines())
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_a_new_file_is_private_and_an_old_one_keeps_its_mode(tmp_path):
    path = tmp_path / "h.csv"
    write_text(path, ["a"])
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o640)
    write_text(path, ["b"])
    assert (path.stat().st_mode & 0o777, path.read_text()) == (0o640, "b")
