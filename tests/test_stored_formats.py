"""Files as each format stored them. Never rewrite a fixture to make a test pass: migrate instead."""

import json
import shutil
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.cli import main
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.loop.journal.store import KINDS, Journal
from bolusd.daemon.loop.state.history import read_past
from bolusd.daemon.plain import to_plain
from bolusd.daemon.settings import load_settings
from tests.daemon.loop.rig import NOON_S, Rig, codes

FIXTURES = Path(__file__).parent / "fixtures"
NEW_IN_FORMAT_2 = {"Retracted", "MealChanged", "BasalCommanded", "BasalReadBack"}


def holds(stored, loaded):
    """Whether every stored value is in what was loaded, which may have gained keys since."""
    if isinstance(stored, dict):
        return all(holds(value, loaded[key]) for key, value in stored.items())
    if isinstance(stored, list):
        return all(holds(*pair) for pair in zip(stored, loaded, strict=True))
    return stored == loaded or loaded == f"{FIXTURES}/{stored}"


@pytest.fixture
def journal(tmp_path, request):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.executescript((FIXTURES / f"journal-v{getattr(request, 'param', 1)}.sql").read_text())
    with closing(Journal(tmp_path / "journal.sqlite")) as journal:
        yield journal


def test_settings_open_whole():
    path = FIXTURES / "settings-v1.toml"
    assert holds(tomllib.loads(path.read_text()), to_plain(load_settings(path)))


def test_a_journal_with_every_kind_of_entry_opens_whole(journal):
    rows = list(journal.rows())
    assert {row.kind for row in rows} == KINDS.keys() - NEW_IN_FORMAT_2
    assert all(holds(json.loads(row.body), to_plain(row.entry())) for row in rows)


def test_a_released_journal_replays_and_names_the_version_that_reproduces_it(journal):
    result = replay(journal)
    assert (result.decisions, result.commands, result.differences) == (4, 3, [])
    assert result.not_reproduced > 0
    assert result.reproduced_by == ["0.1.0"]
    assert "replay with bolusd 0.1.0" in result.summary()


def test_a_journal_exports(journal, tmp_path):
    shutil.copy(FIXTURES / "settings-v1.toml", tmp_path)
    (tmp_path / "data").symlink_to(tmp_path)
    assert main(["export", "--config", str(tmp_path / "settings-v1.toml"), "--out", str(tmp_path)]) == 0
    boluses_u = [dose.units for dose in read_history(tmp_path / "history.csv").boluses]
    assert sum(boluses_u) == pytest.approx(replay(journal).commanded_u + 1.5)  # and one pen dose


def test_the_daemon_goes_on_from_a_journal_with_its_pause_insulin_and_meal_ids(journal, tmp_path):
    rig = Rig(tmp_path, start_s=NOON_S + 3 * 3600)
    assert rig.status()["paused"]
    assert rig.status()["iob_u"] > 1.5
    assert "repeated_id" in codes(rig.meal(40, "by-response"))
    assert replay(journal).differences == []


def test_only_the_daemon_raises_the_format_and_it_rewrites_no_row(journal, tmp_path):
    def version():
        with closing(sqlite3.connect(journal.path)) as db:
            return db.execute("PRAGMA user_version").fetchone()[0]

    rows = list(journal.rows())
    assert version() == 1
    rig = Rig(tmp_path, start_s=NOON_S + 3 * 3600)
    assert (version(), list(journal.rows())[: len(rows)]) == (2, rows)
    meals = {meal["id"]: meal for meal in rig.status()["meals"]}
    assert (meals["by-response"]["carbs_g"], meals["by-response"]["had_u"] > 0) == (90, True)


@pytest.mark.parametrize("journal", [2], indirect=True)
def test_a_journal_of_format_2_opens_whole_with_its_account_and_its_stopped_basal(journal):
    rows = list(journal.rows())
    assert {row.kind for row in rows} >= NEW_IN_FORMAT_2
    assert all(holds(json.loads(row.body), to_plain(row.entry())) for row in rows)
    past = read_past(journal, ZoneInfo("UTC"))
    assert [meal.carbs_g for meal in past.history.meals] == [50]
    assert [bolus.units for bolus in past.history.boluses] == [2.4, 2]
    assert 0 in [rate.u_per_h for rate in past.history.basal]
    assert all(row.follows(before) for before, row in zip([None, *rows], rows, strict=False))
