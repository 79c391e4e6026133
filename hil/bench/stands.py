"""The emulated CGM and pump, served over one transport."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Protocol

from bolusd.daemon.errors import BadInput
from bolusd.drivers.clock import Clock
from bolusd.drivers.device import DeviceError
from bolusd.drivers.dexcom.cgm import BAUD as CGM_BAUD
from bolusd.drivers.medtronic.rfspy import BAUD as PUMP_BAUD
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.bench.folder import PUMP_COMMANDS, Table
from bolusd.hil.devices.broker import Broker
from bolusd.hil.devices.cable import Cable, Emulator, PortEnd, PtyEnd, Wire
from bolusd.hil.devices.dexcom import CgmFault, DexcomReceiver
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.mqtt_cgm import CgmPublisher
from bolusd.hil.devices.mqtt_pump import PumpEnd
from bolusd.hil.devices.pump import VirtualPump
from bolusd.safety.records import Reading

FAULTS: dict[str, tuple[str, ...]] = {
    "serial": (*CgmFault, *PumpFault),
    "mqtt": (*CgmPublisher.FAULTS, *PumpEnd.FAULTS),
}
# Striking every time, each of these would only be a dead device. The other faults do strike every time.
OCCASIONAL = ("cgm-", "-reading", "-reply", "-fragment", "page", "foreign-packet", "port-closed", "silence")


def is_occasional(fault: str) -> bool:
    return any(part in fault for part in OCCASIONAL)


class Stand(Protocol):
    tables: dict[str, Table]  # the daemon's settings for these devices

    def show(self, readings: Sequence[Reading]) -> None: ...

    def arm(self, fault: str) -> None: ...

    def interrupt(self) -> None:
        """Break every connection, and allow it again."""


class SerialStand:
    """Each device is on the real port named for it, or else on a pseudo-terminal linked from `folder`."""

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        pump: VirtualPump,
        clock: Clock,
        cgm_port: str | None = None,
        pump_port: str | None = None,
        speed: float = 1,
    ) -> None:
        self._lock = threading.Lock()
        self._receiver, self.stick = DexcomReceiver(clock), MedtronicEmulator(pump, clock)
        self._cgm_faults: dict[CgmFault, None] = {}

        def cable(emulator: Emulator, baud: int, port: str | None, name: str) -> Cable:
            if port is None:
                return Cable(Wire(emulator, baud, speed=speed), PtyEnd(folder / name), self._lock)
            return Cable(Wire(emulator), PortEnd(port, baud), self._lock)  # a real line sets its own pace

        try:
            self._cables = [
                stack.enter_context(cable(self._receiver, CGM_BAUD, cgm_port, "cgm")),
                stack.enter_context(cable(self.stick, PUMP_BAUD, pump_port, "pump")),
            ]
        except DeviceError as error:
            raise BadInput(str(error)) from None
        self.tables: dict[str, Table] = {
            "cgm": {"transport": "serial", "port": folder / "cgm"},
            "pump": {"transport": "serial", "port": folder / "pump", "serial": pump.pump_id},
        }

    def show(self, readings: Sequence[Reading]) -> None:
        with self._lock:
            for reading in readings:
                self._receiver.record(reading.time_s, reading.mg_dl, noisy=reading.noisy)

    def arm(self, fault: str) -> None:
        with self._lock:
            if fault not in set(CgmFault):
                self.stick.arm(fault, 1 if is_occasional(fault) else math.inf)
                return
            # Afresh, or faults would pile up while no daemon reads; apart, so that a retry can succeed.
            self._cgm_faults[CgmFault(fault)] = None
            self._receiver.disarm()
            for place, armed in enumerate(self._cgm_faults):
                self._receiver.arm(armed, after=6 if place else 1)

    def interrupt(self) -> None:
        for cable in self._cables:
            cable.unplug()
            cable.replug()


class MqttStand:
    """`login` gives a role's way in to the user's broker. Without it the stand starts a broker of its own."""

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        pump: VirtualPump,
        clock: Clock,
        login: Callable[[str], BrokerSettings] | None = None,
    ) -> None:
        self._broker: Broker | None = None
        if login is None:
            self._broker = stack.enter_context(Broker(folder / "broker"))
            login = self._broker.settings
        self._publisher = stack.enter_context(CgmPublisher(login("cgm"), retry_s=0.2))
        self._pump_end = stack.enter_context(PumpEnd(login("pump"), pump, clock, folder / PUMP_COMMANDS, 0.2))
        self.tables: dict[str, Table] = {
            "cgm": {"transport": "mqtt"},
            "pump": {"transport": "mqtt"},
            "mqtt": asdict(login("daemon")),
        }

    def show(self, readings: Sequence[Reading]) -> None:
        self._publisher.publish(readings)

    def arm(self, fault: str) -> None:
        device = self._publisher if fault in CgmPublisher.FAULTS else self._pump_end
        device.arm(fault, 1 if is_occasional(fault) else math.inf)

    def interrupt(self) -> None:
        if self._broker:
            self._broker.restart()
