"""Real parts for the MQTT tests. Each test has a mosquitto of its own."""

import json
import subprocess
import time
from contextlib import ExitStack

from bolusd.drivers.mqtt.cgm import MqttCgm
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.pump import MqttPump
from bolusd.drivers.mqtt.settings import FeedSettings
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.broker import Broker
from bolusd.hil.devices.mqtt_pump import PumpEnd
from bolusd.hil.devices.pump import VirtualPump
from tests.support import need_program

NOW_S = 1_800_000_000.0
WAIT_S = 30  # for what must happen
SHORT_S = 0.2  # for what must not


def wait_until(condition):
    deadline_s = time.monotonic() + WAIT_S
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.005)


class Bench(ExitStack):
    def __init__(self, folder):
        super().__init__()
        need_program("mosquitto", "mosquitto")
        need_program("openssl", "openssl")
        self.folder = folder
        self.clock = VirtualClock(NOW_S)
        self.broker = self.enter_context(Broker(folder / "the broker"))
        self._links = []

    def link(self, role="daemon", rig="rig1", settings=None, retry_s=0.01):
        link = Link(settings or self.broker.settings(role, rig), role, retry_s)
        self.callback(link.close)
        return link

    def start(self, link):
        link.start()
        link.sync(WAIT_S)
        self._links.append(link)
        return link

    def settle(self):
        """Until every client is connected, and a message and its answer have had their turn."""
        for link in self._links * 3:
            link.sync(WAIT_S)

    def stop(self, link):
        link.close()
        self._links.remove(link)

    def listen(self, role, *names, rig="rig1"):
        """A client, and the list of (topic's name, JSON) that it fills."""
        link, heard = self.link(role, rig), []
        for name in names:
            topic = name if name.startswith("bolusd/") else link.settings.topic(name)
            link.subscribe(topic, lambda data, name=name: heard.append((name, json.loads(data))), True)
        return self.start(link), heard

    def cgm(self, rig="rig1", **feed):
        link = self.link(rig=rig)
        cgm = MqttCgm(link, FeedSettings(**feed), self.clock, WAIT_S)
        self.start(link)
        return cgm

    def pump(self, rig="rig1", clock=None, retry_s=0.01):
        link = self.link(rig=rig, retry_s=retry_s)
        pump = MqttPump(link, clock or self.clock, WAIT_S)
        self.start(link)
        return pump

    def pump_end(self, rig="rig1", truth=None):
        truth = truth or VirtualPump(self.clock)
        end = PumpEnd(self.broker.settings("pump", rig), truth, self.clock, self.folder / f"{rig}.ids", 0.01)
        self.callback(end.close)
        self.start(end.link)
        return end, truth

    def mosquitto_pub(self, role, topic, payload, *flags, rig="rig1", password=None):
        """Publish with a client that we did not write, and wait. The role None is anonymous."""
        settings = self.broker.settings(role or "carer", rig)
        words = ["-h", settings.host, "-p", settings.port, "--cafile", settings.ca_file, "-q", 1, "-t", topic]
        if role:
            words += ["-u", settings.username, "-P", password or settings.password_file.read_text().strip()]
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        command = [need_program("mosquitto_pub", "mosquitto-clients"), *map(str, words), *flags]
        return subprocess.run(
            [*command, "-s" if data else "-n"], input=data, capture_output=True, timeout=WAIT_S
        )


def impatient(device, call):
    """Make one call, which is known to get no answer, with a short time-out."""
    sync = device._link.sync
    device._timeout_s, device._link.sync = SHORT_S, lambda _: sync(WAIT_S)
    try:
        return call()
    finally:
        device._timeout_s, device._link.sync = WAIT_S, sync
