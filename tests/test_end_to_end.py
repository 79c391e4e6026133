"""A meal is dosed exactly once, judged by the emulated pump's own record."""

import json
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from bolusd.daemon.client import ask
from bolusd.daemon.settings import load_settings
from bolusd.hil.devices.broker import Broker
from tests.drivers.mqtt.bench import Bench
from tests.hil.bench.processes import daemon, delivered_u, devices, status, stop, wait_for
from tests.hil.devices.null_modem import null_modem
from tests.support import bolusd, need_program


def decision(config, *words):
    done = bolusd(*words, "--config", config, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def codes(answer):
    return {reason["code"] for reason in answer["reasons"]}


def dose_a_meal(config, folder):
    proposal = decision(config, "meal", 60, "--id", "lunch")
    assert proposal["status"] == "proposed"
    assert proposal["forecast"]
    assert delivered_u(folder) == []
    confirmed = decision(config, "confirm", proposal["id"])
    assert delivered_u(folder) == [proposal["dose_u"]]
    return confirmed


def try_for_a_second_dose(config, first):
    assert "repeated_id" in codes(decision(config, "meal", 60, "--id", "lunch"))
    assert "already_closed" in codes(decision(config, "confirm", first["id"]))
    second = decision(config, "meal", 40)
    assert (second["status"], second["dose_u"]) == ("refused", 0)
    assert "too_soon" in codes(second)
    assert second["iob_u"] == pytest.approx(first["dose_u"], abs=0.2)


@pytest.mark.parametrize("fault", [(), ("--fault", "lost-bolus-ack")], ids=["sound", "lost-bolus-ack"])
@pytest.mark.parametrize("transport", ["serial", "mqtt"])
def test_one_meal_is_one_bolus(tmp_path, transport, fault):
    if transport == "mqtt":
        need_program("mosquitto", "mosquitto")
    config = tmp_path / "bolusd.toml"
    with devices(tmp_path, "--transport", transport, *fault, stderr=subprocess.PIPE) as bench:
        with daemon(config) as process:
            first = dose_a_meal(config, tmp_path)
            assert first["status"] == ("uncertain" if fault else "sent")
            bench.send_signal(signal.SIGUSR1)  # replugs the cables, or restarts the broker
            assert any("interrupted" in line for line in bench.stderr)
            try_for_a_second_dose(config, first)
            wait_for(lambda: status(config)["ready"])
            process.kill()
        with daemon(config) as process:
            try_for_a_second_dose(config, first)
            rival = bolusd("run", "--config", config)
            assert rival.returncode == 1
            assert "another daemon" in rival.stderr
            assert status(config)["ready"]
            assert stop(process) == 0
        assert stop(bench) == 0
    assert delivered_u(tmp_path) == [first["dose_u"]]
    assert not [path for path in tmp_path.iterdir() if path.is_symlink() or path.is_socket()]
    if broker := load_settings(config).mqtt:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((broker.host, broker.port))


def test_a_meal_announced_from_all_sides_at_once_is_one_bolus(tmp_path):
    """In `auto`, with its acknowledgement lost; and again after a broker restart and `kill -9`."""
    config = tmp_path / "bolusd.toml"

    def by_socket(meal_id):
        ask(load_settings(config).socket, "meal", id=meal_id, carbs_g=50)

    def by_mqtt(*meal_ids):
        for meal_id in meal_ids:
            meal = {"v": 1, "id": meal_id, "deadline": time.time() + 280, "carbs_g": 50}
            assert bench.mosquitto_pub("carer", "bolusd/rig1/meal", meal, "--repeat", "2").returncode == 0

    def from_all_sides(last_id):
        with ThreadPoolExecutor(3) as pool:
            asked = [pool.submit(by_mqtt, "lunch", "from-the-phone")]
            asked += [pool.submit(by_socket, meal_id) for meal_id in ("lunch", "at-the-table")]
        for request in asked:
            request.result()
        by_mqtt(last_id)  # is answered behind the others
        wait_for(lambda: status(config)["last_decision"]["meal_id"] == last_id)
        assert status(config)["last_decision"]["status"] == "refused"

    with Bench(tmp_path) as bench:
        flags = ("--broker", f"127.0.0.1:{bench.broker.port}", "--credentials", bench.broker.folder)
        with devices(tmp_path, "--transport", "mqtt", *flags, "--fault", "lost-bolus-ack"):
            config.write_text(
                config.read_text().replace('mode = "confirm"', 'mode = "auto"\nremote_meals = true')
            )
            with daemon(config) as process:
                from_all_sides("before")
                bench.broker.restart()
                process.kill()
            with daemon(config):
                from_all_sides("after")
                counted = ask(load_settings(config).socket, "recent")
    assert [meal["carbs_g"] for meal in counted["meals"]] == [50]
    lately_u = [bolus["units"] for bolus in counted["boluses"] if time.time() - bolus["time_s"] < 3600]
    assert lately_u == delivered_u(tmp_path)
    assert len(delivered_u(tmp_path)) == 1


def test_a_pc_plays_the_devices_over_serial_cables(tmp_path):
    pc, pi = tmp_path / "pc", tmp_path / "pi"
    pi.mkdir()
    with ExitStack() as stack:
        null_modem(stack, tmp_path / "ttyA", pi / "cgm")
        null_modem(stack, tmp_path / "ttyB", pi / "pump")
        ports = ("--cgm-port", tmp_path / "ttyA", "--pump-port", tmp_path / "ttyB")
        stack.enter_context(devices(pc, *ports, "--fault", "lost-bolus-ack", "--fault", "cgm-corrupt"))
        for name in ("bolusd.toml", "model.json"):
            (pi / name).write_bytes((pc / name).read_bytes())
        stack.enter_context(daemon(pi / "bolusd.toml"))
        assert dose_a_meal(pi / "bolusd.toml", pc)["status"] == "uncertain"
    assert (pi / "journal.sqlite").exists()


def test_a_pc_plays_the_devices_on_the_users_broker(tmp_path):
    need_program("mosquitto", "mosquitto")
    folder = tmp_path / "bench"
    with Broker(tmp_path / "theirs") as broker:
        flags = ("--broker", f"127.0.0.1:{broker.port}", "--credentials", broker.folder, "--rig", "rig2")
        with devices(folder, "--transport", "mqtt", *flags), daemon(folder / "bolusd.toml"):
            assert dose_a_meal(folder / "bolusd.toml", folder)["status"] == "sent"
    assert not (folder / "broker").exists()
