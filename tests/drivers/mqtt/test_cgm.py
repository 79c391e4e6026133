import math

import pytest

from bolusd.daemon.loop.controller.controller import Controller
from bolusd.drivers.device import DeviceError
from bolusd.drivers.mqtt.cgm import MAX_READINGS
from bolusd.drivers.mqtt.settings import FORMATS, FeedSettings
from bolusd.hil.devices.mqtt_cgm import CgmPublisher
from bolusd.safety.records import Reading
from tests.daemon.loop.rig import Rig
from tests.drivers.mqtt.bench import NOW_S, SHORT_S, WAIT_S

TOPIC = "bolusd/rig1/cgm"
TRACE = [Reading(NOW_S - 300 * age, 120 + age) for age in (3, 2, 1, 0)]


def publisher(bench, rig="rig1", **feed):
    return bench.enter_context(CgmPublisher(bench.broker.settings("cgm", rig), FeedSettings(**feed), 0.01))


def hub(time_s, mg_dl, **more):
    return {"v": 1, "ts": time_s * 1000, "mgdl": mg_dl, **more}


@pytest.mark.parametrize("form", FORMATS)
def test_readings_arrive_with_their_markers_and_codes(bench, form):
    cgm = bench.cgm(format=form)
    assert cgm.read(0) == []
    trace = [Reading(NOW_S - 1500 + 300 * n, mg_dl) for n, mg_dl in enumerate((120, 401, 85, 5, 39))]
    publisher(bench, format=form).publish(trace)
    assert cgm.read(0) == trace
    assert cgm.read(trace[3].time_s) == trace[3:]


@pytest.mark.parametrize(("form", "expected"), [("nightscout", TRACE), ("gluco-hub", [])])
def test_the_first_read_of_a_late_daemon_has_what_is_retained_even_after_a_restart(bench, form, expected):
    source = publisher(bench, format=form)
    source.publish(TRACE)
    bench.broker.restart()
    source.link.sync(WAIT_S)
    assert bench.cgm(format=form).read(0) == expected


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fault", CgmPublisher.FAULTS)
def test_faults_never_change_a_reading_or_the_order(bench, form, fault):
    cgm, source = bench.cgm(format=form), publisher(bench, format=form)
    source.publish(TRACE[:2])
    source.arm(fault)
    source.publish(TRACE[2:3])
    assert cgm.read(0) == TRACE[: 3 if fault == "duplicated-reading" else 2]
    source.publish(TRACE[3:])
    is_gone = form == "gluco-hub" and fault in ("lost-reading", "garbled-reading")
    assert cgm.read(0) == ([*TRACE[:2], TRACE[3]] if is_gone else TRACE)


def test_gluco_hub_is_heard_with_the_rigs_topic_as_its_prefix(bench):
    cgm = bench.cgm(format="gluco-hub")
    bench.mosquitto_pub("cgm", f"{TOPIC}/_health", {"online": True, "v": 1})
    bench.mosquitto_pub("cgm", f"{TOPIC}/glucose", hub(NOW_S, 100))
    assert cgm.read(0) == [Reading(NOW_S, 100)]


def test_gluco_hub_in_the_wrong_time_zone_gets_no_dose_on_an_old_reading(bench, tmp_path):
    rig = Rig(tmp_path, start_s=NOW_S)
    bench.clock = rig.clock
    cgm = bench.cgm(format="gluco-hub")
    controller = Controller(rig.settings, rig.journal, cgm, rig.driver, rig.clock)
    falling = [Reading(NOW_S + 3600 - 300 * age, min(60 + 10 * age, 170 + age)) for age in range(30, -1, -1)]
    publisher(bench, format="gluco-hub").publish(falling)  # the newest, 60, was really measured just now
    refused = controller.meal(50)
    assert (refused.dose_mu, refused.reasons[0].code) == (0, "future_readings")


def test_noise_is_passed_on_and_a_cleaner_copy_does_not_hide_it(bench):
    cgm, levels = bench.cgm(), (None, 0, 1, 2, "2", "Clean", 3, 4, "4", "Heavy", math.nan)
    entries = [
        {"sgv": 240, "date": (NOW_S - 99 + n) * 1000, "noise": level} for n, level in enumerate(levels)
    ]
    bench.mosquitto_pub("cgm", TOPIC, entries)
    bench.mosquitto_pub("cgm", TOPIC, entries[-1] | {"noise": 1})
    assert [reading.noisy for reading in cgm.read(0)] == [False] * 6 + [True] * 5


