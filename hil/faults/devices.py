"""The emulated CGM and pump of each transport, with every dose command reported as it reaches the wire."""

import json
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic.messages import Command
from bolusd.drivers.medtronic.packets import LONG_BODY_BYTES, decode_packet
from bolusd.drivers.mqtt.settings import BrokerSettings
from bolusd.hil.devices.dexcom import CgmFault, DexcomReceiver
from bolusd.hil.devices.medtronic import MedtronicEmulator
from bolusd.hil.devices.medtronic_faults import PumpFault
from bolusd.hil.devices.medtronic_history import ALARM_TONE_CHANGED
from bolusd.hil.devices.mqtt_cgm import CgmPublisher
from bolusd.hil.devices.mqtt_pump import PumpEnd
from bolusd.hil.devices.pump import COARSE_STEPS, VirtualPump
from bolusd.safety.records import Reading

OnCommand = Callable[[int, str | None], None]  # milliunits, and the command's ID if it has one

RETRY_S = 0.02


class TappedStick(MedtronicEmulator):
    def __init__(self, pump: VirtualPump, clock: Clock, on_command: OnCommand) -> None:
        super().__init__(pump, clock, model="522" if pump.steps == COARSE_STEPS else "523")
        self._on_command = on_command
        self._has_unknown_record = False
        self.was_asked = False

    def arm(self, fault: PumpFault | str, times: float = 1) -> None:
        self._has_unknown_record |= fault == PumpFault.UNKNOWN_RECORD
        super().arm(fault, times)

    def disarm(self) -> None:
        """An unknown record hides all that follows it on its page, so that fault ends with the page."""
        if self._has_unknown_record:
            self._radio.history.write_now(ALARM_TONE_CHANGED, on_new_page=True)
        self._has_unknown_record = False
        super().disarm()

    def _transmit(self, coded: bytes, repeats: int, gap_ms: int) -> float:
        self.was_asked = True
        if len(coded) > LONG_BODY_BYTES:
            with suppress(CodecError):
                if (packet := decode_packet(coded)).command == Command.BOLUS:
                    counts = packet.body[1 : 1 + packet.body[0]]
                    for _ in range(repeats + 1):
                        self._on_command(int.from_bytes(counts) * (100 if len(counts) == 1 else 25), None)
        return super()._transmit(coded, repeats, gap_ms)


class TappedPumpEnd(PumpEnd):
    def __init__(
        self, login: BrokerSettings, pump: VirtualPump, clock: Clock, ledger: Path, on_command: OnCommand
    ) -> None:
        super().__init__(login, pump, clock, ledger, RETRY_S)
        self.handled = threading.Event()
        self._on_command = on_command

    def _receive(self, is_command: bool, payload: bytes) -> None:
        if is_command:
            command = json.loads(payload)
            self._on_command(command["dose_mu"], command["id"])
        super()._receive(is_command, payload)
        self.handled.set()

    def _receive_basal(self, payload: bytes) -> None:
        super()._receive_basal(payload)
        self.handled.set()


class SerialDevices:
    def __init__(self, pump: VirtualPump, clock: Clock, on_command: OnCommand) -> None:
        self.lock = threading.RLock()  # cables run the emulators on threads of their own
        self.receiver, self.stick = DexcomReceiver(clock), TappedStick(pump, clock, on_command)

    @property
    def was_asked(self) -> bool:
        return self.stick.was_asked

    def show(self, readings: Sequence[Reading]) -> None:
        with self.lock:
            for reading in readings:
                self.receiver.record(reading.time_s, reading.mg_dl, noisy=reading.noisy)

    def arm(self, fault: str, times: int) -> None:
        with self.lock:
            if fault in set(CgmFault):
                self.receiver.arm(CgmFault(fault), times)
            else:
                self.stick.arm(fault, times)

    def disarm(self) -> None:
        with self.lock:
            self.receiver.disarm()
            self.stick.disarm()


class MqttDevices:
    def __init__(
        self,
        stack: ExitStack,
        login: Callable[[str], BrokerSettings],
        pump_end: TappedPumpEnd,
    ) -> None:
        self.pump_end = stack.enter_context(pump_end)
        self.publisher = stack.enter_context(CgmPublisher(login("cgm"), retry_s=RETRY_S))

    @property
    def was_asked(self) -> bool:
        return self.pump_end.handled.is_set()

    def show(self, readings: Sequence[Reading]) -> None:
        self.publisher.publish(readings)

    def arm(self, fault: str, times: int) -> None:
        (self.publisher if fault in CgmPublisher.FAULTS else self.pump_end).arm(fault, times)

    def disarm(self) -> None:
        self.publisher.disarm()
        self.pump_end.disarm()
