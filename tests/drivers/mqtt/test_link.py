import logging
import ssl
import subprocess
import threading
from dataclasses import replace

import pytest

from bolusd.drivers.device import DeviceError
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.settings import BrokerSettings
from tests.drivers.mqtt.bench import SHORT_S, WAIT_S, wait_until

MEAL = "bolusd/rig1/meal"


def refused(bench, settings, cause):
    link = bench.link(settings=settings, retry_s=0.05)
    link.start()

    def names_the_cause():
        with pytest.raises(DeviceError) as caught:
            link.sync(SHORT_S)
        return cause in str(caught.value)

    wait_until(names_the_cause)
    assert not link.publish(MEAL, b"1")
    link.close()


def certificate(folder, name, *flags):
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=rig1-daemon".split()  # noqa: SIM905
    files = {"cert_file": folder / f"{name}.crt", "key_file": folder / f"{name}.key"}
    command = [*words, *(flags or ["-nodes"]), "-out", files["cert_file"], "-keyout", files["key_file"]]
    subprocess.run(command, check=True, capture_output=True)
    return files


def test_a_wrong_or_missing_credential_is_named(bench):
    good = bench.broker.settings("daemon")
    refused(
        bench, replace(good, password_file=bench.broker.settings("carer").password_file), "refused the login"
    )
    refused(bench, replace(good, username=None, password_file=None), "refused the login")


def test_tls_checks_the_certificate_and_the_host_name(bench):
    good = bench.broker.settings("daemon")
    refused(bench, replace(good, ca_file=certificate(bench.folder, "other")["cert_file"]), "not trusted")
    refused(bench, replace(good, host="localhost"), "Hostname mismatch")