def test_a_future_reading_is_handed_over_once_and_never_again(bench):
    cgm, source = bench.cgm(), publisher(bench)
    present, future = Reading(NOW_S, 90), Reading(NOW_S + 12 * 3600, 300)
    source.publish([present, future])
    assert cgm.read(0) == [present, future]
    assert cgm.read(0) == [present]
    bench.clock.advance(12 * 3600)
    real = Reading(future.time_s - 60, 91)
    source.publish([real])  # the array still holds the future reading
    assert cgm.read(0) == [present, real]


def test_a_future_reading_whose_time_comes_before_the_next_read_is_dropped(bench):
    cgm = bench.cgm()
    publisher(bench).publish([Reading(NOW_S + 300, 100), Reading(NOW_S + 301, 300)])
    bench.settle()
    bench.clock.advance(60)
    assert cgm.read(0) == [Reading(NOW_S + 300, 100)]


def test_a_bad_value_stands_as_an_error_and_the_lower_of_two_wins(bench):
    cgm = bench.cgm(format="gluco-hub")
    for payload in (hub(NOW_S - 300, 60), hub(NOW_S - 300, 200), hub(NOW_S, math.nan)):
        bench.mosquitto_pub("cgm", TOPIC, payload)
    assert cgm.read(0) == [Reading(NOW_S - 300, 60), Reading(NOW_S, 0)]


def test_a_feed_that_cannot_be_used_says_why_and_recovers(bench):
    cgm = bench.cgm()
    for payload, cause in (
        (b"6.7", "JSON object"),
        ({"sgv": 120}, "date must be"),
        (b"[" * 100_000, "not JSON"),
    ):
        bench.mosquitto_pub("cgm", TOPIC, payload)
        with pytest.raises(DeviceError, match=cause):
            cgm.read(0)
    bench.mosquitto_pub("cgm", TOPIC, {"sgv": 120, "date": NOW_S * 1000}, "-r")
    bench.mosquitto_pub("cgm", TOPIC, b"", "-r")
    assert cgm.read(0) == [Reading(NOW_S, 120)]


def test_only_the_named_patient_is_heard(bench):
    topic = f"{TOPIC}/glucose"
    cgm = bench.cgm(format="gluco-hub", topic=topic, patient="p1")
    for payload in (hub(NOW_S, 300, patient="p2"), hub(NOW_S, 300)):
        bench.mosquitto_pub("cgm", topic, payload)
        with pytest.raises(DeviceError, match="patient"):
            cgm.read(0)
    publisher(bench, format="gluco-hub", topic=topic, patient="p1").publish(TRACE)
    assert cgm.read(0) == TRACE


def test_two_patients_with_none_named_stop_the_feed(bench):
    cgm = bench.cgm(format="gluco-hub")
    bench.mosquitto_pub("cgm", TOPIC, hub(NOW_S - 60, 300, patient="p1"))
    assert len(cgm.read(0)) == 1
    for patient in ("p2", "p1"):
        bench.mosquitto_pub("cgm", TOPIC, hub(NOW_S, 60, patient=patient))
        with pytest.raises(DeviceError, match="more than one patient"):
            cgm.read(0)


def test_a_low_that_came_before_an_outage_is_still_handed_over(bench):
    cgm = bench.cgm()
    publisher(bench).publish([Reading(NOW_S, 39)])
    bench.settle()
    bench.broker.stop()
    cgm._timeout_s = SHORT_S
    assert cgm.read(0) == [Reading(NOW_S, 39)]
    with pytest.raises(DeviceError, match="MQTT broker"):
        cgm.read(0)


def test_a_flood_is_bounded_and_keeps_the_newest(bench):
    cgm = bench.cgm()
    for sign in (-1, 1):
        entries = [{"sgv": 100, "date": (NOW_S + sign * (1000 + n)) * 1000} for n in range(4000)]
        bench.mosquitto_pub("cgm", TOPIC, entries)
    readings = cgm.read(0)
    assert len(readings) == 2 * MAX_READINGS
    assert readings[MAX_READINGS - 1].time_s == NOW_S - 1000


def test_rigs_do_not_hear_each_others_readings(bench):
    first, second = bench.cgm("rig1"), bench.cgm("rig2")
    bench.mosquitto_pub("cgm", TOPIC, {"sgv": 300, "date": NOW_S * 1000}, rig="rig2")
    publisher(bench, "rig2").publish(TRACE)
    assert (first.read(0), second.read(0)) == ([], TRACE)
