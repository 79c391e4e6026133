import json
import re
import shutil
from pathlib import Path

import pytest

from bolusd.daemon.audit.manifest import Manifest, read_manifest, write_manifest
from bolusd.daemon.cli import main
from bolusd.daemon.history.history_file import write_history
from bolusd.daemon.history.records import History
from bolusd.safety.records import Reading
from tests.daemon.history.support import FIXTURES, at


def exported(folder, in_range_pct, method, code=None, days=(2, 3)):
    """In range for the start of each 500 minutes and high for the rest, after a low day before the trial."""
    start, end = (f"2026-03-{day:02}T00:00:00+00:00" for day in days)
    count = 100 * (days[1] - days[0])
    readings = [Reading(at(start) + 300 * n, 50) for n in range(-288, 0)]
    readings += [Reading(at(start) + 300 * n, 108 if n % 100 < in_range_pct else 216) for n in range(count)]
    Path(folder).mkdir()
    write_history(History(tuple(readings)), Path(folder, "history.csv"))
    write_manifest(
        Manifest(code or folder, start, end, "mmol/L", (method,), "0"), Path(folder, "export.json")
    )


@pytest.fixture
def pool(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exported("a", 50, "calculator")
    exported("b", 70, "calculator", days=(2, 9))
    exported("c", 90, "response", code="<i>$\\x$")

    def pool(*words, status=0):
        assert main(["pool", *words]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words else out + err

    return pool


def test_each_participant_weighs_the_same_and_only_the_trial_counts(pool):
    calculator, response = pool("a", "c", "b", "--json")["arms"]
    assert (calculator["name"], response["name"]) == ("calculator", "response")
    assert calculator["metrics"]["in_range_pct"] == pytest.approx(
        {"mean": 60, "sd": 200**0.5, "median": 60, "q1": 55, "q3": 65}
    )
    assert calculator["metrics"]["under_70_pct"]["mean"] == 0
    assert [(p["participant"], p["days"]) for p in calculator["participants"]] == [("a", 1), ("b", 7)]
    assert response["metrics"]["in_range_pct"]["sd"] is None


def test_the_report_has_the_named_arms_in_the_exports_unit(pool):
    text = pool("--arm", "<b>$\\y$", "a", "--arm", "new", "b", "c", "--report=trial.html")
    assert re.search(r"3.9–10.0 mmol/L \(%\) +50.0 +80.0 ± 14.1", text)
    assert re.search(r"Mean glucose \(mmol/L\) +9.0 ", text)
    html = Path("trial.html").read_text()
    assert "new (n = 2)" in html
    assert "asks for 14 days" in html
    assert not re.search("<[bi]>|mg/dL", html)


def test_one_person_may_cross_over_and_counts_once_in_an_arm(pool):
    exported("a2", 80, "response", code="a", days=(20, 21))
    assert [len(arm["participants"]) for arm in pool("a", "a2", "--json")["arms"]] == [1, 1]
    ((person,),) = (arm["participants"] for arm in pool("--arm", "x", "a", "a2", "--json")["arms"])
    assert (person["days"], person["in_range_pct"]) == (2, pytest.approx(65))
    assert person["present_pct"] == pytest.approx(100 * 100 / 288)


def test_an_export_of_the_first_release_pools_with_a_warning(pool):
    Path("a/export.json").unlink()
    assert "even those from before the trial" in pool("--arm", "x", "a", "b")


def test_the_first_format_of_the_manifest_opens():
    manifest = read_manifest(FIXTURES / "export-v1.json")
    assert (manifest.participant, manifest.period_s[0]) == ("P07", at("2026-03-09T08:00+01:00"))


def test_what_would_mislead_or_be_lost_is_refused(pool):
    shutil.copytree("a", "copy")
    assert "count twice" in pool("a", "copy", status=2)
    assert "a name and then" in pool("--arm", "a", "b", status=2)
    assert "no history.csv" in pool("absent", status=2)
    assert "name the folders" in pool(status=2)
    assert "part of an export" in pool("a", "--report=a/history.csv", status=2)
    whole = Path("a/export.json").read_text()
    for text, words in [
        (whole[:-9], "damaged"),
        ("[]", "damaged"),
        (whole.replace("+00:00", ""), "damaged"),
        (whole.replace('"format": 1', '"format": 2'), "newer bolusd"),
        (whole.replace("2026", "2027"), "no CGM reading"),
    ]:
        Path("a/export.json").write_text(text)
        assert words in pool("a", status=2)
