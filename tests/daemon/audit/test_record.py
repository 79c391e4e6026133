"""One participant's export, of a morning in which a little of everything happens."""

import csv
import json
import re
import shutil
from datetime import datetime
from itertools import pairwise

import pytest

from bolusd.daemon.audit.period import trial_period
from bolusd.daemon.cli import main
from bolusd.daemon.dosing.model import save_model
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.loop.journal.entries import ClockStepped, Paused, Started
from bolusd.daemon.loop.journal.store import Journal, Keeping
from bolusd.drivers.device import BolusResult
from bolusd.safety.delivery import Reply
from bolusd.safety.records import PumpBolus
from tests.daemon.dosing.examples import trained
from tests.hil.lockstep.test_lines import START, Session, at

CODE = "=P<b>7"
SETTINGS = f'participant = "{CODE}"\nunits = "mmol/L"\nlow_guard = true\nbasal_u_per_h = 0.8'


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def export(folder, out, *flags):
    return main(["export", "--config", str(folder / "bolusd.toml"), "--out", str(out), *flags])


@pytest.fixture(scope="module")
def morning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("morning")
    session = Session(folder, SETTINGS, [f"{at(-600)},,7,70,"])

    def run(*words):
        answer = session.send(run=list(words))
        assert answer["exit"] == 0, answer
        return answer["output"]

    def wait(first, *mg_dl):
        for step, value in enumerate(mg_dl):
            session.send(time=at(first + 5 * step), glucose_mg_dl=value)

    wait(5, 140)
    session.send(pump="block", units=2)
    run("confirm", run("meal", "60", "--id", "breakfast")["id"])
    wait(10, 143, 146)
    run("acknowledge", "pump_alarm")
    session.send(pump="clear")
    run("revise", "breakfast", "--carbs", "20")
    wait(20, 142, 139)
    run("log", "--note", "=1+1 <i>feels well</i>")
    run("log", "--meter", "7.5")
    run("retract", run("log", "--insulin", "9")["id"])
    run("log", "--insulin", "1.5", "--carbs", "90", "--ago", "10")
    wait(30, 130)
    session.send(pump="keypad", units=0.5)
    wait(35, 115, 100, 85, 72, 65, 64, 75, 90, 105, 115, 118, 121, 119, 122, 118, 121, 119, 123)
    session.lockstep.close()
    assert export(folder, folder / "all") == 0
    return folder


def cells(morning, event, *columns):
    rows = table(morning / "all/events.csv")
    return [tuple(map(row.get, columns)) for row in rows if row["event"] == event]


def test_every_bolus_says_how_it_was_given_and_what_was_really_delivered(morning):
    boluses = cells(morning, "bolus", "device", "source", "status", "insulin_u", "programmed_u")
    assert boluses == [
        ("pump", "keypad", "delivered", "7.0", ""),
        ("pump", "announced", "partly_delivered", "2.0", "6.0"),
        ("pen", "logged", "", "1.5", ""),
        ("pen", "logged", "retracted", "9.0", ""),
        ("pump", "keypad", "delivered", "0.5", ""),
    ]
    history = read_history(morning / "all/history.csv")
    assert [dose.units for dose in history.boluses] == [7, 2, 1.5, 0.5]
    assert [meal.carbs_g for meal in history.meals] == [70, 20, 90]
    assert table(morning / "all/decisions.csv")[0]["delivered_u"] == "2.0"
    report = (morning / "all/report.html").read_text()
    assert "every source: 3, 4.00 U" in report
    assert "the pump gave 2.00 of 6.00 U" in report


def test_what_people_entered_is_there_with_who_did_it(morning):
    assert cells(morning, "note", "by", "note") == [("lockstep", "'=1+1 <i>feels well</i>")]
    assert cells(morning, "meter", "meter_mg_dl", "detail") == [("135.1", "7.5 mmol/L")]
    assert cells(morning, "revision", "meal_id", "carbs_g", "by") == [("breakfast", "20.0", "lockstep")]
    assert cells(morning, "retraction", "id") == [(cells(morning, "bolus", "id")[3][0],)]
    assert cells(morning, "settled") == []
    assert cells(morning, "food", "time", "entered") == [(at(15), at(25))]


def test_alarms_begin_are_acknowledged_and_end_and_withheld_basal_shows(morning):
    alarms = cells(morning, "alarm", "code", "status", "by")
    assert [rest for code, *rest in alarms if code == "pump_alarm"] == [
        ["began", ""],
        ["acknowledged", "lockstep"],
        ["ended", ""],
    ]
    assert [status for code, status, _ in alarms if code == "low_glucose"] == ["began", "ended"]
    withheld_min = sum(float(minutes) for (minutes,) in cells(morning, "basal_withheld", "minutes"))
    rates = read_history(morning / "all/history.csv").basal
    stopped_s = sum(b.time_s - a.time_s for a, b in pairwise(rates) if not a.u_per_h)
    assert withheld_min == stopped_s / 60 > 0


def test_every_file_names_the_participant_as_text(morning):
    for name in ("history", "decisions", "events"):
        assert {row["participant"] for row in table(morning / f"all/{name}.csv")} == {f"'{CODE}"}
    assert json.loads((morning / "all/export.json").read_text())["participant"] == CODE
    report = (morning / "all/report.html").read_text()
    assert "<title>bolusd trial report: =P&lt;b&gt;7" in report
    assert not re.search("<[bi]>", report)


