import math
import subprocess
import sys

import pytest

from bolusd.drivers.mqtt.meal_codec import MealMessage
from bolusd.drivers.mqtt.remote import MAX_BACKLOG, Remote
from tests.drivers.mqtt.bench import NOW_S, wait_until

TOPIC = "bolusd/rig1/meal"
MEAL = {"v": 1, "id": "lunch", "deadline": NOW_S + 60, "carbs_g": 50}


def daemon(bench, rig="rig1"):
    link, meals = bench.link(rig=rig), []
    Remote(link, bench.clock, meals.append)
    return bench.start(link), meals


def test_a_meal_arrives_once_through_repeats_and_a_broker_restart(bench):
    _, meals = daemon(bench)
    for _ in range(2):
        bench.mosquitto_pub("carer", TOPIC, MEAL, "--repeat", "3")
        bench.settle()
        bench.broker.restart()
        bench.settle()
    assert meals == [MealMessage("lunch", 50, NOW_S + 60)]
    # A new deadline is a new try, which is for the journal to judge.
    bench.mosquitto_pub("carer", TOPIC, MEAL | {"deadline": NOW_S + 90})
    bench.settle()
    assert len(meals) == 2


@pytest.mark.parametrize("version", ["311", "5"])
def test_a_retained_meal_is_never_heard_live_or_stored(bench, version):
    link, meals = daemon(bench)
    bench.mosquitto_pub("carer", TOPIC, MEAL, "-r", "-V", version)
    bench.settle()
    bench.stop(link)
    _, later = daemon(bench)
    bench.mosquitto_pub("carer", TOPIC, b"", "-r")
    bench.mosquitto_pub("carer", TOPIC, MEAL | {"id": "live"}, "-V", version)
    bench.settle()
    assert (meals, [meal.id for meal in later]) == ([], ["live"])


def test_a_meal_sent_while_the_daemon_is_away_is_not_queued(bench):
    bench.stop(daemon(bench)[0])
    assert bench.mosquitto_pub("carer", TOPIC, MEAL).returncode == 0
    _, meals = daemon(bench)
    bench.settle()
    assert meals == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"deadline": NOW_S - 1}, "passed"), ({"deadline": NOW_S + 3600}, "ahead"), ({"carbs": 5}, "only keys")],
)
def test_an_ignored_meal_raises_an_alarm_that_says_why(bench, change, cause):
    _, meals = daemon(bench)
    bench.mosquitto_pub("carer", TOPIC, MEAL)
    carer, heard = bench.listen("carer", "alarm")
    carer.publish(TOPIC, str(MEAL | {"id": "late"} | change).replace("'", '"').encode())
    bench.settle()
    ((_, alarm),) = heard
    assert alarm["code"] == "meal_ignored"
    assert cause in alarm["message"]
    assert [meal.id for meal in meals] == ["lunch"]


def test_meals_are_off_unless_enabled(bench):
    link = bench.link()
    Remote(link, bench.clock)
    bench.start(link)
    carer, heard = bench.listen("carer", "alarm")
    carer.publish(TOPIC, b"would raise an alarm if heard")
    bench.settle()
    assert heard == []


def test_only_this_rigs_carer_can_announce_a_meal(bench):
    (_, meals), (_, others) = daemon(bench), daemon(bench, "rig2")
    assert bench.mosquitto_pub(None, TOPIC, MEAL).returncode != 0
    assert bench.mosquitto_pub("carer", TOPIC, MEAL, password="wrong").returncode != 0
    for role, rig in (("cgm", "rig1"), ("pump", "rig1"), ("viewer", "rig1"), ("carer", "rig2")):
        assert b"Not authorized" in bench.mosquitto_pub(role, TOPIC, MEAL, "-V", "5", rig=rig).stderr
    bench.settle()
    assert meals == []
    bench.mosquitto_pub("carer", TOPIC, MEAL)
    bench.settle()
    assert (len(meals), others) == (1, [])


def test_reports_reach_this_rigs_carer_alone(bench, caplog):
    link = bench.link()
    remote = Remote(link, bench.clock)
    bench.start(link)
    remote.publish("status", {"ready": True})
    bench.settle()
    kinds = ("status", "decision", "alarm")
    _, heard = bench.listen("carer", *kinds)
    _, overheard = bench.listen("carer", *(f"bolusd/rig1/{kind}" for kind in kinds), rig="rig2")
    for message in ({"dose_u": math.nan}, {"dose_u": object()}, {"id": "a" * 300_000}, {"dose_u": 5.4}):
        remote.publish("decision", message)
    bench.settle()
    stamp = {"v": 1, "sent": NOW_S}
    assert heard == [("status", stamp | {"ready": True}), ("decision", stamp | {"dose_u": 5.4})]
    assert overheard == []
    assert caplog.text.count("could not be published") == 3


def test_the_latest_reports_wait_for_the_connection(bench):
    _, heard = bench.listen("viewer", "status", "alarm")
    link = bench.link()
    remote = Remote(link, bench.clock)
    for number in range(200):
        remote.publish("status", {"n": number})
        remote.publish("alarm", {"n": number})
    bench.start(link)
    bench.settle()
    expected = [("status", 199), *(("alarm", number) for number in range(200 - MAX_BACKLOG, 200))]
    assert [(kind, message["n"]) for kind, message in heard] == expected


def test_the_last_will_follows_a_close_and_a_kill(bench):
    _, heard = bench.listen("carer", "online")
    bench.stop(daemon(bench)[0])
    wait_until(lambda: len(heard) == 2)
    code = f"""
import sys
from pathlib import PosixPath
from bolusd.drivers.clock import SystemClock
from bolusd.drivers.mqtt.remote import Link, Remote
from bolusd.drivers.mqtt.settings import BrokerSettings
link = Link({bench.broker.settings("daemon")!r})
Remote(link, SystemClock())
link.start()
sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as process:
        wait_until(lambda: len(heard) == 3)
        process.kill()
    wait_until(lambda: len(heard) == 4)
    assert [message["online"] for _, message in heard] == [True, False, True, False]


def test_every_report_names_the_participant(bench):
    link, listener, heard = bench.link(), bench.link("viewer"), []
    remote = Remote(link, bench.clock, participant="P07")
    for kind in ("alarm", "decision"):
        listener.subscribe(f"bolusd/rig1/{kind}", heard.append)
    bench.start(link), bench.start(listener)
    remote.publish("alarm", {"code": "meal_ignored"})
    remote.publish("decision", {"id": None})
    wait_until(lambda: len(heard) == 2)
    assert all(b'"participant":"P07"' in payload for payload in heard)
