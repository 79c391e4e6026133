"""The install script, with the real pip, into a scratch root."""

import json
import os
import re
import stat
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.daemon.notifier.receiver import Receiver
from tests.hil.bench.processes import delivered_u, devices, status, wait_for
from tests.support import need_program

SCRIPT = Path(__file__).parents[2] / "systemd" / "install.sh"


def install(root, *flags, **environment):
    need_program("systemd-sysusers", "systemd")
    # Compiling every library would take most of the time.
    environment = {**os.environ, "PYTHON": sys.executable, "PIP_COMPILE": "false", **environment}
    command = [SCRIPT, "--root", root, *flags]
    return subprocess.run(command, env=environment, capture_output=True, text=True, umask=0o077)


def installed_command(root, *words):
    return [root / "usr/local/bin/bolusd", *words, "--config", root / "etc/bolusd/bolusd.toml"]


def bolusd(root, *words):
    done = subprocess.run(installed_command(root, *words), cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout) if "--json" in words else done.stdout


@contextmanager
def daemon(root):
    with subprocess.Popen(installed_command(root, "run"), cwd=root) as process:
        try:
            wait_for(
                lambda: process.poll() is not None or status(root / "etc/bolusd/bolusd.toml").get("ready")
            )
            yield
        finally:
            process.terminate()


def data_in(root):
    paths = [*(root / "etc/bolusd").iterdir(), *(root / "var/lib/bolusd").iterdir()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns, path.stat().st_mode) for path in paths}


def test_twice_leaves_a_working_installation_and_keeps_its_data(tmp_path):
    root, bench = tmp_path / "scratch root", tmp_path / "bench"
    home, data = root / "opt/bolusd", root / "var/lib/bolusd"
    first = install(root)
    assert first.returncode == 0, first.stderr
    first_release = (home / "current").resolve()
    with devices(bench), Receiver() as receiver:
        ports = ("--cgm-port", bench / "cgm", "--pump-port", bench / "pump", "--pump-serial", "123456")
        person = ("--max-bolus", "15", "--max-iob", "20", "--basal", "1.7", "--timezone", "UTC")
        bolusd(root, "init", *ports, *person, "--data", data, "--participant", "P07", "--notify")
        (root / "etc/bolusd/notify.urls").write_text(receiver.url)
        bolusd(root, "notify", "--test")
        assert receiver.titles() == ["P07: test"]
        (data / "model.json").write_bytes((bench / "model.json").read_bytes())
        assert bolusd(root, "doctor", "--json")["ok"]
        with daemon(root):
            meal = bolusd(root, "meal", "60", "--id", "lunch", "--json")
            bolusd(root, "confirm", meal["id"])
        before = data_in(root)

        assert install(root, PIP_NO_INDEX="1", PIP_FIND_LINKS=str(bench)).returncode == 1
        assert list(home.glob("release-*")) == [first_release] == [(home / "current").resolve()]
        (home / "release-older").mkdir()
        second = install(root)
        assert second.returncode == 0, second.stderr

        assert data_in(root) == before
        assert set(home.glob("release-*")) == {first_release, (home / "current").resolve()}
        assert (home / "previous").resolve() == first_release != (home / "current").resolve()
        with daemon(root):
            again = bolusd(root, "meal", "60", "--id", "lunch", "--json")
    assert "repeated_id" in {reason["code"] for reason in again["reasons"]}
    assert delivered_u(bench) == [meal["dose_u"]]
    assert bolusd(root, "replay", "--json")["commands"] == 1
    check_system_files(root)


def check_system_files(root):
    for name in (
        "systemd/system/bolusd.service",
        "systemd/system/bolusd-web.service",
        "systemd/system/bolusd-notify.service",
        "systemd/system/bolusd-ward.service",
        "udev/rules.d/70-bolusd.rules",
    ):
        assert (root / "etc" / name).read_bytes() == (SCRIPT.parent / Path(name).name).read_bytes()
    assert (root / "opt/bolusd/current/bin/bolusd").stat().st_mode & stat.S_IXOTH
    assert stat.S_IMODE((root / "etc/bolusd/notify.urls").stat().st_mode) == 0o640
    if os.geteuid() == 0:
        assert "bolusd-notify" in re.search("(?m)^bolusd:.*", (root / "etc/group").read_text())[0]
        users = [line.split(":") for line in (root / "etc/passwd").read_text().splitlines()]
        (uid,) = (int(user[2]) for user in users if user[0] == "bolusd")
        data = (root / "var/lib/bolusd").stat()
        assert (data.st_uid, stat.S_IMODE(data.st_mode)) == (uid, 0o750)
        assert (root / "etc/bolusd/bolusd.toml").stat().st_gid == data.st_gid


@pytest.mark.parametrize(
    ("flags", "environment", "code"), [(["--force"], {}, 2), ([], {"PYTHON": "false"}, 1)]
)
def test_it_refuses_before_it_writes(tmp_path, flags, environment, code):
    done = install(tmp_path / "root", *flags, **environment)
    assert (done.returncode, len(done.stderr.splitlines())) == (code, 1)
    assert not list(tmp_path.iterdir())
