"""A radio stick with a Medtronic pump in range, byte for byte as the host's serial port sees it."""

import struct

from bolusd.drivers.clock import Clock
from bolusd.drivers.device import CodecError
from bolusd.drivers.medtronic import rfspy
from bolusd.drivers.medtronic.messages import Command, Model
from bolusd.drivers.medtronic.packets import LONG_BODY_BYTES, Packet, decode_packet, encode_packet
from bolusd.drivers.medtronic.rfspy import END, Opcode
from bolusd.hil.devices.cable import Burst
from bolusd.hil.devices.medtronic_faults import Armed, PumpFault
from bolusd.hil.devices.medtronic_history import UNKNOWN_KIND
from bolusd.hil.devices.medtronic_radio import SILENCE, PumpRadio
from bolusd.hil.devices.pump import FRESH_BATTERY_V, VirtualPump
from bolusd.safety.records import HOUR_S

ARGUMENT_BYTES: dict[int, int] = {
    Opcode.LISTEN: 5,
    Opcode.SEND: 3,
    Opcode.SEND_AND_LISTEN: 9,
    Opcode.WRITE_REGISTER: 2,
    Opcode.LED: 2,
    Opcode.READ_REGISTER: 1,
}
REGISTERS = 0x22
SYNC_WORD = b"\xff\0"  # in the first two registers; with any other, stick and pump cannot hear each other
AIR_S_PER_BYTE = 8 / 16_384
FRAMING_BYTES = 23  # preamble, sync word and closing zeros, on the air with every copy
RESTART_S = 4.0  # two seconds of blinking, and the host finding the USB device again
WIZARD_DEPTH = 4
LOW_BATTERY_V = 1.22
FOR_EVER_S = 1e9
STICK_DEFAULT_HZ = {"us": 916_541_000, "worldwide": 868_333_000}
PUMP_HZ = {"us": 916_580_000, "worldwide": 868_400_000}
OFF_FREQUENCY_HZ = 230_000
# In a recorded scan the stick heard the pump over only 100 kHz. How widely a pump hears is a guess.
STICK_HEARS_HZ = 60_000
PUMP_HEARS_HZ = 200_000
KEYPAD_BOLUS_MU = 2_000
FOREIGN_ACK = encode_packet(Packet("999999", Command.ACK))


