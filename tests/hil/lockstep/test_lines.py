"""`bolusd-hil lockstep`, as another simulator would use it."""

import io
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import HEADER, read_history
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.settings import load_settings
from bolusd.hil.lockstep.lines import answer, read_lines
from bolusd.hil.lockstep.lockstep import Lockstep

START = datetime(2026, 3, 9, 8, tzinfo=UTC)
SETTINGS = """
timezone = "UTC"
{extra}
[limits]
max_bolus_u = 12
max_iob_u = 20
[calculator]
carb_ratio_g_per_u = 10
correction_mg_dl_per_u = 50
[cgm]
transport = "serial"
port = "absent"
[pump]
transport = "serial"
port = "absent"
serial = "123456"
"""


def at(minutes):
    return (START + timedelta(minutes=minutes)).isoformat()


def write(folder, extra="", rows=()):
    readings = [f"{at(-5 * n)},{140 + 4 * (n % 4 == 1)},,," for n in range(600)]
    (folder / "history.csv").write_text("\n".join([HEADER, f"{at(-3000)},,,,0.8", *readings, *rows]))
    (folder / "bolusd.toml").write_text(SETTINGS.format(extra=extra))


class Session:
    def __init__(self, folder, extra="", rows=()):
        write(folder, extra, rows)
        self.lockstep = Lockstep(load_settings(folder / "bolusd.toml"), read_history(folder / "history.csv"))

    def send(self, **fields):
        return answer(self.lockstep, json.dumps(fields).encode())

    def dose(self, grams):
        return self.send(run=["confirm", self.send(run=["meal", str(grams)])["output"]["id"]])


