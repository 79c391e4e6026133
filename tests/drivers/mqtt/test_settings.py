"""On the settings objects alone: nothing here connects."""

import subprocess
import sys
from pathlib import Path

import pytest

from bolusd.drivers.mqtt.settings import BrokerSettings, FeedSettings

LOGIN = {"username": "u", "password_file": Path("password")}
TLS = {"ca_file": Path("ca")}
CERTIFICATE = {"cert_file": Path("cert"), "key_file": Path("key")}


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.10", "::1", "localhost", "LocalHost"])
def test_loopback_needs_no_login_and_no_tls(host):
    assert BrokerSettings(host, "rig1").topic("meal") == "bolusd/rig1/meal"


@pytest.mark.parametrize(
    "host",
    [
        "broker.example",
        "192.0.2.1",
        "2001:db8::1",
        "0.0.0.0",
        "127.0.0.1.example",
        "localhost.example",
        "127.1",
    ],
)
def test_any_other_broker_needs_both(host):
    for given, key in (({}, "ca_file"), (LOGIN, "ca_file"), (TLS, "password_file")):
        with pytest.raises(ValueError, match=f"^{key} .*not on loopback"):
            BrokerSettings(host, "rig1", **given)
    with pytest.raises(ValueError, match=r"^password_file"):
        BrokerSettings(host, "rig1", username="u", **TLS)
    BrokerSettings(host, "rig1", **TLS, **LOGIN)
    BrokerSettings(host, "rig1", **TLS, **CERTIFICATE)


@pytest.mark.parametrize(
    ("key", "given"),
    [
        *(("rig", {"rig": rig}) for rig in ("", "a/b", "+", "#", "$a", "a b", "a\n", "é", "a" * 33, 1, None)),
        *(("host", {"host": host}) for host in ("", "a:1883", "a..b", "a b", "a\n", 2130706433, None)),
        *(("port", {"port": port}) for port in (0, 65536, True, 1883.0, "1883")),
        ("username", {"username": ""}),
        ("username", {"password_file": Path("password")}),
        ("key_file", {"cert_file": Path("cert"), **TLS}),
        ("cert_file", {"key_file": Path("key"), **TLS}),
        ("ca_file", CERTIFICATE),
    ],
)
def test_a_wrong_value_names_its_key(key, given):
    with pytest.raises(ValueError, match=f"^{key} "):
        BrokerSettings(**{"host": "127.0.0.1", "rig": "rig1", **given})


def test_a_url_as_the_host_is_not_repeated():
    with pytest.raises(ValueError, match=r"^host") as caught:
        BrokerSettings("mqtts://me:hunter2@broker.example", "rig1")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("key", "given"),
    [
        ("format", {"format": "dexpy"}),
        *(("topic", {"topic": topic}) for topic in ("", "a/+", "#", "$share/a/b", "a\0", 3)),
        ("patient", {"patient": "p1"}),
        ("patient", {"format": "gluco-hub", "patient": ""}),
    ],
)
def test_a_wrong_feed_names_its_key(key, given):
    with pytest.raises(ValueError, match=f"^{key} "):
        FeedSettings(**given)


def test_a_feed_cannot_be_another_rigs():
    broker = BrokerSettings("127.0.0.1", "rig1")
    assert FeedSettings().topic_on(broker) == "bolusd/rig1/cgm"
    for topic in ("juggluco/sgv", "bolusd/rig1/cgm/glucose"):
        assert FeedSettings(topic=topic).topic_on(broker) == topic
    for topic in ("bolusd/rig2/cgm", "bolusd/rig1/meal", "bolusd/rig1/cgm2"):
        with pytest.raises(ValueError, match=r"^topic"):
            FeedSettings(topic=topic).topic_on(broker)


def test_settings_do_not_import_paho():
    code = "import sys, bolusd.drivers.mqtt.settings; sys.exit('paho' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