class MedtronicEmulator:
    """While `is_usb`, the stick has the quirks of the one for USB, which a board on a UART lacks.

    `first_step_s` is how long the pump waits between a command's two steps; None needs no first.
    """

    def __init__(
        self,
        pump: VirtualPump,
        clock: Clock,
        *,
        model: str = "523",
        region: str = "us",
        first_step_s: float | None = None,
    ) -> None:
        self.is_usb = True
        self.packets = 0  # how many were put on the air, every copy counted, whatever became of them
        self.dose_packets = 0
        self._pump, self._clock, self._region = pump, clock, region
        self._armed = Armed()
        self._radio = PumpRadio(pump, Model(int(model)), self._armed, first_step_s)
        self._input = bytearray()
        self._registers = self._default_registers()
        self._counter = 0
        self._in_the_air = SILENCE

    def arm(self, fault: PumpFault | str, times: float = 1) -> None:
        """Make a fault strike the next so many times that it can, or every time with `math.inf`."""
        match fault := PumpFault(fault):
            case PumpFault.ASLEEP:
                self._radio.asleep = True
            case PumpFault.CLOCK_CHANGE:
                self._pump.shift_clock(HOUR_S)
            case PumpFault.CLOCK_RESET:
                self._pump.lose_clock()
            case PumpFault.KEYPAD_BOLUS:
                self._pump.bolus(KEYPAD_BOLUS_MU, keypad=True)
            case PumpFault.UNKNOWN_RECORD:
                self._radio.history.write_now(UNKNOWN_KIND)
            case PumpFault.RARE_RECORDS:
                self._radio.history.write_rare_records()
            case PumpFault.MENU_OPEN:
                self._radio.menu_depth = WIZARD_DEPTH
            case PumpFault.LOW_BATTERY:
                self._pump.battery_v = LOW_BATTERY_V
            case PumpFault.PERCENT_BASAL:
                self._pump.takes_percent_basal = True
            case PumpFault.FROZEN_HISTORY:
                self._radio.frozen_pages = self._radio.frozen_pages or self._radio.history.pages()
            case _:
                self._armed[fault] = times

    def disarm(self) -> None:
        """Stop all faults. What they did to the pump, its clock and its history stays done."""
        self._armed.clear()
        self._radio.frozen_pages = None
        self._pump.battery_v, self._pump.takes_percent_basal = FRESH_BATTERY_V, False

    def receive(self, data: bytes) -> list[Burst]:
        if (
            len(data) > 16
            and data[0] == Opcode.SEND_AND_LISTEN
            and self._armed.strikes(PumpFault.PORT_CLOSED)
        ):
            data = data[: len(data) // 2]
        self._input += (
            data.replace(b"\xff", b"") if self.is_usb else data
        )  # its USB code's word for "no byte"
        bursts: list[Burst] = []
        while request := self._take_request():
            if bursts and (interrupted := bursts[-1].interrupted):  # any byte ends a listen
                bursts[-1] = Burst(interrupted)
            if burst := self._run(request[0], request[1:]):
                bursts.append(burst)
        return bursts

    def _take_request(self) -> bytes:
        if not self._input:
            return b""
        size = 1 + ARGUMENT_BYTES.get(self._input[0], 0)
        if self._input[0] in (Opcode.SEND, Opcode.SEND_AND_LISTEN):
            size = self._input.find(END, size) + 1
        request = bytes(self._input[:size]) if size <= len(self._input) else b""
        del self._input[: len(request)]
        return request

    def _run(self, opcode: int, arguments: bytes) -> Burst | None:
        match opcode:
            case Opcode.STATE:
                return Burst(rfspy.STATE_OK)
            case Opcode.VERSION:
                return Burst(b"subg_rfspy 0.9" + END)
            case Opcode.LISTEN:
                return self._listen(int.from_bytes(arguments[1:]), 0.0)
            case Opcode.SEND:
                return Burst(END, self._transmit(arguments[3:-1], arguments[1], arguments[2]))
            case Opcode.SEND_AND_LISTEN:
                return self._send_and_listen(arguments)
            case Opcode.WRITE_REGISTER if arguments[0] < REGISTERS:
                self._registers[arguments[0]] = arguments[1]
                return Burst(rfspy.REGISTER_WRITTEN)
            case Opcode.WRITE_REGISTER:
                return Burst(b"\x02" + END)
            case Opcode.READ_REGISTER:
                return Burst(bytes(self._registers[arguments[0] :][:1] or b"\x5a") + END)
            case Opcode.RESET:
                self._registers = self._default_registers()
                self._input.clear()
                return Burst(b"", absent_s=RESTART_S * self.is_usb)
        return None

    def _send_and_listen(self, arguments: bytes) -> Burst:
        _, repeats, gap_ms, _, listen_ms, retries = struct.unpack_from(">4BIB", arguments)
        elapsed_s = self._transmit(arguments[9:-1], repeats, gap_ms)
        while retries and listen_ms and not self._in_the_air:
            retries -= 1
            elapsed_s += listen_ms / 1000 + self._transmit(arguments[9:-1], 0, 0)
        return self._listen(listen_ms, elapsed_s)

    def _transmit(self, coded: bytes, repeats: int, gap_ms: int) -> float:
        """Let the pump hear a packet, if it can. Returns how long the sending takes."""
        self._in_the_air = SILENCE
        self.packets += repeats + 1
        try:
            packet = decode_packet(coded)
        except CodecError:
            return 0.0
        if packet.command == Command.BOLUS and len(packet.body) == LONG_BODY_BYTES:
            self.dose_packets += repeats + 1
        in_reach = self._off_hz() <= PUMP_HEARS_HZ and PumpFault.OUT_OF_RANGE not in self._armed
        if in_reach and self._registers.startswith(SYNC_WORD):
            answer = self._radio.hear(packet, repeats + 1, self._clock.monotonic_s())
            if answer and self._off_hz() <= STICK_HEARS_HZ:
                self._in_the_air = self._spoiled(answer)
        return (repeats + 1) * (len(coded) + FRAMING_BYTES) * AIR_S_PER_BYTE + repeats * gap_ms / 1000

    def _spoiled(self, answer: bytes) -> bytes:
        if self._armed.strikes(PumpFault.CUT_OFF_REPLY):
            return answer[: len(answer) // 2]
        if self._armed.strikes(PumpFault.CORRUPT_REPLY):
            return answer[:-3] + bytes([answer[-3] ^ 0x30 or 1]) + answer[-2:]
        return FOREIGN_ACK if self._armed.strikes(PumpFault.FOREIGN_PACKET) else answer

    def _listen(self, listen_ms: int, after_s: float) -> Burst:
        coded, self._in_the_air = self._in_the_air, SILENCE
        if not coded:
            return Burst(rfspy.TIMED_OUT, after_s + (listen_ms / 1000 or FOR_EVER_S), rfspy.INTERRUPTED)
        self._counter = self._counter % 255 + 1
        signal = 40 - round(self._off_hz() / 2_000)
        delay_s = after_s + len(coded) * AIR_S_PER_BYTE
        return Burst(bytes([signal, self._counter]) + coded + END, delay_s, rfspy.INTERRUPTED)

    def _off_hz(self) -> float:
        counts = int.from_bytes([self._registers[address] for address in rfspy.FREQUENCY_REGISTERS])
        pump_hz = PUMP_HZ[self._region] + OFF_FREQUENCY_HZ * (PumpFault.WRONG_FREQUENCY in self._armed)
        return abs(counts * rfspy.HZ_PER_COUNT - pump_hz)

    def _default_registers(self) -> bytearray:
        registers = bytearray(SYNC_WORD.ljust(REGISTERS, b"\0"))
        for _, address, value in rfspy.set_frequency(STICK_DEFAULT_HZ[self._region]):
            registers[address] = value
        return registers
