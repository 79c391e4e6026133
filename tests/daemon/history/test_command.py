import json
import resource
import shutil
import zipfile
from pathlib import Path

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.history.formats import inputs, json_records
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.history.sources import recognise
from tests.daemon.history.support import EXPORTS, FIXTURES, SECRETS, imported, save
from tests.support import bolusd

PARIS = ("--timezone", "Europe/Paris")


@pytest.fixture
def run(capsys, tmp_path):
    def run(*words, out=tmp_path / "history.csv"):
        status = main(["import", *map(str, words), *PARIS, "--out", str(out)])
        return status, *capsys.readouterr()

    return run


def glooko_zip(folder):
    return Path(shutil.make_archive(folder / "export", "zip", EXPORTS / "glooko"))


def test_the_summary_says_what_was_understood_and_left_out(run):
    status, out, _ = run(EXPORTS / "clarity.csv", "--json")
    summary = json.loads(out)
    totals = {"first": "2026-03-14T07:55:00+01:00", "last": "2026-03-14T23:10:00+01:00"}
    totals |= {"boluses": 1, "bolus_u": 5.5, "meals": 1, "carbs_g": 50}
    assert status == 0
    assert summary["sources"] == [
        {"source": "Dexcom Clarity", "files": 1, "units": ["mg/dL"], "readings": 4, **totals}
    ]
    assert summary["history"] == {"readings": 3, "basal_rates": 0, **totals}
    assert {"what": "long-acting doses, which are not boluses", "count": 1} in summary["left_out"]
    said = run(EXPORTS / "glooko/cgm_data_1.csv")[1]
    assert ("No meals: add an export" in said, "--no-carbs" in said) == (True, False)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_no_name_birth_date_or_serial_is_stored_or_shown(run, tmp_path, flags):
    path = shutil.copy(EXPORTS / "clarity.csv", tmp_path / "Clarity_Surname.csv")
    status, out, err = run(EXPORTS, path, *flags)
    said = (out + err).replace(str(tmp_path), "") + (tmp_path / "history.csv").read_text()
    assert status == 0
    assert not any(secret in said for secret in SECRETS)


@pytest.mark.parametrize("is_packed", [False, True])
def test_the_names_that_vendors_give_their_files_are_masked(run, tmp_path, is_packed):
    def run_on(text):
        save(folder, text, "Zoë Surname_SN7654321_10-03-1987_1111-Bolus.csv")
        named = shutil.make_archive(folder, "zip", folder) if is_packed else folder
        return "".join(run(named)[1:]).replace(str(named), "")

    folder = shutil.copytree(EXPORTS / "tandem", tmp_path / "export")
    bolus = (folder / "export-Bolus.csv").read_text()
    assert "  /* *_*_*_*-Bolus.csv (file 1 by name)\n" in run_on("a,b")
    assert " /* *_*_*_*-Bolus.csv (file 1 by name), line 2: " in run_on(bolus.replace("5.5", "-1"))


