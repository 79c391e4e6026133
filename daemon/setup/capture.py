"""The bytes of the doctor's contact with the serial devices, saved so that a test can replay them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from bolusd.daemon.errors import BadInput
from bolusd.daemon.settings import Settings
from bolusd.drivers.clock import Clock
from bolusd.drivers.dexcom import cgm
from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.anonymous import without_serials
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.drivers.serial_link import SerialLink
from bolusd.safety.records import PumpState, Reading

FORMAT_VERSION = 1


@dataclass(frozen=True, slots=True)
class Exchange:
    request: bytes
    reply: bytes = b""
    took_s: float = 0.0


class RecordingLink(SerialLink):
    """What waits on the port before the first request is another program's, and is not kept."""

    def __init__(self, port: Path | None, baud: int, clock: Clock, rtscts: bool = False) -> None:
        super().__init__(str(port), baud, rtscts)
        self.exchanges: list[Exchange] = []
        self._clock, self._written_s = clock, 0.0

    def write(self, data: bytes) -> None:
        super().write(data)
        self.exchanges.append(Exchange(data))
        self._written_s = self._clock.monotonic_s()

    def read(self, size: int, timeout_s: float, until: bytes | None = None) -> bytes:
        if (data := super().read(size, timeout_s, until)) and self.exchanges:
            last = self.exchanges[-1]
            self.exchanges[-1] = Exchange(
                last.request, last.reply + data, self._clock.monotonic_s() - self._written_s
            )
        return data


class Capture:
    """Holds the drivers for the doctor to use, and what they found."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        if "serial" not in (settings.cgm.transport, settings.pump.transport):
            raise BadInput("--capture records serial devices, and these settings name none")
        self._pump_settings = pump = settings.pump
        self._cgm_link = RecordingLink(settings.cgm.port, cgm.BAUD, clock)
        self._pump_link = RecordingLink(pump.port, rfspy.BAUD, clock, pump.rtscts)
        self.cgm = cgm.DexcomCgm(self._cgm_link, clock) if settings.cgm.transport == "serial" else None
        self.pump = None
        if pump.transport == "serial":
            self.pump = MedtronicPump(
                self._pump_link, str(pump.serial), pump.region, settings.zone, clock, pump.battery
            )
        self.readings: Sequence[Reading] = ()
        self.state: PumpState | None = None

    def text(self) -> str:
        talk = self._pump_link.exchanges
        pairs = without_serials(
            [(each.request, each.reply) for each in talk], str(self._pump_settings.serial)
        )
        anonymous = [
            replace(each, request=request, reply=reply)
            for each, (request, reply) in zip(talk, pairs, strict=True)
        ]
        document = {
            "format": FORMAT_VERSION,
            "bolusd": version("bolusd"),
            "region": self._pump_settings.region,
            "found": found(self.readings if self.cgm else (), self.state if self.pump else None),
            "cgm": [_line(exchange) for exchange in self._cgm_link.exchanges],
            "pump": [_line(exchange) for exchange in anonymous],
        }
        return json.dumps(document, indent=1) + "\n"


def found(readings: Sequence[Reading], state: PumpState | None) -> dict[str, object]:
    """What the drivers made of the bytes, which a person can compare with the devices' screens."""
    return {
        "newest_mg_dl": readings[-1].mg_dl if readings else None,
        "reservoir_mu": state and state.reservoir_mu,
        "battery_v": state and state.battery_v,
        "boluses_mu": state and [bolus.delivered_mu for bolus in state.boluses],
        "history_fault": state and state.history_fault,
    }


def _line(exchange: Exchange) -> str:
    return f"{exchange.request.hex()} > {exchange.reply.hex()} in {exchange.took_s:.3f}"
