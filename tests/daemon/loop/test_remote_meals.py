"""Meals in and reports out over a real broker, with the daemon and the devices as processes."""

import subprocess
import time

import pytest

from bolusd.daemon.client import ask
from bolusd.daemon.loop.controller.alarms import acknowledge
from bolusd.daemon.loop.controller.views import View
from bolusd.daemon.loop.process.publisher import Publisher
from bolusd.daemon.settings import load_settings
from tests.daemon.loop.rig import Rig
from tests.drivers.mqtt.bench import Bench
from tests.hil.bench.processes import daemon, delivered_u, devices, status, wait_for

TOPIC = "bolusd/rig1/meal"


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as bench:
        flags = ("--broker", f"127.0.0.1:{bench.broker.port}", "--credentials", bench.broker.folder)
        with devices(tmp_path, "--transport", "mqtt", *flags, stderr=subprocess.DEVNULL):
            yield bench


def configure(folder, remote_meals):
    config = folder / "bolusd.toml"
    lines = [
        line for line in config.read_text().splitlines() if not line.startswith(("mode", "remote_meals"))
    ]
    config.write_text(
        "\n".join(['mode = "auto"', *(["remote_meals = true"] if remote_meals else []), *lines])
    )
    return config


def meal(meal_id, carbs_g=60):
    return {"v": 1, "id": meal_id, "deadline": time.time() + 280, "carbs_g": carbs_g}


def said(heard, topic, **fields):
    return [body for name, body in heard if name == topic and fields.items() <= body.items()]


def test_a_remote_meal_is_dosed_once_and_only_for_the_carer(bench, tmp_path):
    config = configure(tmp_path, remote_meals=True)
    _, heard = bench.listen("viewer", "decision", "status", "alarm", "online")
    lunch = meal("lunch")
    with daemon(config) as process:
        for role, options in ((None, {}), ("carer", {"password": "wrong"}), ("cgm", {})):
            bench.mosquitto_pub(role, TOPIC, meal("stranger"), **options)
        bench.mosquitto_pub("carer", TOPIC, meal("other rig"), rig="rig2")
        bench.mosquitto_pub("carer", TOPIC, meal("feast", 251))
        assert (
            "250 g" in wait_for(lambda: said(heard, "decision", meal_id="feast"))[0]["reasons"][0]["message"]
        )
        assert status(config)["last_decision"] is None

        bench.mosquitto_pub("carer", TOPIC, lunch, "--repeat", "3")
        (sent,) = wait_for(lambda: said(heard, "decision", meal_id="lunch", status="sent"))
        assert (sent["by"], sent["confirmed_by"]) == ("mqtt", "auto")
        assert wait_for(lambda: said(heard, "status", ready=True, can_dose=False))
        process.kill()
        assert wait_for(lambda: said(heard, "online", online=False))

    with daemon(config):
        heard.clear()
        bench.mosquitto_pub("carer", TOPIC, lunch)
        wait_for(lambda: [d for d in said(heard, "decision") if "repeated_id" in str(d["reasons"])])
    assert delivered_u(tmp_path) == [sent["dose_u"]]


def test_remote_meals_are_off_by_default(bench, tmp_path):
    config = configure(tmp_path, remote_meals=False)
    with daemon(config):
        assert bench.mosquitto_pub("carer", TOPIC, meal("lunch")).returncode == 0
        socket = load_settings(config).socket
        ask(socket, "pause")
        ask(socket, "meal", id="local", carbs_g=20)  # reads the pump through the broker, behind that message
        assert [decision["meal_id"] for decision in ask(socket, "recent")["decisions"]] == ["local"]
    assert delivered_u(tmp_path) == []


def test_an_alarm_is_published_once_as_it_starts_and_once_as_it_ends(tmp_path):
    rig, heard = Rig(tmp_path), []
    publisher = Publisher(lambda *message: heard.append(message), View.of(rig.controller))
    for mg_dl in (60, 60, 120, 120):
        rig.wait(6, mg_dl)
        publisher.announce(View.of(rig.controller), rig.controller.state.revision, rig.host.now_s())
    assert [alarm["active"] for alarm in said(heard, "alarm", code="low_glucose")] == [True, False]


def test_an_acknowledged_low_is_not_published_as_ended(tmp_path):
    rig, heard = Rig(tmp_path), []
    publisher = Publisher(lambda *message: heard.append(message), View.of(rig.controller))
    for mg_dl, is_seen in ((60, False), (60, True), (60, False), (120, False), (120, False)):
        rig.wait(6, mg_dl)
        if is_seen:
            acknowledge(rig.controller.recorder, "low_glucose", "nurse")
        publisher.announce(View.of(rig.controller), rig.controller.state.revision, rig.host.now_s())
    told = [(alarm["active"], alarm["ended"]) for alarm in said(heard, "alarm", code="low_glucose")]
    assert told == [(True, False), (False, False), (False, True)]
