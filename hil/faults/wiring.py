"""Joins the daemon's drivers to the devices so that a run repeats exactly: nothing hangs on real time."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import Cgm, DeviceError, Pump
from bolusd.drivers.dexcom.cgm import DexcomCgm
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.drivers.mqtt.cgm import MqttCgm
from bolusd.drivers.mqtt.link import Link
from bolusd.drivers.mqtt.meal_codec import MealMessage, encode_meal
from bolusd.drivers.mqtt.pump import MqttPump
from bolusd.drivers.mqtt.remote import Remote
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.broker import Broker
from bolusd.hil.devices.cable import MemoryLink, Wire
from bolusd.hil.faults.devices import RETRY_S, MqttDevices, SerialDevices

PATIENCE_S = 60.0  # real seconds, never reached unless the machine has stalled


class _TappedLink(MemoryLink):
    on_write: Callable[[], None] = staticmethod(lambda: None)

    def write(self, data: bytes) -> None:
        self.on_write()
        super().write(data)
        self.on_write()


class Cables:
    """Serial links in memory."""

    def __init__(self, clock: VirtualClock) -> None:
        self.on_send: Callable[[], None] = lambda: None  # before and after each write to the pump
        self._clock = clock
        self._links: dict[str, _TappedLink] = {}

    def attach(self, devices: SerialDevices | MqttDevices) -> None:
        assert isinstance(devices, SerialDevices)
        for name, emulator in (("cgm", devices.receiver), ("pump", devices.stick)):
            self._links[name] = _TappedLink(Wire(emulator, fragment_bytes=512), self._clock, name)
        self._links["pump"].on_write = lambda: self.on_send()

    def drivers(self, running: ExitStack, settings: Settings, clock: Clock) -> tuple[Cgm, Pump]:
        cgm = DexcomCgm(self._links["cgm"], clock)
        pump = MedtronicPump(self._links["pump"], str(settings.pump.serial), "us", settings.zone, clock)
        return running.enter_context(closing(cgm)), running.enter_context(closing(pump))

    def cut(self, device: str) -> None:
        self._links[device].unplug()

    def restore(self) -> None:
        for link in self._links.values():
            link.replug()


class _LockstepLink(Link):
    """Returns from a request only once any answer is in, so that its drivers need no time-out."""

    def __init__(self, network: "Network") -> None:
        super().__init__(network.broker.settings("daemon"), retry_s=RETRY_S)
        self._network = network

    def sync(self, timeout_s: float) -> None:
        if not self._network.is_up:
            raise DeviceError("the MQTT broker cannot be reached")
        super().sync(PATIENCE_S)

    def publish(self, topic: str, payload: bytes, retain: bool = False, expiry_s: int | None = None) -> bool:
        if "/pump/" not in topic:
            return super().publish(topic, payload, retain, expiry_s)
        network, pump_end = self._network, self._network.devices.pump_end
        network.on_send()
        pump_end.handled.clear()
        if sent := super().publish(topic, payload, retain, expiry_s):
            pump_end.handled.wait(PATIENCE_S)
            pump_end.link.sync(PATIENCE_S)
            self.sync(PATIENCE_S)
        network.on_send()
        return sent


class Network:
    """A real mosquitto, with TLS and the example access list."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self.on_send: Callable[[], None] = lambda: None  # before and after each request to the pump
        self.broker = stack.enter_context(Broker(folder / "broker", ends_at_ctrl_c=True))
        self.is_up = True
        self.devices: MqttDevices
        self._carer = stack.enter_context(closing(Link(self.broker.settings("carer"), "carer", RETRY_S)))
        self._carer.start()
        self._daemon: list[Link] = []  # while it runs
        self._heard: list[MealMessage] = []

    def attach(self, devices: SerialDevices | MqttDevices) -> None:
        assert isinstance(devices, MqttDevices)
        self.devices = devices

    def drivers(self, running: ExitStack, settings: Settings, clock: Clock) -> tuple[Cgm, Pump]:
        link = running.enter_context(closing(_LockstepLink(self)))
        cgm, pump = MqttCgm(link, settings.cgm.feed(), clock), MqttPump(link, clock, timeout_s=0)
        Remote(link, clock, self._heard.append)
        link.start()
        self._daemon.append(link)
        running.callback(self._daemon.clear)
        self.settle()
        return cgm, pump

    def announce(self, meal_id: str, deadline_s: float, carbs_g: float, copies: int) -> list[MealMessage]:
        """Publish a meal as a carer would, and return what the daemon's driver hands on."""
        self.settle()
        for _ in range(copies):
            self._carer.publish(self._carer.settings.topic("meal"), encode_meal(meal_id, deadline_s, carbs_g))
        self.settle()
        heard, self._heard[:] = list(self._heard), []
        return heard

    def cut(self, device: str) -> None:
        self.settle()
        self.broker.stop()
        self.is_up = False
        for link in self._links():
            while Link.publish(link, link.settings.topic("sync"), b""):
                time.sleep(0.001)

    def restore(self) -> None:
        if not self.is_up:
            self.broker.start()
            self.is_up = True
            self.settle()

    def settle(self, daemon_only: bool = False) -> None:
        """Wait until every message has been handled."""
        for link in self._daemon if daemon_only else self._links():
            if self.is_up:
                link.sync(PATIENCE_S)

    def _links(self) -> list[Link]:
        return [self._carer, self.devices.publisher.link, self.devices.pump_end.link, *self._daemon]
