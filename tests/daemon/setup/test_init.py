import io
import os
import re
import stat
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from bolusd.daemon.cli import main
from bolusd.daemon.settings import PumpSettings, Settings, load_settings, parse_settings
from bolusd.daemon.setup import installed
from bolusd.safety.limits import Limits

LIMITS = ["--max-bolus", "7,5", "--max-iob", "12"]
ENOUGH = [*LIMITS, "--pump-serial", "012345"]


@pytest.fixture
def config(tmp_path):
    return tmp_path / "bolusd.toml"


@pytest.fixture
def init(config, monkeypatch, capsys):
    def run(*flags, piped=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.encode())))
        return main(["init", "--config", str(config), *flags]), capsys.readouterr().err

    return run


def at_a_terminal(config, *answers):
    ours, theirs = os.openpty()
    try:
        os.write(ours, "".join(f"{answer}\n" for answer in answers).encode())
        command = [sys.executable, "-m", "bolusd.daemon.cli", "init", "--config", config]
        return subprocess.run(command, stdin=theirs, capture_output=True, text=True, timeout=120)
    finally:
        os.close(ours)
        os.close(theirs)


def test_flags_ask_nothing_and_invent_no_value_of_the_person(init, config):
    assert init(*ENOUGH, piped="1\n" * 9) == (0, "")
    settings = load_settings(config)
    assert (settings.limits.max_bolus_u, settings.limits.max_iob_u) == (7.5, 12)
    assert (settings.mode, settings.pump.serial, settings.pump.port) == (
        "confirm",
        "012345",
        Path("/dev/bolusd-pump"),
    )
    assert settings.calculator is settings.basal_u_per_h is None
    assert settings.journal.parent == settings.socket.parent == config.parent
    assert stat.S_IMODE(config.stat().st_mode) == 0o640


def test_the_commented_examples_are_valid_and_the_commented_defaults_true(init, config):
    init(*ENOUGH)
    switched_on = re.sub(r"(?m)^# (\w+ = \S|\[(?!calculator))", r"\1", config.read_text())
    settings = parse_settings(switched_on, config)
    assert settings.meals
    assert settings.relearning
    assert settings.notify
    assert (settings.limits, settings.web) == (load_settings(config).limits, load_settings(config).web)


def test_a_person_is_asked_again_after_a_slip(config):
    done = at_a_terminal(
        config,
        "",
        "26",
        "8",
        "12",
        "1234",
        "654321",
        "WorldWide",
        "europe/paris",
        "mmol/l",
        "0,85",
        "9",
        "50",
        "2.5",
        "P07",
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("It must be") == 4
    settings = load_settings(config)
    assert (settings.limits.max_bolus_u, settings.limits.max_iob_u, settings.participant) == (8, 12, "P07")
    assert (settings.pump.region, settings.timezone, settings.units) == (
        "worldwide",
        "Europe/Paris",
        "mmol/L",
    )
    assert (settings.basal_u_per_h, settings.calculator.correction_mg_dl_per_u) == (0.85, 45)


def test_a_script_may_answer_but_gets_no_second_try(init, config):
    assert init(piped="30\n10\n15\n123456\n")[0] == 2
    assert not config.exists()
    assert init("--max-iob", "15", piped="10\r\n123456\r\n")[0] == 0
    assert load_settings(config).limits.max_bolus_u == 10


def test_a_file_is_replaced_only_when_asked_and_is_then_kept(init, config):
    config.write_text("mine")
    code, message = init(*ENOUGH, piped="yes\n")
    assert (code, "--force" in message) == (2, True)
    assert at_a_terminal(config, "").returncode == 2
    assert config.read_text() == "mine"
    assert init("--force", *LIMITS)[0] == 2
    assert list(config.parent.iterdir()) == [config]
    assert at_a_terminal(config, "y", "5", "6", "123456", *[""] * 6).returncode == 0
    assert init("--force", *ENOUGH)[0] == 0
    assert Path(f"{config}.old-1").read_text() == "mine"
    assert load_settings(Path(f"{config}.old-2")).limits.max_bolus_u == 5


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ([], "--max-bolus, --max-iob, --pump-serial"),
        (LIMITS, "--pump-serial"),
        ([*ENOUGH, "--max-bolus", "25.1"], "--max-bolus"),
        ([*ENOUGH, "--max-iob", "nan"], "--max-iob"),
        ([*ENOUGH, "--timezone", "CEST"], "--timezone"),
        ([*ENOUGH, "--participant", "P\t7"], "--participant"),
        ([*ENOUGH, "--carb-ratio", "10"], "--correction"),
        ([*ENOUGH, "--correction", "50"], "--carb-ratio"),
        ([*ENOUGH, "--carb-ratio", "10", "--correction", "2.5"], "--correction"),
        ([*ENOUGH, "--cgm-port", "a\nb"], "--cgm-port"),
        ([*ENOUGH, "--rig", "rig1"], "--broker"),
        ([*ENOUGH, "--broker", "localhost:1883"], "--pump-serial"),
        ([*LIMITS, "--broker", "mqtt://localhost:1883"], "--broker"),
        ([*ENOUGH, "--config", "no/such/folder/bolusd.toml"], "no folder"),
        ([*ENOUGH, "--force", "--config", "."], "not a file"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(init, config, monkeypatch, flags, named):
    monkeypatch.chdir(config.parent)
    code, message = init(*flags)
    assert (code, len(message.splitlines())) == (2, 1)
    assert named in message
    assert not list(config.parent.iterdir())


def test_a_model_left_by_another_person_is_pointed_out(config, capsys):
    (config.parent / "model.json").touch()
    assert main(["init", "--config", str(config), *ENOUGH]) == 0
    assert "model.json exists, and will be used" in capsys.readouterr().out


def test_paths_stay_text_and_start_at_the_working_folder(init, config, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    name = 'é 🙂 "\\ # x'
    assert init(*ENOUGH, "--cgm-port", name, "--data", name)[0] == 0
    settings = load_settings(config)
    assert settings.cgm.port == settings.model.parent == tmp_path / "elsewhere" / name


@pytest.mark.parametrize(("host", "has_login"), [("broker.example", True), ("127.0.0.1", False)])
def test_a_broker_off_loopback_gets_a_login(init, config, host, has_login):
    assert init(*LIMITS, "--broker", f"{host}:8884", "--rig", "rig2")[0] == 0
    settings = load_settings(config)
    assert (settings.pump.transport, settings.mqtt.port, settings.mqtt.rig) == ("mqtt", 8884, "rig2")
    assert (settings.mqtt.ca_file is not None) is has_login


def test_the_installed_settings_point_at_the_services_folders(init, config, monkeypatch):
    monkeypatch.setattr(installed, "DEFAULT_CONFIG", config)
    init(*ENOUGH)
    settings = load_settings(config)
    assert settings.journal.parent == settings.model.parent == Path("/var/lib/bolusd")
    assert settings.socket == Path("/run/bolusd/control.sock")


def test_the_file_and_the_manual_name_every_setting_of_the_person(init, config):
    init(*ENOUGH)
    manual = (Path(__file__).parents[3] / "docs" / "settings.md").read_text()
    keys = {field.name for record in (Settings, Limits, PumpSettings) for field in fields(record)}
    assert {key for key in keys if not re.search(rf"`\[*{key}\]*`", manual)} == set()
    unwritten = {key for key in keys if not re.search(rf"\b{key}( =|\])", config.read_text())}
    assert unwritten == {"battery", "low_reservoir_u", "max_hourly_u", "mqtt", "remote_meals", "rtscts"}
