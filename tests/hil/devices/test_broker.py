import shutil
from importlib import resources

import pytest

from bolusd.daemon.errors import Failure
from bolusd.hil.devices.broker import Broker
from tests.drivers.mqtt.bench import Bench


def test_it_runs_the_shipped_files_on_loopback_with_private_secrets(tmp_path):
    example = resources.files("bolusd.systemd") / "mosquitto"
    with Bench(tmp_path) as bench:
        folder = bench.broker.folder
        used = (folder / "mosquitto.conf").read_text().splitlines()
    changed = set((example / "bolusd.conf").read_text().splitlines()) - set(used)
    assert all("/etc/mosquitto/" in line or line.startswith("listener") for line in changed)
    assert [line for line in used if line.startswith("listener")] == [
        f"listener {bench.broker.port} 127.0.0.1"
    ]
    assert (folder / "acl").read_text() == (example / "acl").read_text()
    secrets = [*folder.glob("*.password"), folder / "passwords", folder / "broker.key"]
    assert [path.stat().st_mode & 0o077 for path in secrets] == [0] * 13


def test_a_folder_can_be_used_again(tmp_path):
    for _ in range(2):
        with Bench(tmp_path) as bench:
            assert bench.start(bench.link()).publish("bolusd/rig1/status", b"1")


def test_a_broker_that_cannot_start_says_where_to_look(tmp_path):
    with Bench(tmp_path) as bench:
        (bench.broker.folder / "acl").unlink()
        with pytest.raises(Failure, match=r"did not start; see .*mosquitto\.log"):
            bench.broker.restart()


def test_a_missing_mosquitto_names_its_package(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(Failure, match="apt-get install mosquitto"):
        Broker(tmp_path).start()