def test_a_zip_reads_as_its_folder_and_other_files_are_listed(run, tmp_path):
    path = glooko_zip(tmp_path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/._cgm_data_1.csv", bytes(50))
        archive.writestr("../report.pdf", bytes(50))
    assert json.loads(run(path, "--json")[1])["ignored_files"] == [f"{path}/../report.pdf"]
    assert read_history(tmp_path / "history.csv") == imported(EXPORTS / "glooko").history


def test_a_history_can_be_added_to_in_place(run, tmp_path):
    path = shutil.copy(FIXTURES / "history-v1.csv", tmp_path / "history.csv")
    assert run(path, EXPORTS / "clarity.csv")[0] == 0
    assert [dose.units for dose in read_history(path).boluses] == [5.5, 5.5, 1.25, 1.25, 68]


def test_out_never_replaces_an_input_that_holds_more_than_a_history(run, tmp_path):
    export = shutil.copy(EXPORTS / "clarity.csv", tmp_path / "clarity.csv")
    noted = save(tmp_path, (FIXTURES / "history-v1.csv").read_text().replace("per_h", "per_h,notes"))
    (tmp_path / "link.csv").symlink_to(export)
    archive = glooko_zip(tmp_path)
    for named, out in [
        (export, tmp_path / "link.csv"),
        (tmp_path, export),
        (noted, noted),
        (archive, archive),
    ]:
        before = out.read_bytes()
        status, _, err = run(named, out=out)
        assert (status, out.read_bytes()) == (2, before)
        assert "one of the files being imported" in err


def bad_inputs(folder):
    whole = glooko_zip(folder).read_bytes()
    with zipfile.ZipFile(folder / "book.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
    with zipfile.ZipFile(folder / "lzma.zip", "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("a.csv", "a,b")
    (folder / "nothing").mkdir()
    start = whole.index(b"cgm_data_1.csv") + 30
    return {
        folder / "absent.csv": "No such file",
        folder / "nothing": "neither a history nor an export",
        folder / "book.xlsx": "save it as CSV",
        folder / "lzma.zip": "Unpack it",
        save(folder, "", "empty.csv"): "it is empty",
        save(folder, [{"a": 1}], "other.json"): "neither a history nor an export",
        save(folder, whole[:-99], "short.zip"): "damaged",
        save(folder, whole[:start] + bytes(20) + whole[start + 20 :], "spoilt.zip"): "damaged",
        save(folder, "[" * 33 + "]" * 33, "arrays.json"): "nested more than 32 deep",
        save(folder, '{"sgv":' * 33 + "1" + "}" * 33, "objects.json"): "nested more than 32 deep",
        save(folder, '{"sgv":' * 100_000, "deep.json"): "nested more than 32 deep",
        save(folder, "x" * 200_000, "line.csv"): "line 1: the line is over",
    }


def test_a_failed_import_gives_one_message_and_leaves_the_output_untouched(run, tmp_path):
    history = save(tmp_path, "as it was", "history.csv")
    for path, cause in bad_inputs(tmp_path).items():
        status, out, err = run(path) if path.is_dir() else run(EXPORTS / "clarity.csv", path)
        assert (status, out, history.read_text(), err.count("\n")) == (2, "", "as it was", 1)
        assert cause in err and path.name in err


def test_a_long_import_shows_progress_and_stops_at_the_limits(run, tmp_path, monkeypatch):
    monkeypatch.setattr(recognise, "PROGRESS_ROWS", 5)
    assert "Reading Dexcom Clarity: 10 rows" in run(EXPORTS / "clarity.csv")[2]
    monkeypatch.setattr(recognise, "ROW_LIMIT", 10)
    assert "the limit is 10 rows" in run(EXPORTS / "clarity.csv")[2]
    monkeypatch.setattr(inputs, "FILE_COUNT_LIMIT", 3)
    assert "more than 3 files" in run(EXPORTS)[2]
    monkeypatch.setattr(json_records, "RECORD_LIMIT", 2**18)
    assert "record is larger than 256 KiB" in run(save(tmp_path, [{"sgv": "1" * 2**20}]))[2]


def sparse(path, start, size):
    path.write_bytes(start)
    with path.open("r+b") as stream:
        stream.truncate(size)


def packed(path, mib):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.json", "w") as member:
        member.write(b"[")
        for _ in range(mib):
            member.write(b" " * 2**20)


def declaring(path, size):
    """A ZIP whose directory says that it unpacks to this size."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.json", b"[" + b" " * 2**25)
        archive.infolist()[0].file_size = size


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (150 * 2**20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: sparse(path, b"[" + b" " * 2000, 2**30 + 1), "the limit is 1024 MiB"),
        (
            lambda path: sparse(path, (EXPORTS / "carelink.csv").read_bytes(), 2**28 + 1),
            "the limit is 256 MiB",
        ),
        (lambda path: packed(path, 64), "200 times its own size"),
        (lambda path: declaring(path, 2**30 + 1), "the limit is 1024 MiB"),
        (lambda path: declaring(path, 5000), "damaged"),
    ],
    ids=["json", "table", "bomb", "large zip", "zip that understates its size"],
)
def test_what_is_too_large_is_refused_under_caps_on_memory_and_processor_time(tmp_path, make, cause):
    make(tmp_path / "large")
    done = bolusd("import", tmp_path / "large", "--out", tmp_path / "history.csv", preexec_fn=capped)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
