"""The setting `method`, through the real controller, gate, journal and replay."""

import hashlib
import json
import re
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from bolusd.daemon.audit.replay import replay
from bolusd.daemon.dosing.model import save_model
from bolusd.daemon.errors import BadInput
from bolusd.daemon.history.history_file import read_history
from bolusd.daemon.learning.train import train
from bolusd.daemon.loop.journal.entries import Decided
from bolusd.daemon.settings import load_settings
from bolusd.hil.cli import main
from bolusd.hil.lockstep.lockstep import Lockstep
from bolusd.hil.patients.patient import collection_week
from bolusd.hil.patients.uva_padova import person
from bolusd.hil.study.tables import headlines
from tests.hil.lockstep.test_lines import START, write

PAGE = (Path(__file__).parents[3] / "docs" / "research.md").read_text()


@contextmanager
def running(folder, body, method="own.py:dose", extra=""):
    (folder / "own.py").write_text(f"def dose(meal):\n    {body}\n")
    write(folder, f'method = "{method}"\n{extra}')
    settings, history = load_settings(folder / "bolusd.toml"), read_history(folder / "history.csv")
    with closing(Lockstep(settings, history)) as lockstep, closing(lockstep.controller.desk):
        yield lockstep


def codes(decision):
    return [reason["code"] for reason in decision["reasons"]]


@pytest.fixture(scope="module")
def model():
    return train(collection_week(person("child#001"), START.timestamp(), 1).history())


def test_the_function_doses_and_replay_needs_none_of_its_code(tmp_path):
    body = f"open({str(tmp_path / 'ran')!r}, 'w'); return meal.carbs_g / 20 + meal.time.hour / 8 - meal.iob_u"
    with running(tmp_path, body) as lockstep:
        decision = lockstep.run(["meal", "60"])
        lockstep.run(["confirm", decision["id"]])
        assert (decision["dose_u"], decision["habitual_u"], lockstep.pump.take_bolus_u()) == (4, 6, 4)
        checksum = hashlib.sha256((tmp_path / "own.py").read_bytes()).hexdigest()
        own = lockstep.journal.latest(Decided).own
        assert (own.address, own.source_sha256) == (f"{tmp_path}/own.py:dose", checksum)
        assert lockstep.status()["method"]["source_sha256"] == checksum
        (tmp_path / "ran").unlink()
        replayed = replay(lockstep.journal)
    assert (replayed.decisions, replayed.differences, (tmp_path / "ran").exists()) == (1, [], False)


@pytest.mark.parametrize(
    ("body", "dose_u", "code"),
    [
        ("return 1000", 12, "max_bolus"),
        ("return -3", 0, "zero_dose"),
        ("return float('nan')", 0, "method_failed"),
        ("raise KeyboardInterrupt", 0, "method_failed"),
    ],
)
def test_a_wild_function_is_held_and_replays(tmp_path, body, dose_u, code):
    with running(tmp_path, body) as lockstep:
        decision = lockstep.run(["meal", "60"])
        assert (decision["dose_u"], code in codes(decision)) == (dose_u, True)
        assert lockstep.status()["ready"]
        assert replay(lockstep.journal).differences == []


def test_late_never_earns_a_function_more(tmp_path):
    with running(tmp_path, "return 7 + meal.ago_min") as lockstep:
        assert lockstep.run(["meal", "60", "--ago", "30"])["dose_u"] == 7
        assert replay(lockstep.journal).differences == []


def test_on_doubtful_glucose_a_function_gets_the_habitual_dose_at_most(tmp_path):
    with running(tmp_path, "return 10") as lockstep:
        lockstep.advance(START.timestamp() + 300, 250)
        assert lockstep.run(["meal", "60"])["dose_u"] == 6


def test_a_models_forecast_of_a_low_holds_a_function(tmp_path, model):
    save_model(model, tmp_path / "model.json")
    with running(tmp_path, "return 10") as lockstep:
        decision = lockstep.run(["meal", "60"])
        assert (0 < decision["dose_u"] < 6, "forecast_low" in codes(decision)) == (True, True)
        assert replay(lockstep.journal).differences == []


def test_a_control_arm_doses_by_the_calculator_alone_though_there_is_a_model(tmp_path, model):
    save_model(model, tmp_path / "model.json")
    with running(tmp_path, "pass", "calculator", 'follow_up = true\nmode = "auto"') as lockstep:
        for step in range(1, 25):
            lockstep.advance(START.timestamp() + 300 * step, 140 + 5 * step)
        assert (lockstep.pump.take_bolus_u(), lockstep.status()["method"]["name"]) == (0, "calculator")
        assert lockstep.run(["meal", "60"])["dose_u"] == pytest.approx(6 + 120 / 50)
        assert replay(lockstep.journal).differences == []


@pytest.mark.parametrize(
    ("method", "cause"), [("magic", "method must be"), ("own.py:other", "no function other")]
)
def test_a_wrong_method_stops_start_up(tmp_path, method, cause):
    with pytest.raises(BadInput, match=cause), running(tmp_path, "pass", method):
        pass


@pytest.mark.parametrize("breaks", [False, True])
def test_the_manuals_function_runs_in_a_study(tmp_path, monkeypatch, capfd, breaks):
    monkeypatch.chdir(tmp_path)
    (source,) = re.findall(r"(?s)```python\n(.*?)```", PAGE)
    Path("mine.py").write_text(source.replace("iob_u", "iob") if breaks else source)
    words = "study --protocols a --arms calculator mine.py:dose --people adult#001 --seeds 1 --json"
    assert main(words.split()) == 0
    printed = capfd.readouterr()
    figures = json.loads(printed.out)["protocols"]["a"]["everybody"]["mine.py:dose"]
    assert figures["mean"]["boluses_per_day"] == (0 if breaks else 3)
    assert printed.err.count("AttributeError at line 4 of mine.py") == breaks
    assert ("FAILED on 6 meals" in headlines(json.loads(printed.out), "a")[0].caption) is breaks
