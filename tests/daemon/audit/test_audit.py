import csv
import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.cli import main
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.loop.journal.store import Journal, Row
from tests.daemon.audit.week import live
from tests.daemon.loop.rig import Rig


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    return live(tmp_path_factory.mktemp("week"), days=7)


@pytest.fixture
def copy(week, tmp_path):
    return shutil.copy(week.settings.journal, tmp_path / "copy.sqlite")


def run_sql(path, sql, *values):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(sql, values).fetchall()


def change(path, kind, json_path):
    ((seq,),) = run_sql(path, "SELECT seq FROM entries WHERE kind = ? LIMIT 1 OFFSET 3", kind)
    run_sql(
        path,
        "UPDATE entries SET body = json_set(body, ?1, (body ->> ?1) + 100) WHERE seq = ?2",
        json_path,
        seq,
    )
    return seq


def forge_chain(path):
    previous = None
    with closing(sqlite3.connect(path)) as db, db:
        for values in db.execute("SELECT * FROM entries").fetchall():
            row = Row(*values)
            previous = row._replace(hash=row.hash_after(previous))
            db.execute("UPDATE entries SET hash = ? WHERE seq = ?", (previous.hash, row.seq))


def differences(path, earlier_hash=None):
    with closing(Journal(path)) as journal:
        return [(found.entry, found.message) for found in replay(journal, earlier_hash).differences]


def test_a_week_replays_with_no_difference_and_really_held_doses(week, capsys):
    assert main(["replay", "--config", str(week.config), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["differences"], result["decisions"]) == ([], 21)
    assert result["commands"] == len(week.commanded_u()) >= 19
    assert result["commanded_u"] == pytest.approx(sum(week.commanded_u()))


def test_a_changed_dose_breaks_the_chain_and_the_recomputation(copy, capsys):
    seq = change(copy, "Decided", "$.verdict.dose_mu")
    assert main(["replay", "--journal", str(copy)]) == 1
    printed = capsys.readouterr().out
    assert f"Entry {seq}: the chain breaks" in printed
    assert "U, but gives" in printed


@pytest.mark.parametrize(
    ("kind", "json_path", "words"),
    [
        ("Decided", "$.verdict.dose_mu", "but gives"),
        ("Decided", "$.forecast.mean_mg_dl[2]", "different forecast"),
        ("Confirmed", "$.verdict.dose_mu", "the confirmation of"),
        ("Attempt", "$.delivery.programmed_mu", "not one that the gate approved"),
    ],
)
def test_a_changed_result_shows_even_under_a_forged_chain(copy, kind, json_path, words):
    seq = change(copy, kind, json_path)
    forge_chain(copy)
    entry, message = differences(copy)[0]
    assert entry == seq
    assert words in message


def test_a_removal_shows_from_the_middle_and_from_the_end_only_against_a_noted_hash(copy):
    ((seq, last_hash),) = run_sql(copy, "SELECT max(seq), hash FROM entries")
    assert differences(copy, last_hash) == []
    run_sql(copy, "DELETE FROM entries WHERE seq = ?", seq)
    assert differences(copy) == []
    assert "cut or rewritten" in differences(copy, last_hash)[0][1]
    run_sql(copy, "DELETE FROM entries WHERE seq = 50")
    assert differences(copy)[0][0] == 51


@pytest.mark.parametrize("body", ["", "[]", '{"id": 3}', b"\xff"])
def test_an_unreadable_entry_is_reported(copy, body):
    run_sql(copy, "UPDATE entries SET body = ? WHERE seq = 1", body)
    assert "cannot be replayed" in differences(copy)[1][1]


def test_export_holds_what_the_pump_gave(week, tmp_path, capsys):
    command = ["export", "--config", str(week.config), "--out", str(tmp_path / "trial")]
    assert main(command) == 0
    history = read_history(tmp_path / "trial" / "history.csv")
    assert [dose.units for dose in history.boluses] == week.commanded_u()
    assert (len(history.meals), len(history.readings)) == (len(history.boluses), 7 * 288 + 1)
    assert {rate.u_per_h for rate in history.basal} <= {0, 1}
    assert "70–180 mg/dL" in (tmp_path / "trial" / "report.html").read_text()
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err


def test_users_text_stays_text_in_the_table_and_the_report(tmp_path):
    rig = Rig(tmp_path)
    rig.controller.meal(50, "=1+1", "@someone", ' -2;+3 <b>"é"</b>')
    assert main(["export", "--config", str(rig.config), "--out", str(tmp_path)]) == 0
    with (tmp_path / "decisions.csv").open(encoding="utf-8-sig") as table:
        (row,) = csv.DictReader(table)
    assert (row["meal_id"], row["by"], row["note"]) == ("'=1+1", "'@someone", "' -2;'+3 <b>\"é\"</b>")
    assert (row["carbs_g"], row["proposed_u"], row["delivered_u"]) == ("50", "5.0", "")
    assert "<b>" not in (tmp_path / "report.html").read_text()
