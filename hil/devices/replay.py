"""Plays a capture from `bolusd doctor --capture` back to the drivers."""

import json
from contextlib import suppress
from datetime import UTC
from pathlib import Path

from bolusd.daemon.setup.capture import found
from bolusd.daemon.setup.devices import CGM_HISTORY_S, PUMP_HISTORY_S
from bolusd.drivers.device import DeviceError
from bolusd.drivers.dexcom.cgm import DexcomCgm
from bolusd.drivers.medtronic.anonymous import OUR_PUMP
from bolusd.drivers.medtronic.pump import MedtronicPump
from bolusd.hil.clock import VirtualClock
from bolusd.hil.devices.cable import Burst, MemoryLink, Wire

ANY_TIME_S = 1_800_000_000  # both drivers date records by their age


class Recording:
    """Answers each request as it was next answered, so a driver may leave requests out. A new one gets silence."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = [line.split(" ") for line in lines]

    def receive(self, data: bytes) -> list[Burst]:
        for index, (request, _, reply, _, took_s) in enumerate(self._lines):
            if request == data.hex():
                del self._lines[: index + 1]
                return [Burst(bytes.fromhex(reply), float(took_s))]
        return []


def replay(path: Path) -> dict[str, object]:
    """What today's drivers find in the capture, in the form of its key `found`."""
    capture, clock = json.loads(path.read_text()), VirtualClock(ANY_TIME_S)
    cgm_link, pump_link = (MemoryLink(Wire(Recording(capture[name])), clock) for name in ("cgm", "pump"))
    readings, state = [], None
    with suppress(DeviceError):
        readings = DexcomCgm(cgm_link, clock).read(clock.now_s() - CGM_HISTORY_S)
    with suppress(DeviceError):
        state = MedtronicPump(pump_link, OUR_PUMP, capture["region"], UTC, clock).read(
            clock.now_s() - PUMP_HISTORY_S
        )
    return found(readings, state)