def test_the_report_is_in_the_settings_unit_and_covers_only_the_trial(morning):
    report = (morning / "all/report.html").read_text()
    assert "mg/dL" not in report
    assert "3.9–10.0 mmol/L" in report
    assert "From 2026-03-09 08:00 to 2026-03-09 10:00: 2.0 hours" in report
    assert "It was lower for 8.3%" in report  # two readings in 24
    assert read_history(morning / "all/history.csv").readings[0].time_s < START.timestamp() - 80_000


def test_from_and_to_cut_every_file(morning, tmp_path):
    assert export(morning, tmp_path, "--from", "2026-03-09T08:20", "--to", "2026-03-09T09:50+01:00") == 0
    start_s, end_s = (datetime.fromisoformat(at(minutes)).timestamp() for minutes in (20, 50))
    history = read_history(tmp_path / "history.csv")
    assert [reading.time_s for reading in history.readings] == list(range(int(start_s), int(end_s), 300))
    assert ([dose.units for dose in history.boluses], history.basal[0].time_s) == ([0.5], start_s)
    assert all(at(20) <= row["time"] < at(50) for row in table(tmp_path / "events.csv"))
    assert table(tmp_path / "decisions.csv") == []
    assert ": 30 min." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--from=2026-03-10"], "the journal goes from 2026-03-09T08:00"),
        (["--to=2026-03-08"], "did not run"),
        (["--from=2026-03-09T09:00", "--to=2026-03-09T08:30"], "earlier than --to"),
        (["--from=9/3/26"], "such as 2026-03-09"),
        (["--to=9999-12-31"], "such as 2026-03-09"),
    ],
)
def test_a_period_that_makes_no_sense_writes_nothing(morning, tmp_path, capsys, flags, words):
    assert export(morning, tmp_path / "out", *flags) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_day_is_included_whole_and_a_changed_code_is_pointed_out(morning, tmp_path, capsys):
    shutil.copy(morning / "journal.sqlite", tmp_path)
    (tmp_path / "bolusd.toml").write_text((morning / "bolusd.toml").read_text().replace(CODE, "P8"))
    assert export(tmp_path, tmp_path, "--from=2026-03-09", "--to=2026-03-09") == 0
    assert f"also ran as {CODE}" in capsys.readouterr().err
    manifests = [json.loads((folder / "export.json").read_text()) for folder in (tmp_path, morning / "all")]
    assert manifests[0] == manifests[1] | {"participant": "P8"}


def test_follow_ups_and_what_a_person_settled_are_events(tmp_path):
    save_model(trained("response"), tmp_path / "model.json")
    session = Session(tmp_path, 'mode = "auto"\nfollow_up = true')
    given_u = sum(session.send(time=at(5 * n), glucose_mg_dl=140 + 8 * n)["bolus_u"] for n in range(1, 13))
    session.lockstep.pump.bolus = lambda approval: BolusResult(Reply.UNKNOWN, "no answer")
    session.send(time=at(100), glucose_mg_dl=230)
    session.send(run=["confirm", session.send(run=["meal", "60"])["output"]["id"]])
    assert session.send(run=["settle", "--units", "0"])["exit"] == 0
    session.lockstep.close()
    assert export(tmp_path, tmp_path / "all") == 0
    boluses = cells(tmp_path, "bolus", "source", "insulin_u")
    assert sum(float(units) for source, units in boluses if source == "follow_up") == pytest.approx(given_u)
    assert given_u > 0
    assert cells(tmp_path, "follow_up", "by")[0] == ("bolusd",)
    assert cells(tmp_path, "settled", "by", "detail") == [("lockstep", "The pump's screen showed 0 U.")]
    assert cells(tmp_path, "bolus", "status", "insulin_u")[-1] == ("not_delivered", "0")


def test_a_record_that_comes_after_a_settlement_is_not_put_down_to_the_person(tmp_path):
    session = Session(tmp_path)
    pump = session.lockstep.pump
    pump.bolus = lambda approval: BolusResult(Reply.UNKNOWN, "no answer")
    session.send(time=at(5), glucose_mg_dl=140)
    sent = session.send(run=["confirm", session.send(run=["meal", "60"])["output"]["id"]])["output"]
    session.send(run=["settle", "--units", "0"])
    now_s = datetime.fromisoformat(at(5)).timestamp()
    pump.boluses.append(PumpBolus("late", now_s, round(sent["dose_u"] * 1000), 200, command_id=sent["id"]))
    session.send(time=at(10), glucose_mg_dl=143)
    session.lockstep.close()
    assert export(tmp_path, tmp_path / "all") == 0
    assert cells(tmp_path, "bolus", "insulin_u")[-1] == ("0.2",)
    assert cells(tmp_path, "settled", "detail") == [("The pump's screen showed 0 U.",)]


def test_the_reading_that_was_current_at_the_start_stands_for_the_first_minutes(morning, tmp_path):
    assert export(morning, tmp_path, "--from=2026-03-09T08:56", "--to=2026-03-09T08:59") == 0
    assert "It was lower for 100.0%" in (tmp_path / "report.html").read_text()


def test_a_clock_that_was_wrong_at_the_first_start_does_not_lengthen_the_trial(tmp_path):
    journal = Journal(tmp_path, keeping=Keeping.IN_MEMORY)
    journal.append(1000, Started("0", {}))
    journal.append(901_030, ClockStepped(900_000))
    journal.append(902_000, Paused(True, ""))
    assert trial_period(journal) == (901_000, 902_001)
