import sqlite3
from contextlib import closing

import pytest

from bolusd.daemon.errors import BadInput
from bolusd.daemon.loop.journal.entries import Logged
from bolusd.daemon.loop.journal.store import Journal, JournalDamaged, JournalError
from bolusd.daemon.loop.state.recorder import restore
from tests.daemon.loop.rig import Rig


@pytest.fixture
def path(tmp_path):
    rig = Rig(tmp_path, mode="auto")
    rig.meal(50)
    rig.journal.close()
    return rig.settings.journal


def reopen(path):
    with closing(Journal(path, create=True)) as journal:
        return restore(journal)


@pytest.mark.parametrize("keep", [0, 10, 4096, -4096, -100, -1])
def test_a_journal_cut_short_is_refused_and_left_as_it_is(path, keep):
    content = path.read_bytes()[:keep]
    path.write_bytes(content)
    with pytest.raises(JournalDamaged, match="Move it aside"):
        reopen(path)
    assert path.read_bytes() == content


def test_an_altered_dose_is_found_at_start_up(path):
    assert [attempt.delivery.programmed_mu for attempt in reopen(path).unsettled] == [5000]
    path.write_bytes(path.read_bytes().replace(b'"programmed_mu":5000', b'"programmed_mu":1000'))
    with pytest.raises(JournalDamaged, match="does not match its hash"):
        reopen(path)


@pytest.mark.parametrize("time", ["0", "'text'"])
def test_a_damaged_time_hides_no_dose(path, time):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(f"UPDATE entries SET time_s = {time} WHERE kind = 'Confirmed'")
    with pytest.raises(JournalDamaged, match="does not match its hash"):
        reopen(path)


@pytest.mark.parametrize(("name", "left"), [("entries", -1), ("by_key", 0)])
def test_a_page_that_lost_rows_is_found_at_start_up(path, name, left):
    with closing(Journal(path)) as journal:
        journal.append(journal.last_row().time_s, Logged("tester", 5, None))
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_schema WHERE name = ?", (name,)).fetchone()
    content = bytearray(path.read_bytes())
    # In SQLite's format, an inner page has type 5 and names its last child; byte 4 counts a page's rows.
    while content[at := (page - 1) * 4096] == 5:
        page = int.from_bytes(content[at + 8 : at + 12])
    content[at + 4] = range(content[at + 4])[left]
    path.write_bytes(content)
    with pytest.raises(JournalDamaged):
        reopen(path)


def test_another_programs_database_and_a_newer_format_are_left_alone(path, tmp_path):
    with closing(sqlite3.connect(tmp_path / "other")) as db:
        db.execute("CREATE TABLE entries (x)")
    with pytest.raises(JournalDamaged, match="not a bolusd journal"):
        reopen(tmp_path / "other")
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(BadInput, match="newer bolusd"):
        reopen(path)


def test_a_journal_removed_under_the_daemon_takes_no_more_entries(path):
    with closing(Journal(path)) as journal:
        path.unlink()
        with pytest.raises(JournalError):
            journal.append(0, Logged("tester", 1, None))


def test_a_restart_rebuilds_the_same_state(tmp_path):
    rig = Rig(tmp_path, mode="auto")
    rig.meal(50)
    rig.controller.log(1, 15)
    rig.wait(20, mg_dl=60)
    rig.meal(30)
    assert restore(rig.journal) == rig.controller.state