@pytest.fixture
def strict_as_python_3_13(monkeypatch):
    lax = ssl.create_default_context

    def strict(**options):
        context = lax(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


def test_our_recipes_chain_passes_strict_checks_and_a_bare_one_is_explained(bench, strict_as_python_3_13):
    assert bench.start(bench.link()).publish(MEAL, b"1")
    (bench.broker.folder / "names").write_text("subjectAltName=IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for words in (  # as mosquitto's own manual has it
        f"req -new -x509 -extensions v3_ca {key} -subj /CN=authority -keyout ca.key -out ca.crt",
        f"req -new {key} -subj /CN=broker -keyout broker.key -out broker.csr",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out broker.crt",
    ):
        subprocess.run(["openssl", *words.split()], cwd=bench.broker.folder, check=True, capture_output=True)
    bench.broker.restart()
    refused(bench, bench.broker.settings("carer"), "strict checks of Python 3.13 and later (CA cert does not")


def test_the_example_broker_takes_no_plain_connection(bench):
    refused(bench, replace(bench.broker.settings("daemon"), ca_file=None), "lost")


def test_tls_never_falls_back_and_loopback_may_do_without(bench):
    port = bench.broker.port
    conf = bench.broker.folder / "mosquitto.conf"
    conf.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    bench.broker.restart()
    link = bench.link()
    link.start()
    wait_until(lambda: link._fault != "not connected yet")
    assert not link.publish(MEAL, b"1")
    assert bench.start(bench.link(settings=BrokerSettings("127.0.0.1", "rig1", port))).publish(MEAL, b"1")


def test_a_client_certificate_is_a_credential(bench):
    files = certificate(bench.folder, "client")
    with (bench.broker.folder / "mosquitto.conf").open("a") as conf:
        conf.write(f"cafile {files['cert_file']}\nrequire_certificate true\nuse_identity_as_username true\n")
    bench.broker.restart()
    bare = replace(bench.broker.settings("daemon"), username=None, password_file=None)
    refused(bench, bare, "MQTT broker")
    bench.start(bench.link(settings=replace(bare, **files)))
    assert "rig1-daemon" in (bench.broker.folder / "mosquitto.log").read_text()


def test_a_file_that_cannot_be_used_names_its_key(bench):
    good, junk = bench.broker.settings("daemon"), bench.folder / "junk"
    locked = certificate(bench.folder, "locked", "-passout", "pass:secret")
    for content in (b"", b"a\nb\n", b"\xff", "ab".encode("utf-16-le"), b"a" * 2000):
        junk.write_bytes(content)
        with pytest.raises(ValueError, match=r"^password_file must hold"):
            Link(replace(good, password_file=junk))
    for key, change in (
        ("password_file", {"password_file": bench.folder / "absent"}),
        ("ca_file", {"ca_file": bench.folder / "absent"}),
        ("ca_file", {"ca_file": junk}),
        ("cert_file", locked),
    ):
        with pytest.raises(ValueError, match=f"^{key} "):
            Link(replace(good, **change))


def test_a_password_file_saved_on_windows(bench):
    path = bench.broker.settings("daemon").password_file
    path.write_bytes(f"{path.read_text().strip()}\r\n\r\n".encode("utf-8-sig"))
    assert bench.start(bench.link()).publish(MEAL, b"1")


def test_secrets_stay_out_of_logs(bench, caplog):
    caplog.set_level(logging.DEBUG)
    good, other = bench.broker.settings("daemon"), bench.broker.settings("carer")
    link = bench.start(bench.link())
    bench.broker.restart()
    link.sync(WAIT_S)
    refused(bench, replace(good, password_file=other.password_file), "refused the login")
    wait_until(lambda: "refused the login" in caplog.text)
    said = caplog.text + repr(good) + repr(link) + (bench.broker.folder / "mosquitto.log").read_text()
    assert "connected" in said
    assert all(settings.password_file.read_text().strip() not in said for settings in (good, other))


def test_a_publish_while_disconnected_is_never_sent_later(bench):
    _, heard = bench.listen("daemon", "meal")
    carer = bench.start(bench.link("carer"))
    bench.broker.stop()
    with pytest.raises(DeviceError, match=f"127.0.0.1:{bench.broker.port}"):
        carer.sync(SHORT_S)
    wait_until(lambda: not carer.publish(MEAL, b"1", retain=True))
    bench.broker.start()
    bench.settle()
    carer.publish(MEAL, b"2")
    bench.settle()
    assert heard == [("meal", 2)]


def test_a_handler_that_raises_does_not_end_the_thread(bench, caplog):
    link, heard = bench.link(), []
    link.subscribe(MEAL, lambda data: heard.append(1 / int(data)))
    link.on_ready.append(lambda: 1 / 0)
    bench.start(link)
    for payload in (b"0", b"2"):
        bench.mosquitto_pub("carer", MEAL, payload)
    bench.settle()
    assert heard == [0.5]
    assert "ZeroDivisionError" in caplog.text


def test_an_oversized_message_never_arrives(bench):
    conf = bench.broker.folder / "mosquitto.conf"
    conf.write_text(conf.read_text().replace("max_packet_size", "#"))
    bench.broker.restart()
    _, heard = bench.listen("daemon", "meal")
    for payload in (b"1".ljust(5_000_000), b"2".ljust(256 * 1024)):
        assert bench.mosquitto_pub("carer", MEAL, payload).returncode == 0
        bench.settle()
    assert heard == [("meal", 2)]


def test_taking_the_daemons_client_id_does_not_disconnect_it(bench):
    link, connections = bench.link(), []
    link.on_ready.append(lambda: connections.append(1))
    bench.start(link)
    for client_id in ("bolusd-rig1-daemon", "rig1-daemon"):
        assert (
            bench.mosquitto_pub("carer", "bolusd/rig2/meal", b"1", "-i", client_id, rig="rig2").returncode
            == 0
        )
    bench.settle()
    assert connections == [1]


def test_one_thread_through_restarts_and_none_after_close(bench):
    before = set(threading.enumerate())
    link = bench.start(bench.link())
    for _ in range(3):
        bench.broker.restart()
        link.sync(WAIT_S)
    (thread,) = set(threading.enumerate()) - before
    link.close()
    wait_until(lambda: not thread.is_alive())