def test_a_process_answers_each_line_at_once_and_leaves_a_journal_that_replays(tmp_path):
    write(tmp_path)
    command = [sys.executable, "-m", "bolusd.hil.cli", "lockstep", "--config", "bolusd.toml"]
    command += ["--history", "history.csv"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def send(**fields):
            process.stdin.write(json.dumps(fields).encode() + b"\n")
            process.stdin.flush()
            return json.loads(process.stdout.readline())

        first = send(time=at(5), glucose_mg_dl=140)
        assert (first["status"]["ready"], first["bolus_u"], first["basal_u_per_h"]) == (True, 0, 0.8)
        proposal = send(run=["meal", "60.5", "--id", "a", "--json"])
        assert (proposal["exit"], proposal["output"]["dose_u"], proposal["bolus_u"]) == (0, 6.05, 0)
        assert send(run=["confirm", proposal["output"]["id"]])["bolus_u"] == 6.05
        status = send(run=["status"])
        assert (status["output"]["last_decision"]["status"], status["bolus_u"]) == ("delivered", 0)
    assert process.returncode == 0
    result = replay(Journal(tmp_path / "journal.sqlite"))
    assert (result.commands, result.differences) == (1, [])


def test_an_existing_journal_is_refused_and_kept(tmp_path):
    (tmp_path / "journal.sqlite").write_text("precious")
    with pytest.raises(BadInput, match="already a journal"):
        Session(tmp_path)
    assert (tmp_path / "journal.sqlite").read_text() == "precious"


def test_the_last_day_of_the_history_is_known_and_nothing_after_its_last_reading(tmp_path):
    rows = [f"{at(-30)},,4,45,", f"{at(-1600)},,3,33,", f"{at(10)},,9,90,"]
    session = Session(tmp_path, rows=rows)
    first = session.send(time=at(0))
    assert 3.7 < first["status"]["iob_u"] < 4
    assert first["bolus_u"] == 0
    session.send(run=["meal", "100", "--another"])
    [proposal] = session.lockstep.controller.state.proposals
    assert [meal.carbs_g for meal in proposal.decided.situation.earlier_meals] == [45]


def test_the_historys_raised_basal_is_insulin_on_board(tmp_path):
    first = Session(tmp_path, rows=[f"{at(-60)},,,,2.8"]).send(time=at(0))
    assert 1.7 < first["status"]["iob_u"] < 2
    assert first["basal_u_per_h"] == 0.8


def test_the_basal_follows_the_settings_and_a_scheduled_meal_is_proposed(tmp_path):
    extra = (
        'basal_u_per_h = {"00:00" = 0.5, "08:10" = 1.5}\nmeals = [{name = "b", at = "08:08", carbs_g = 40}]'
    )
    session = Session(tmp_path, extra)
    before, after = (session.send(time=at(minutes), glucose_mg_dl=140) for minutes in (5, 10))
    assert (before["basal_u_per_h"], after["basal_u_per_h"]) == (0.5, 1.5)
    assert (len(before["status"]["proposals"]), len(after["status"]["proposals"])) == (0, 1)


def test_a_blockage_stops_the_next_larger_bolus_and_alarms_until_cleared(tmp_path):
    session = Session(tmp_path)
    session.send(pump="block", units=2)
    assert session.send(pump="keypad", units=0.123)["bolus_u"] == 0.123
    assert session.dose(60)["bolus_u"] == 2
    status = session.send(time=at(1))["status"]
    assert (status["pump"]["state"], status["last_decision"]["delivered_u"]) == ("alarm", 2)
    session.send(pump="clear")
    assert session.send(time=at(1))["status"]["pump"]["state"] == "normal"


def test_a_pump_out_of_range_gets_no_command_and_its_keypad_bolus_is_seen_later(tmp_path):
    session = Session(tmp_path)
    session.send(pump="unreachable")
    assert session.send(pump="keypad", units=40)["bolus_u"] == 40
    assert session.send(run=["meal", "60"])["output"]["status"] == "refused"
    session.send(pump="reachable")
    assert session.send(time=at(1))["status"]["iob_u"] == pytest.approx(40, abs=0.1)


def test_the_low_guards_stop_shows_in_the_basal_and_the_pump_ends_it(tmp_path):
    session = Session(tmp_path, "low_guard = true")
    falling = [session.send(time=at(5 * n), glucose_mg_dl=140 - 12 * n)["basal_u_per_h"] for n in (1, 2)]
    assert falling == [0.8, 0]
    assert [session.send(time=at(minutes))["basal_u_per_h"] for minutes in (39, 40)] == [0, 0.8]


def test_without_glucose_the_sensor_is_silent(tmp_path):
    status = Session(tmp_path).send(time=at(30))["status"]
    assert "cgm_silent" in {alarm["code"] for alarm in status["alarms"]}


BAD_LINES = [
    *(b"", b"meal 60", b"\xff\xfe", b"[]", b"{}", b"[" * 60_000, b'{"run": ["' + b"x" * 200_000 + b'"]}'),
    b'{"pump": "keypad", "units": 1, "units": 2}',
    b'{"pump": "keypad", "units": 1' + b"0" * 5000 + b"}",
    *({"time": time} for time in (at(-1), "2026-03-09T09:00", "soon", 5, None, "9999-12-31T23:59-12:00")),
    *({"time": at(5), "glucose_mg_dl": value} for value in (float("nan"), float("inf"), -1, "121", True)),
    {"time": at(5), "glucose": 121},
    {"time": at(5), "run": ["pause"]},
    *({"run": words} for words in ([], "status", ["meal", 60], ["eat"], ["--version"], ["meal", "--help"])),
    *({"run": words} for words in (["run"], ["replay"], ["meal", "nan"], ["meal", "999"], ["confirm", "x"])),
    *({"run": ["meal", "60", "--id", text]} for text in ("\0", "\ud800", " ")),
    *({"pump": "keypad", "units": units} for units in (0, -1, None, float("nan"), 1e308)),
    *({"pump": "block"}, {"pump": "clear", "units": 1}, {"pump": "suspend"}, {"pump": ["clear"]}),
]


def test_a_mistyped_action_is_named_and_not_its_units(tmp_path):
    assert "pump must be" in Session(tmp_path).send(pump="keypd", units=2)["error"]


def test_a_bad_line_gets_one_error_and_changes_nothing(tmp_path, capsys):
    lockstep = Session(tmp_path).lockstep
    before = lockstep.status(), lockstep.journal.last_row()
    lines = [line if isinstance(line, bytes) else json.dumps(line).encode() for line in BAD_LINES]
    answers = [answer(lockstep, line) for line in read_lines(io.BytesIO(b"\n".join(lines)))]
    assert len(answers) == len(lines)
    for line, result in zip(lines, answers, strict=True):
        assert (bool(result["error"]), result.get("exit", 2), result["bolus_u"]) == (True, 2, 0), line[:80]
    assert (lockstep.status(), lockstep.journal.last_row()) == before
    assert capsys.readouterr().out == ""
