"""The test stands in for systemd, at the other end of the notify socket."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.daemon.loop.rig import SETTINGS
from tests.hil.bench.processes import PATIENCE_S, status, wait_for

WATCHDOG_S = 0.3
# The real daemon, whose loop hangs for as long as a file exists. Its other threads go on.
HANGING = """
import pathlib, sys, time
from bolusd.daemon.cli import main
from bolusd.daemon.loop.controller.controller import Controller

def tick(self, real=Controller.tick):
    while pathlib.Path("hang").exists():
        pathlib.Path("hanging").touch()
        time.sleep(0.01)
    real(self)

Controller.tick = tick
sys.exit(main(["run", "--config", "bolusd.toml"]))
"""


@contextmanager
def supervised(folder, settings):
    (folder / "bolusd.toml").write_text(settings)
    name = f"bolusd-test-{os.getpid()}"
    env = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": str(int(WATCHDOG_S * 1e6))}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(PATIENCE_S)
        with subprocess.Popen([sys.executable, "-c", HANGING], cwd=folder, env=env) as process:
            try:
                yield systemd, process
            finally:
                process.kill()


def waiting(systemd):
    systemd.setblocking(False)
    messages = []
    try:
        while True:
            messages.append(systemd.recv(99))
    except BlockingIOError:
        return messages


def test_the_watchdog_is_fed_only_while_the_loop_turns(tmp_path):
    with supervised(tmp_path, SETTINGS.format(mode="confirm", extra="")) as (systemd, process):
        assert [systemd.recv(99) for _ in range(4)] == [b"READY=1", *[b"WATCHDOG=1"] * 3]

        (tmp_path / "hang").touch()
        wait_for((tmp_path / "hanging").exists)
        waiting(systemd)
        assert status(tmp_path / "bolusd.toml")["mode"] == "confirm"
        systemd.settimeout(5 * WATCHDOG_S)
        with pytest.raises(TimeoutError):
            systemd.recv(99)

        (tmp_path / "hang").unlink()
        systemd.settimeout(PATIENCE_S)
        assert systemd.recv(99) == b"WATCHDOG=1"
        process.terminate()
        while (message := systemd.recv(99)) == b"WATCHDOG=1":
            pass
        assert (message, process.wait(PATIENCE_S)) == (b"STOPPING=1", 0)


def test_a_daemon_that_cannot_start_never_says_ready(tmp_path):
    (tmp_path / "journal.sqlite").write_text("not a journal")
    with supervised(tmp_path, SETTINGS.format(mode="confirm", extra="")) as (systemd, process):
        assert process.wait(PATIENCE_S) == 2
        assert waiting(systemd) == []
