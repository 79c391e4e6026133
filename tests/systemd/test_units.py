import re
import subprocess
import sys
from pathlib import Path

import pytest

from bolusd.daemon.client import DEFAULT_CONFIG, ask
from bolusd.daemon.settings import load_settings
from bolusd.daemon.setup import installed
from bolusd.hil.devices.broker import Broker
from tests.hil.bench.processes import devices, status, wait_for
from tests.support import need_program

REPOSITORY = Path(__file__).parents[2]
FOLDER = REPOSITORY / "systemd"
UNITS = ("bolusd.service", "bolusd-web.service", "bolusd-notify.service", "bolusd-ward.service")


def analyze(*words):
    command = [need_program("systemd-analyze", "systemd"), *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


def values(key):
    return re.findall(rf"(?m)^{key}=(.*)$", (FOLDER / "bolusd.service").read_text())


def verify(text, path):
    """The program must exist, and a misspelt key fails only with that flag."""
    path.write_text(text.replace("/opt/bolusd/current/bin/bolusd", sys.executable))
    return analyze("verify", "--recursive-errors=no", path)


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit(name, tmp_path):
    text = (FOLDER / name).read_text()
    done = verify(text, tmp_path / name)
    assert done.returncode == 0, done.stderr
    assert name not in done.stderr
    assert verify(text.replace("Restart=", "Restrat="), tmp_path / name).returncode != 0


@pytest.mark.parametrize("name", UNITS)
def test_the_exposure_is_at_most_2_5(name):
    done = analyze("security", "--offline=true", "--threshold=25", FOLDER / name)
    assert done.returncode == 0, done.stdout + done.stderr
    assert float(re.search(r"exposure level for \S+: ([0-9.]+)", done.stdout)[1]) <= 2.5


def test_the_unit_and_the_commands_agree_on_the_paths():
    assert values("ExecStart")[0].endswith(f" run --config {DEFAULT_CONFIG}")
    assert values("ReadWritePaths") == [f"{installed.DATA_FOLDER} {installed.SOCKET.parent}"]
    assert values("User") == [installed.USER]


def test_the_scripts_pass_shellcheck():
    scripts = [FOLDER / "install.sh", REPOSITORY / "tests" / "arm64.sh", REPOSITORY / ".ci" / "run"]
    done = subprocess.run(
        [need_program("shellcheck", "shellcheck"), *scripts], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def system_calls(names):
    for name in names:
        if name.startswith("@"):
            lines = analyze("syscall-filter", name).stdout.splitlines()[1:]
            yield from system_calls(line.strip() for line in lines if line.strip() and "#" not in line)
        else:
            yield name


def allowed_system_calls():
    allowed = set()
    for line in values("SystemCallFilter"):
        calls = set(system_calls(line.removeprefix("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


# Relearning waits for its time of day, so here its child is started as the daemon starts.
DAEMON_THAT_RELEARNS = """
import sys
from bolusd.daemon.cli import main
from bolusd.daemon.loop.process.relearning import Relearner
enter = Relearner.__init__
Relearner.__init__ = lambda self, controller: (enter(self, controller), self.start())[0]
sys.exit(main(sys.argv[1:]))
"""


def test_the_filters_allow_what_a_dosing_and_relearning_daemon_does(tmp_path):
    """With its pump on a serial port and its reports going over TLS. The units themselves need a booted systemd."""
    need_program("mosquitto", "mosquitto")
    config, trace = tmp_path / "bolusd.toml", tmp_path / "trace"
    strace = [need_program("strace", "strace"), "--follow-forks", "--output", trace, "--daemonize"]
    with devices(tmp_path), Broker(tmp_path / "broker") as broker:
        login = broker.settings("daemon")
        config.write_text(
            f'{config.read_text()}[relearning]\nat = "03:00"\n[mqtt]\nhost = "{login.host}"\nport = {login.port}\n'
            f'rig = "{login.rig}"\nusername = "{login.username}"\npassword_file = "{login.password_file}"\n'
            f'ca_file = "{login.ca_file}"\n'
        )
        command = [*strace, sys.executable, "-c", DAEMON_THAT_RELEARNS, "run", "--config", config]
        with subprocess.Popen(command) as process:
            try:
                wait_for(lambda: process.poll() is not None or status(config).get("ready"))
                socket = load_settings(config).socket
                assert ask(socket, "confirm", id=ask(socket, "meal", carbs_g=60)["id"])["status"] == "sent"
            finally:
                process.terminate()
    text = trace.read_text(errors="replace")
    made = set(re.findall(r"(?m)^\d+ +(\w+)\(", text))
    assert {"setpriority", "flock", "connect"} <= made
    assert made - allowed_system_calls() <= {"fchown"}  # which SQLite calls only as root
    assert set(re.findall(r" socket(?:pair)?\((\w+)", text)) <= set(
        values("RestrictAddressFamilies")[0].split()
    )
    assert "PROT_WRITE|PROT_EXEC" not in text
