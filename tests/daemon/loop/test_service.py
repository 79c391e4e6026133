"""The daemon as a process, against the bench's devices."""

import json
import socket
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import pytest

from bolusd.daemon.client import ask
from bolusd.daemon.loop.journal.entries import Relearned
from bolusd.daemon.loop.journal.store import Journal
from bolusd.daemon.settings import load_settings
from tests.hil.bench.processes import daemon, delivered_u, devices, status, stop, wait_for
from tests.support import bolusd


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    with devices(folder):
        yield folder


@pytest.fixture
def config(bench, tmp_path):
    """The bench's devices, with a journal of this test's own and a socket too deep for a plain address."""
    deep = tmp_path / ("deep" * 30)
    deep.mkdir()
    text = (bench / "bolusd.toml").read_text()
    for name in ("journal.sqlite", "control.sock"):
        text = text.replace(str(bench / name), str(deep / name))
    (tmp_path / "bolusd.toml").write_text(text)
    return tmp_path / "bolusd.toml"


def test_the_commands_and_their_exit_statuses(config, bench):
    def run(*words):
        done = bolusd(*words, "--config", config)
        return done.returncode, done.stdout + done.stderr

    assert run("status")[0] == 1
    with daemon(config):
        assert stat.S_IMODE(load_settings(config).socket.stat().st_mode) == 0o660
        assert run("pause")[0] == 0
        code, text = run("meal", "14,5")
        assert (code, status(config)["last_decision"]["carbs_g"]) == (0, 14.5)
        assert "[paused]" in text
        assert run("resume")[0] == run("log", "--insulin", "3.125")[0] == 0
        assert "3.12 U on board" in run("status")[1]
        run("meal", 90)
        assert "Cancelled" in run("cancel", status(config)["proposals"][0]["id"])[1]
        for words in (
            ("meal", 251),
            ("meal", "1e2"),
            ("meal", "1,250"),
            ("log",),
            ("confirm", "none"),
            ("meal", "--id", "a\nb"),
        ):
            code, text = run(*words)
            assert (code, len(text.splitlines())) == (2, 1)
        assert run("replay")[0] == run("export", "--out", config.parent / "trial")[0] == 0
    assert delivered_u(bench) == []


def test_a_slip_in_the_settings_does_not_prevent_a_pause(config):
    good = config.read_text()
    with daemon(config):
        config.write_text(good + "oops =")
        paused, resumed = (bolusd(command, "--config", config) for command in ("pause", "resume"))
        config.write_text(good)
        assert (paused.returncode, resumed.returncode, status(config)["paused"]) == (0, 2, True)
        assert "not valid TOML" in paused.stderr
    config.write_text(good + "oops =")
    assert bolusd("pause", "--config", config).returncode == 2


def test_the_light_commands_import_no_numpy(config):
    script = (
        "import sys; from bolusd.daemon.cli import main; main(sys.argv[1:]); sys.exit('numpy' in sys.modules)"
    )
    with daemon(config):
        for words in (["status"], ["meal", "50"], ["confirm", "none"]):
            assert subprocess.run([sys.executable, "-c", script, *words, "--config", config]).returncode == 0


def test_bad_requests_and_an_idle_client_do_not_stop_the_daemon(config, monkeypatch):
    path = load_settings(config).socket
    monkeypatch.chdir(path.parent)
    bad = [
        b"\xff\n",
        b"[]\n",
        b"[" * 5000 + b"\n",
        b"x" * 8192,
        b'{"command": "dose"}\n',
        b'{"command": "confirm"}\n',
    ]
    bad += [b'{"command": "meal", "carbs_g": %s}\n' % value for value in (b"NaN", b'"50"', b"true", b"1e999")]
    with daemon(config), socket.socket(socket.AF_UNIX) as idle:
        idle.connect(path.name)
        for request in bad:
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(path.name)
                client.sendall(request)
                assert json.loads(client.recv(9999))["bad_input"]
        assert status(config)["last_decision"] is None


def test_status_answers_while_the_loop_waits_on_a_silent_pump(config, tmp_path):
    config.write_text(config.read_text().replace('"123456"', '"654321"'))
    command = [sys.executable, "-m", "bolusd.daemon.cli", "run", "--config", config]
    with subprocess.Popen(command) as process, ThreadPoolExecutor() as pool:
        try:
            wait_for(lambda: status(config))
            meal = pool.submit(ask, load_settings(config).socket, "meal", carbs_g=50)
            assert status(config)["ready"] is False
            assert not meal.done()
        finally:
            process.kill()


def test_the_scheduler_proposes_a_meal_and_starts_relearning(config, bench):
    at = datetime.fromtimestamp(time.time() + 80, UTC).strftime("%H:%M")
    text = config.read_text().replace('"confirm"', '"auto"')
    config.write_text(
        f'{text}\n[[meals]]\nname = "tea"\nat = "{at}"\ncarbs_g = 50\n[relearning]\nat = "{at}"\n'
    )
    with daemon(config) as process, closing(Journal(load_settings(config).journal)) as journal:
        (proposal,) = wait_for(lambda: status(config)["proposals"])
        assert (proposal["source"], proposal["carbs_g"]) == ("scheduled", 50)
        assert wait_for(lambda: journal.latest(Relearned)).new_checksum is None  # a day is too little
        assert stop(process) == 0
    assert delivered_u(bench) == []


@pytest.mark.parametrize("damaged", ["model", "journal"])
def test_a_damaged_file_stops_start_up_with_one_message(config, bench, damaged):
    config.write_text(config.read_text().replace(str(bench / "model.json"), "model.json"))
    settings = load_settings(config)
    settings.model.write_bytes((bench / "model.json").read_bytes())
    getattr(settings, damaged).write_text("not what it should be" * 50)
    done = bolusd("run", "--config", config)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "damaged" in done.stderr
    assert not settings.socket.exists()
